"""Maps of the streams and of means over mass, exact for linear simplices that each have a uniform density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike
from jcoldice.errors import InputError, require_choice
from jcoldice.measure.children import Child, of_sheet_or_state, signed_volume
from jcoldice.measure.windows import window_for, window_sums
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.options import Projection


@of_sheet_or_state
def stream_count(source: Sheet, grid: GridLike, *, subdivisions: int = 1) -> Float[Array, "*shape"]:
    """The number of streams, averaged over each voxel: odd but where a caustic passes. Particles do not count.

    The arguments are as in `density`.
    """
    return _stream_count(source, window_for(source, grid, subdivisions), subdivisions)


@of_sheet_or_state
def mean_velocity(source: Sheet, grid: GridLike, *, subdivisions: int = 1) -> Float[Array, "*shape dim"]:
    """The mean over each voxel's mass of u; zero where there is none. The arguments are as in `density`."""
    return _mean(source, window_for(source, grid, subdivisions), subdivisions, None)


@of_sheet_or_state
def mean_field(source: Sheet, grid: GridLike, name: str, *, subdivisions: int = 1) -> Float[Array, "*shape_and_field"]:
    """As `mean_velocity`, for "level", the number of bisections, or for one of the sheet's own fields."""
    require_choice("the field", name, ["level", *source.node_fields, *source.simplex_fields])
    return _mean(source, window_for(source, grid, subdivisions), subdivisions, name)


@of_sheet_or_state
def velocity_dispersion(source: Sheet, grid: GridLike, *, subdivisions: int = 1) -> Float[Array, "*shape dim"]:
    """The standard deviation over each voxel's mass of each component of u. It has no derivative.

    The arguments are as in `density`.
    """
    return _dispersion(source, window_for(source, grid, subdivisions), subdivisions)


@eqx.filter_jit
@on_each_device
def _stream_count(sheet: Sheet, grid: Grid, parts: int) -> Array:
    def weigh(child: Child) -> tuple[Array, None]:
        return jnp.broadcast_to(jnp.abs(signed_volume(child.x))[:, None], child.weights.shape), None

    return window_sums(sheet, grid, parts, weigh, Projection()) / grid.voxel_volume


@eqx.filter_jit
@on_each_device
def _mean(sheet: Sheet, grid: Grid, parts: int, name: str | None) -> Array:
    on_nodes = name is None or name in sheet.node_fields
    values = sheet.u if name is None else ({"level": sheet.level} | sheet.simplex_fields | sheet.node_fields)[name]
    table = values.reshape(len(values), -1).astype(sheet.q.dtype)

    def integral(column: Array) -> Array:
        def weigh(child: Child) -> tuple[Array, None]:
            at_vertices = child.at_vertices(column) if on_nodes else column[:, None] * jnp.ones_like(child.weights)
            return child.weights.mean(1, keepdims=True) * at_vertices, None

        return window_sums(sheet, grid, parts, weigh, Projection())

    sums = jax.lax.map(integral, jnp.concatenate([jnp.ones_like(table[:, :1]), table], 1).T)
    return jnp.moveaxis(_per_mass(sums[1:], sums[0]), 0, -1).reshape(*grid.shape, *values.shape[1:])


@eqx.filter_custom_jvp
@eqx.filter_jit
@on_each_device
def _dispersion(sheet: Sheet, grid: Grid, parts: int) -> Array:
    # Without the bulk motion, less cancels in the variance.
    count = sheet.devices.sum(sheet.node_count.astype(sheet.u.dtype))
    table = jnp.concatenate(
        [jnp.ones_like(sheet.u[:, :1]), sheet.u - sheet.devices.sum(sheet.u.sum(0))[None] / count], 1
    )

    def integral(pair: Array) -> Array:
        def weigh(child: Child) -> tuple[Array, Array]:
            first, second = (child.at_vertices(table[:, pair[i]]) for i in (0, 1))
            return child.weights.mean(1, keepdims=True) * first, second

        return window_sums(sheet, grid, parts, weigh, Projection())

    pairs = [(0, 0)] + [(axis, axis * squared) for squared in (0, 1) for axis in range(1, sheet.dim + 1)]
    sums = jax.lax.map(integral, jnp.array(pairs, jnp.int32))
    mean, square = jnp.split(_per_mass(sums[1:], sums[0]), 2)
    return jnp.moveaxis(jnp.sqrt(jnp.maximum(square - mean**2, 0)), 0, -1)


@_dispersion.def_jvp
def _(*_: Any) -> Any:
    raise InputError(
        "velocity_dispersion has no derivative; give it jax.lax.stop_gradient(state), or use mean_velocity"
    )


def _per_mass(sums: Array, mass: Array) -> Array:
    """Zero where the mass is no more than the rounding of its neighbours'."""
    empty = (mass <= 16 * jnp.finfo(mass.dtype).eps * jax.lax.stop_gradient(mass.max()))[None]
    return jnp.where(empty, 0, sums / jnp.where(empty, 1, mass[None]))
