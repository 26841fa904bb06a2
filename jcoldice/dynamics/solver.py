"""What a run is to compute. Numbers are traced, and shapes and choices static."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.cosmology import Cosmology, Number, Scalar, as_float
from jcoldice.errors import InputError, counts_per_axis, require_choice, require_positive
from jcoldice.fft_poisson.external import Potential
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.sheet import PROFILES
from jcoldice.refine.passes import Refinement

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
        profile: The density within a simplex: "linear", "rescaled" or "constant".
    """

    grid: GridLike | None = eqx.field(static=True)
    cosmology: Cosmology | None
    refinement: Refinement | None
    time_step: TimeStep
    external: Potential | None
    self_gravity: bool = eqx.field(static=True)
    gravitational_constant: Scalar
    profile: str = eqx.field(static=True)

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
        profile: str = "linear",
    ) -> None:
        require_choice("profile", profile, PROFILES)
        require_positive("gravitational_constant", gravitational_constant)
        for name, value, kind in [
            ("cosmology", cosmology, Cosmology),
            ("refinement", refinement, Refinement),
            ("time_step", time_step, TimeStep),
        ]:
            if not isinstance(value, kind | None):
                raise InputError(f"{name} must be a jcoldice.{kind.__name__} or None, not {value!r}")
        self.grid = tuple(grid) if isinstance(grid, Sequence) else grid
        self.cosmology, self.refinement, self.time_step = cosmology, refinement, time_step or TimeStep()
        if external is not None and not callable(external):
            raise InputError(f"external must be a function of one position, not {external!r}")
        is_pytree = external is None or not jax.tree_util.treedef_is_leaf(jax.tree.structure(external))
        self.external = external if is_pytree or isinstance(external, eqx.Module) else jax.tree_util.Partial(external)
        self.self_gravity, self.profile = self_gravity and grid is not None, profile
        self.gravitational_constant = as_float(gravitational_constant)

    def for_sheet(self, sheet: Sheet) -> "Solver":
        """The same solver, with whatever its external potential closes over made into leaves."""
        if self.cosmology is not None and not sheet.lattice.periodic:
            raise InputError("an expanding universe needs a periodic sheet; leave the cosmology out for a free one")
        if (external := self.external) is None:
            return self
        point = jnp.zeros(sheet.dim, sheet.q.dtype)
        if getattr(eqx.filter_eval_shape(external, point), "shape", None) != ():
            raise InputError(f"the external potential must map one position, of shape ({sheet.dim},), to one number")
        closed = eqx.filter_closure_convert(lambda x: external(x), point)
        return eqx.tree_at(lambda solver: solver.external, self, closed)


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
