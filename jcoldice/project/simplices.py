"""Exact projection of any set of simplices onto a grid."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.arguments import public
from jcoldice.errors import InputError, counts_per_axis, is_concrete, require_finite, require_float64
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.project.common.source import Simplices, Source
from jcoldice.project.common.tasks import largest_bounding_box
from jcoldice.project.options import Method, Projection
from jcoldice.project.projector import Projected, project


@public
def project_simplices(
    points: Float[ArrayLike, "simplices vertices dim"],
    masses: Float[ArrayLike, " simplices"] | Float[ArrayLike, "simplices vertices"],
    shape: int | Sequence[int],
    box: float | Sequence[float] = 1.0,
    periodic: bool = True,
    *,
    origin: float | Sequence[float] = 0.0,
    method: Method = "orthant",
    tolerance: float = 1e-3,
    compensated: bool | None = None,
    adaptive: bool = False,
    return_outside: bool = False,
    return_error: bool = False,
) -> Any:
    """Return the mass that triangles or tetrahedra put in each voxel of a grid, exact to rounding (section 3).

    Simplices may overlap, and be flat or inverted. The function works under `jit`, `vmap`, `grad` and `jvp`.
    There it cannot raise on the values, so a simplex that it would refuse puts NaN in the result.

    Args:
        points: The vertices. They are unwrapped, so a simplex may reach out of a periodic box.
        masses: One mass for each simplex, as in equation (8). A linear density, as in equation (9), takes one
            value for each vertex, with the simplex's mass as their mean.
        shape: The number of voxels, for all axes or for each.
        box: The side length of the grid, or one for each axis.
        periodic: Whether the grid wraps around. If not, mass outside it is left out.
        origin: The lowest corner of the grid.
        method: "orthant" or "franklin". `Projection` describes it, and `tolerance`, `compensated` and `adaptive`.
        return_outside: Whether to return the mass outside the grid as well.
        return_error: Whether to return, last, the estimated rounding error in each voxel. It needs "franklin".
    """
    options = Projection(method, tolerance=tolerance, compensated=compensated, adaptive=adaptive)
    if return_error and method != "franklin":
        raise InputError(
            'only Franklin\'s sums estimate their error; give method="franklin", or leave return_error out'
        )
    points, masses = _as_simplices(points, masses)
    dim = points.shape[-1]
    grid = Grid(counts_per_axis("shape", shape, dim), box, origin, periodic)
    mass, outside, error = _project(points, masses, grid, options)
    if is_concrete((points, masses, mass)) and not jnp.isfinite(mass.sum() + outside):
        require_finite("points", points)
        require_finite("masses", masses)
        raise InputError(
            f"a simplex spans more than {largest_bounding_box(grid):,} voxels, or lies more than 2^30 voxels "
            "from the origin, or the masses overflow; check that `points` and `box` have the same unit"
        )
    extras = [outside] * return_outside + [error] * return_error
    return (mass, *extras) if extras else mass


def _as_simplices(points: Any, masses: Any) -> tuple[Array, Array]:
    if isinstance(points, np.ndarray) and points.dtype == np.float64:
        require_float64("the points are", 'pass points.astype("float32")')
    points, masses = jnp.asarray(points), jnp.asarray(masses)
    if points.shape[1:] not in ((3, 2), (4, 3)):
        raise InputError(f"points must have the shape (simplices, 3, 2) or (simplices, 4, 3), not {points.shape}")
    if masses.shape not in (points.shape[:1], points.shape[:2]):
        raise InputError(f"masses must have the shape {points.shape[:1]} or {points.shape[:2]}, not {masses.shape}")
    if jnp.iscomplexobj(points) or jnp.iscomplexobj(masses):
        raise InputError("points and masses must be real; project the real and imaginary masses one by one")
    floats = [x.dtype for x in (points, masses) if jnp.issubdtype(x.dtype, jnp.floating)] or [jnp.result_type(float)]
    dtype = np.float64 if np.float64 in floats else np.float32
    return points.astype(dtype), masses.astype(dtype)


@partial(jax.jit, static_argnames=("grid", "options"))
def _project(points: Array, masses: Array, grid: Grid, options: Projection) -> Projected:
    if len(points) == 0:
        nothing = jnp.zeros(grid.shape, points.dtype)
        return Projected(nothing, nothing.sum(), nothing)

    return project(source_of(points, masses, grid, jnp.int32(len(points))), grid, options)


def source_of(points: Array, masses: Array, grid: Grid, count: Array) -> Source:
    """Return the simplices in the live rows of these arrays, in the grid's voxels."""

    def columns(rows: tuple[Array, Array], *_: None) -> Simplices:
        x, weights = grid.in_voxels(rows[0]), rows[1]
        vertices = range(grid.dim + 1)
        return Simplices(
            [[x[:, v, axis] for axis in range(grid.dim)] for v in vertices],
            [weights if weights.ndim == 1 else weights[:, v] for v in vertices],
        )

    return Source(columns, count, (points, masses))
