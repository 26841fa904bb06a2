"""The divergence and the curl of the mean velocity."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.measure.density import density
from jcoldice.measure.maps import mean_velocity
from jcoldice.measure.windows import window_for
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet


@of_sheet_or_state
def velocity_divergence(source: Sheet, grid: GridLike, *, subdivisions: int = 1) -> Float[Array, "*shape"]:
    """Return the divergence of `mean_velocity`, by central differences, so that it includes the jumps at caustics.

    The arguments are as in `density`.
    """
    slopes = _slopes(source, grid, subdivisions)
    return jnp.asarray(sum(slope[..., axis] for axis, slope in enumerate(slopes)))


@of_sheet_or_state
def vorticity(source: Sheet, grid: GridLike, *, subdivisions: int = 1) -> Float[Array, "*shape_and_components"]:
    """Return the curl of `mean_velocity`, by central differences: one number a voxel in 2D, and three in 3D.

    The arguments are as in `density`.
    """
    slopes = _slopes(source, grid, subdivisions)
    curl = [
        slopes[i][..., j] - slopes[j][..., i] for i, j in ([(0, 1)] if source.dim == 2 else [(1, 2), (2, 0), (0, 1)])
    ]
    return curl[0] if source.dim == 2 else jnp.stack(curl, -1)


def _slopes(sheet: Sheet, grid: GridLike, subdivisions: int) -> list[Float[Array, "*shape dim"]]:
    """Differentiate the mean velocity along each axis. The slopes are zero beside an empty voxel."""
    grid = window_for(sheet, grid, subdivisions)
    if grid.periodic:
        u = jnp.pad(mean_velocity(sheet, grid, subdivisions=subdivisions), [(1, 1)] * grid.dim + [(0, 0)], "wrap")
    else:
        spacing = np.array(grid.spacing)
        wider = Grid(
            [n + 2 for n in grid.shape], (grid.box + 2 * spacing).tolist(), (grid.origin - spacing).tolist(), False
        )
        u = mean_velocity(sheet, wider, subdivisions=subdivisions)

    def beside(values: Array, axis: int, by: int) -> Array:
        return values[tuple(slice(i := 1 + by * (other == axis), i + n) for other, n in enumerate(grid.shape))]

    slopes = [(beside(u, axis, 1) - beside(u, axis, -1)) / (2 * h) for axis, h in enumerate(grid.spacing)]
    if sheet.lattice.periodic:
        return slopes
    mass = density(jax.lax.stop_gradient(sheet), wider, subdivisions=subdivisions)
    filled = mass > 16 * jnp.finfo(mass.dtype).eps * mass.max()
    amid = jnp.stack([beside(filled, axis, by) for axis in range(grid.dim) for by in (-1, 1)]).all(0)
    return [jnp.where(amid[..., None], slope, 0) for slope in slopes]
