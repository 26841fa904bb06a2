"""What a run is to compute. Numbers are traced, and shapes and choices static."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jcoldice.aliases import Default, Number, Scalar, as_float, with_values
from jcoldice.arguments import public
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.growth import GrowthTable
from jcoldice.errors import (
    InputError,
    counts_per_axis,
    require_choice,
    require_complex128,
    require_float64,
    require_positive,
)
from jcoldice.fft_poisson.external import Potential
from jcoldice.loops.closure import Closure, as_pytree
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement
from jcoldice.zoom.options import Zoom

GridLike = Grid | int | Sequence[int]

#: Each scheme's step limits, with expansion and without.
STEP_LIMITS: dict[str, dict[bool, dict[str, float | None]]] = {
    "paper": {expanding: {"cfl": 0.25, "dynamical": 0.1, "expansion": 0.1} for expanding in (True, False)},
    "accurate": {
        True: {"cfl": None, "dynamical": 0.3, "expansion": 0.5},
        False: {"cfl": None, "dynamical": 0.1, "expansion": 0.5},
    },
}


class TimeStep(eqx.Module):
    """The step is the shortest of three limits, or `fixed`. With expansion it is supercomoving time.

    The defaults shown are those of the paper's scheme. In the accurate one, limits that are left out become no
    `cfl`, an `expansion` of 0.5, and a `dynamical` of 0.3 with expansion and 0.1 without.

    Args:
        cfl: The share of a voxel that the fastest node may cross along an axis; None for no limit.
        dynamical: The share of the shortest dynamical time, 1 / sqrt(4 pi G rho).
        expansion: The largest relative growth of the scale factor.
        fixed: A step that replaces the limits.
        longest: A fourth limit, on the step itself.
    """

    cfl: Scalar | None
    dynamical: Scalar
    expansion: Scalar
    fixed: Scalar | None
    longest: Scalar | None
    _left_out: tuple[str, ...] = eqx.field(static=True, repr=False)

    @public
    def __init__(
        self,
        cfl: Number | None = Default(0.25),
        dynamical: Number = Default(0.1),
        expansion: Number = Default(0.1),
        fixed: Number | None = None,
        longest: Number | None = None,
    ) -> None:
        given = {"cfl": cfl, "dynamical": dynamical, "expansion": expansion, "fixed": fixed, "longest": longest}
        for name, value in given.items():
            if value is not None:
                require_positive(name, value)
            setattr(self, name, None if value is None else as_float(value))
        self._left_out = tuple(name for name, value in given.items() if isinstance(value, Default))

    def _filled(self, defaults: dict[str, float | None]) -> "TimeStep":
        values = {name: jax.tree.map(as_float, defaults[name]) for name in self._left_out}
        return with_values(self, **values, _left_out=())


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
        scheme: "paper", or "accurate": a centred deposit, a Green's function without the grid's windows, and long
            steps. It changes the defaults of `time_step`, `projection` and the refinement's threshold.
        zoom: Nested patches, which resolve the force in the cores of haloes.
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
    scheme: str = eqx.field(static=True)
    zoom: Zoom | None
    growth: GrowthTable | None = eqx.field(repr=False)  # for BullFrog; each run makes it from the cosmology

    @public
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
        scheme: str = "paper",
        zoom: Zoom | None = None,
    ) -> None:
        require_choice("scheme", scheme, STEP_LIMITS)
        require_choice("precision", precision, ["float64", "float32"])
        require_positive("gravitational_constant", gravitational_constant)
        self.grid = tuple(np.asarray(grid).tolist()) if np.ndim(grid) else grid  # type: ignore[arg-type]
        self.cosmology, self.scheme, self.growth = cosmology, scheme, None
        self.time_step = (time_step or TimeStep())._filled(STEP_LIMITS[scheme][cosmology is not None])
        if refinement is not None and refinement.automatic is None:
            refinement = with_values(refinement, automatic=scheme == "accurate")
        self.refinement = refinement
        if external is not None and not callable(external):
            raise InputError(f"external must be a function of one position, not {external!r}")
        self.external = as_pytree(external)
        self.self_gravity = self_gravity and grid is not None
        self.zoom = zoom if zoom is not None and zoom.levels else None
        if self.zoom is not None and not self.self_gravity:
            raise InputError("a zoom refines the sheet's own gravity; give a grid and self_gravity, or leave it out")
        self.projection = (projection or Projection())._filled(scheme == "accurate")
        self.precision = precision
        self.gravitational_constant = as_float(gravitational_constant)

    @property
    def centres(self) -> bool:
        return bool(self.projection.centred)

    def rounded(self, tree: PyTree) -> PyTree:
        """The same arrays in this solver's precision."""
        if self.precision == "float64":
            require_complex128()
            require_float64("the solver computes in", 'give it precision="float32"')
        return jax.tree.map(
            lambda x: x.astype(self.precision) if eqx.is_inexact_array(x) and not jnp.iscomplexobj(x) else x, tree
        )

    def grid_over(self, sheet: Sheet) -> Grid | None:
        return None if self.grid is None else grid_for(sheet, self.grid)

    def replaying(self) -> "Solver":
        """One that leaves the steps, the splits and the patches to a schedule."""
        limits = with_values(self.time_step, fixed=jnp.array(jnp.inf, self.precision))
        return with_values(
            self, refinement=None, time_step=limits, zoom=self.zoom and with_values(self.zoom, held=True)
        )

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
