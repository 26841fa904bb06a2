"""The density of a sheet on a grid."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike, grid_for
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.options import Projection
from jcoldice.project.sheet import project_sheet

Voxels = TypeVar("Voxels", Array, np.ndarray)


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
    return density_from_masses(project_sheet(source, grid, projection or Projection()).mass, grid)


def density_from_masses(masses: Voxels, grid: Grid) -> Voxels:
    return masses / (masses.mean() if grid.periodic else grid.voxel_volume)
