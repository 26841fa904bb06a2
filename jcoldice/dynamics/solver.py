"""What a run is to compute. Numbers are traced, and shapes and choices static."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, counts_per_axis, require_choice, require_float64, require_positive
from jcoldice.fft_poisson.external import Potential
from jcoldice.loops.closure import Closure, as_pytree
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement

GridLike = Grid | int | Sequence[int]


class TimeStep(eqx.Module):
    """The step is the shortest of three limits, or `fixed`. With expansion it is supercomoving time.

    Args:
        cfl: The share of a voxel that the fastest node may cross along an axis.
        dynamical: The share of the shortest dynamical time, 1 / sqrt(4 pi G rho).
        expansion: The largest relative growth of the scale factor.
        fixed: A step that replaces the limits.
    """

    cfl: Scalar
    dynamical: Scalar
    expansion: Scalar
    fixed: Scalar | None

    def __init__(
        self, cfl: Number = 0.25, dynamical: Number = 0.1, expansion: Number = 0.1, fixed: Number | None = None
    ) -> None:
        for name, value in [("cfl", cfl), ("dynamical", dynamical), ("expansion", expansion), ("fixed", fixed)]:
            if value is not None:
                require_positive(name, value)
            setattr(self, name, None if value is None else as_float(value))


class Solver(eqx.Module):
    """The forces, the refinement and the time step of a run.

    Args:
        grid: The gravity grid: voxels a side for a periodic sheet, or a `Grid`. Without one, the
            sheet has no gravity of its own.
        cosmology: With it, time is the scale factor and the coordinates are supercomoving.
        refinement: Without it, the mesh stays as it is.
        time_step: The step limits.
        external: A potential, as a JAX function of one position. Its acceleration is minus its gradient.
        self_gravity: False keeps the grid for the CFL limit and the density only.
        gravitational_constant: G, without expansion: the Laplacian of the potential is 4 pi G rho.
        projection: How the mass reaches the grid.
        precision: "float64", or "float32", which also works with `jax_enable_x64` off. A run rounds its
            sheet and its parameters to this.
    """

    grid: GridLike | None = eqx.field(static=True)
    cosmology: Cosmology | None
    refinement: Refinement | None
    time_step: TimeStep
    external: Potential | None
    self_gravity: bool = eqx.field(static=True)
    gravitational_constant: Scalar
    projection: Projection = eqx.field(static=True)
    precision: str = eqx.field(static=True)

    def __init__(
        self,
        grid: GridLike | None = None,
        cosmology: Cosmology | None = None,
        refinement: Refinement | None = None,
        time_step: TimeStep | None = None,
        *,
        external: Potential | None = None,
        self_gravity: bool = True,
        gravitational_constant: Number = 1.0,
        projection: Projection | None = None,
        precision: str = "float64",
    ) -> None:
        require_choice("precision", precision, ["float64", "float32"])
        require_positive("gravitational_constant", gravitational_constant)
        for name, value, kind in [
            ("cosmology", cosmology, Cosmology),
            ("refinement", refinement, Refinement),
            ("time_step", time_step, TimeStep),
            ("projection", projection, Projection),
        ]:
            if not isinstance(value, kind | None):
                raise InputError(f"{name} must be a jcoldice.{kind.__name__} or None, not {value!r}")
        self.grid = tuple(grid) if isinstance(grid, Sequence) else grid
        self.cosmology, self.refinement, self.time_step = cosmology, refinement, time_step or TimeStep()
        if external is not None and not callable(external):
            raise InputError(f"external must be a function of one position, not {external!r}")
        self.external = as_pytree(external)
        self.self_gravity, self.projection = self_gravity and grid is not None, projection or Projection()
        self.precision = precision
        self.gravitational_constant = as_float(gravitational_constant)

    def rounded(self, tree: PyTree) -> PyTree:
        """The same arrays in this solver's precision."""
        if self.precision == "float64":
            require_float64("the solver computes in", 'give it precision="float32"')
        return jax.tree.map(
            lambda x: x.astype(self.precision) if eqx.is_inexact_array(x) and not jnp.iscomplexobj(x) else x, tree
        )

    def grid_over(self, sheet: Sheet) -> Grid | None:
        return None if self.grid is None else grid_for(sheet, self.grid)

    def replaying(self) -> "Solver":
        """One that leaves the steps and the splits to a schedule."""
        limits = eqx.tree_at(lambda limits: limits.fixed, TimeStep(fixed=1), jnp.array(jnp.inf, self.precision))
        return eqx.tree_at(lambda s: (s.refinement, s.time_step), self, (None, limits), is_leaf=lambda x: x is None)

    def for_sheet(self, sheet: Sheet) -> "Solver":
        """The same solver, with whatever the user's functions close over made into leaves."""
        if self.cosmology is not None and not sheet.lattice.periodic:
            raise InputError("an expanding universe needs a periodic sheet; leave the cosmology out for a free one")
        solver = self
        if self.refinement is not None:
            solver = eqx.tree_at(lambda solver: solver.refinement, self, self.refinement.for_sheet(sheet))
        if (external := self.external) is None:
            return solver
        point = jnp.zeros(sheet.dim, sheet.q.dtype)
        if getattr(eqx.filter_eval_shape(external, point), "shape", None) != ():
            raise InputError(f"the external potential must map one position, of shape ({sheet.dim},), to one number")
        return eqx.tree_at(lambda solver: solver.external, solver, Closure(external, point))


def grid_for(sheet: Sheet, grid: GridLike) -> Grid:
    """A `Grid` as it is, or so many voxels a side over the box of a periodic sheet."""
    if isinstance(grid, Grid):
        return grid
    if not sheet.lattice.periodic:
        raise InputError(
            "a sheet with free boundaries needs a grid that says where it is, such as "
            "Grid((128, 128), box=4.0, origin=-2.0, periodic=False)"
        )
    return Grid(counts_per_axis("grid", grid, sheet.dim), sheet.lattice.box)
