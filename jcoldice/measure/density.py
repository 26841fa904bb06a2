"""The density of a sheet on a grid."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike, grid_for
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.mesh_arrays.window import slab_margin
from jcoldice.parallel.team import Each, Team
from jcoldice.project.options import Projection
from jcoldice.project.sheet import project_sheet, summed


def density(source: Sheet | State, grid: GridLike, projection: Projection | None = None) -> Float[Array, "*shape"]:
    """The density in each voxel: over its mean if the sheet is periodic, else as mass per volume.

    The state of a run that stopped short gives NaN, so that it cannot pass for the end of the run;
    its `sheet` gives the density where it stopped.

    Args:
        grid: Voxels a side for a periodic sheet, or a `Grid`.
        projection: By default, exact with a linear density in each simplex.
    """
    if isinstance(source, State):
        return density(source.sheet, grid, projection) * jnp.where(source.status == 0, 1, jnp.nan)
    if not isinstance(projection, Projection | None):
        raise InputError(f"projection must be a jcoldice.Projection or None, not {projection!r}")
    grid = grid_for(source, grid)
    parts = density_parts(source, grid, projection or Projection())
    return parts.value if source.partition is None else _whole(parts, grid, source.team)


@eqx.filter_jit
@on_each_device
def density_parts(sheet: Sheet, grid: Grid, projection: Projection) -> Each:
    """The whole density on one device, and on several the slab of each."""
    deposit = project_sheet(sheet, grid, projection)
    field = density_from_masses(summed(deposit, grid, sheet.team), grid, sheet.team)
    return Each(field if deposit.window is None else jnp.where(deposit.window.fits, field, jnp.nan))


def density_from_masses(masses: Float[Array, "*shape"], grid: Grid, team: Team) -> Float[Array, "*shape"]:
    return masses / (team.sum(masses.sum()) / float(math.prod(grid.shape)) if grid.periodic else grid.voxel_volume)


@eqx.filter_jit
def _whole(slabs: Each, grid: Grid, team: Team) -> Float[Array, "*shape"]:
    """On a mesh the result stays sharded. MPI has no such arrays, so each rank gets it all."""
    planes = slabs.value if len(slabs.value) == team.size else team.run(lambda own: team.gather(own.value), slabs)
    margin = slab_margin(grid)
    return planes.swapaxes(0, 1).reshape(-1, *planes.shape[2:])[tuple(slice(margin, margin + n) for n in grid.shape)]
