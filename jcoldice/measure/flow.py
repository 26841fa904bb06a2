"""The mean velocity over the mass or over the volume, and its divergence and curl."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike
from jcoldice.errors import require_choice
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.measure.density import density
from jcoldice.measure.maps import local_velocity, mean_over_mass
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.measure.windows import window_for
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet


@of_sheet_or_state
def mean_velocity(
    source: Sheet, grid: GridLike, *, subdivisions: int = 1, weights: NodeWeights = None, over: str = "mass"
) -> Float[Array, "*shape dim"]:
    """Return the mean of u in each voxel, or zero if it is empty. The other arguments are as in `density`.

    Args:
        over: "mass"; or "volume", for the velocity field of perturbation theory. Where several streams overlap, that
            is their mean over the mass, which is taken on voxels half as wide and then averaged.
    """
    require_choice("over", over, ["mass", "volume"])
    sheet, grid = weighted(source, weights), window_for(source, grid, subdivisions)
    if over == "mass":
        return mean_over_mass(sheet, grid, subdivisions, None)
    return _paired(local_velocity(sheet, _finer(grid, 2, 0), subdivisions), range(grid.dim))


@of_sheet_or_state
def velocity_divergence(
    source: Sheet, grid: GridLike, *, subdivisions: int = 1, weights: NodeWeights = None, over: str = "mass"
) -> Float[Array, "*shape"]:
    """Return the divergence of `mean_velocity`, which includes the jumps at caustics. The arguments are as there.

    Over the mass it is a central difference. Over the volume it is each voxel's mean, from the flow through its faces.
    """
    return flow_maps(weighted(source, weights), grid, subdivisions, over)[1]


@of_sheet_or_state
def vorticity(
    source: Sheet, grid: GridLike, *, subdivisions: int = 1, weights: NodeWeights = None, over: str = "mass"
) -> Float[Array, "*shape_and_components"]:
    """Return the curl of `mean_velocity`: one number a voxel in 2D, and three in 3D.

    The arguments and the differences are as in `velocity_divergence`.
    """
    return flow_maps(weighted(source, weights), grid, subdivisions, over)[2]


def flow_maps(sheet: Sheet, grid: GridLike, subdivisions: int, over: str) -> tuple[Array, Array, Array]:
    """Return the mean velocity, its divergence and its curl, all from one projection."""
    u, slopes = _slopes(sheet, grid, subdivisions, over)
    planes = [(0, 1)] if sheet.dim == 2 else [(1, 2), (2, 0), (0, 1)]
    curl = jnp.stack([slopes[i][..., j] - slopes[j][..., i] for i, j in planes], -1)
    divergence = jnp.asarray(sum(slope[..., axis] for axis, slope in enumerate(slopes)))
    return u, divergence, curl[..., 0] if sheet.dim == 2 else curl


def _finer(grid: Grid, times: int, rim: int) -> Grid:
    """Return the grid with so many times more voxels a side. A window also grows by `rim` old voxels on each side."""
    rim, spacing = rim * (not grid.periodic), np.array(grid.spacing)
    box, origin = (grid.box + 2 * rim * spacing).tolist(), (grid.origin - rim * spacing).tolist()
    return Grid([times * (n + 2 * rim) for n in grid.shape], box, origin, grid.periodic)


def _paired(values: Array, axes: range | list[int]) -> Array:
    """Average the voxels two by two along these axes."""
    for axis in axes:
        values = values.reshape(*values.shape[:axis], -1, 2, *values.shape[axis + 1 :]).mean(axis + 1)
    return values


def _slopes(sheet: Sheet, grid: GridLike, subdivisions: int, over: str) -> tuple[Array, list[Array]]:
    """Return the mean velocity and its slope along each axis. The slopes are zero beside an empty voxel."""
    require_choice("over", over, ["mass", "volume"])
    grid, times = window_for(sheet, grid, subdivisions), 1 if over == "mass" else 2
    wider = window_for(sheet, _finer(grid, times, 1), subdivisions)
    u = (
        mean_over_mass(sheet, wider, subdivisions, None)
        if over == "mass"
        else local_velocity(sheet, wider, subdivisions)
    )
    u = jnp.pad(u, [(times, times)] * grid.dim + [(0, 0)], "wrap") if grid.periodic else u

    def beside(values: Array, axis: int, by: int) -> Array:
        return values[tuple(slice(i := 1 + by * (other == axis), i + n) for other, n in enumerate(grid.shape))]

    def difference(axis: int) -> Array:
        if over == "mass":
            return (beside(u, axis, 1) - beside(u, axis, -1)) / 2
        # The four half voxels around a face give the mean on it to fourth order.
        others = [other for other in range(grid.dim) if other != axis]
        rods = jnp.moveaxis(_paired(u, others), axis, 0)[:, *[slice(1, -1)] * len(others)]
        faces = (7 * (rods[1:-2:2] + rods[2:-1:2]) - rods[:-3:2] - rods[3::2]) / 12
        return jnp.moveaxis(jnp.diff(faces, axis=0), 0, axis)

    slopes = [difference(axis) / h for axis, h in enumerate(grid.spacing)]
    mean = beside(u if over == "mass" else _paired(u, range(grid.dim)), 0, 0)
    if sheet.lattice.periodic:
        return mean, slopes
    mass = abs(density(jax.lax.stop_gradient(sheet), _finer(grid, 1, 1), subdivisions=subdivisions))
    filled = mass > 16 * jnp.finfo(mass.dtype).eps * mass.max()
    amid = jnp.stack([beside(filled, axis, by) for axis in range(grid.dim) for by in (-1, 1)]).all(0)
    return mean, [jnp.where(amid[..., None], slope, 0) for slope in slopes]
