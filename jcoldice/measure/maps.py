"""Maps of the streams and of means over mass. They are exact for linear simplices, each of uniform density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike
from jcoldice.errors import InputError, require_choice
from jcoldice.lattice.maps import MOST_WOUND
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.measure.windows import window_for
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.deposit import Weights, deposit
from jcoldice.project.maps import Matter, stream_volumes, voxel_sums
from jcoldice.project.on_region import OnRegion

#: A voxel holds one stream while its count is within about this much of 1.
_ONE_STREAM = 0.25


@of_sheet_or_state
def stream_count(
    source: Sheet, grid: GridLike, *, subdivisions: int = 1, weights: NodeWeights = None
) -> Float[Array, "*shape"]:
    """Return the number of streams, averaged over each voxel. It is odd except where a caustic passes.

    Released particles do not count. After a hybrid run, the count is NaN in a voxel that has over a tenth of its mass
    from wound cells, whose streams are not known. The arguments are as in `density`; each stream counts by its weight.
    """
    return _stream_count(weighted(source, weights), window_for(source, grid, subdivisions), subdivisions)


@of_sheet_or_state
def mean_field(
    source: Sheet, grid: GridLike, name: str, *, subdivisions: int = 1, weights: NodeWeights = None
) -> Float[Array, "*shape_and_field"]:
    """Return the mean of a field over each voxel's mass, or zero if it has none.

    The name is "level", for the number of bisections; "sheet_share", for the share of the mass that has not become
    particles; or that of one of the sheet's own fields. The other arguments are as in `density`.
    """
    require_choice("the field", name, ["level", "sheet_share", *source.node_fields, *source.simplex_fields])
    if name == "level" or name in source.simplex_fields:
        source = source.as_mesh()
    return mean_over_mass(weighted(source, weights), window_for(source, grid, subdivisions), subdivisions, name)


@of_sheet_or_state
def velocity_dispersion(
    source: Sheet, grid: GridLike, *, subdivisions: int = 1, weights: NodeWeights = None
) -> Float[Array, "*shape dim"]:
    """Return the standard deviation of each component of u over each voxel's mass. It has no derivative.

    The arguments are as in `density`. Where negative weights make the variance negative, the result is zero.
    """
    return _dispersion(weighted(source, weights), window_for(source, grid, subdivisions), subdivisions)


@eqx.filter_jit
@on_each_device
def _stream_count(sheet: Sheet, grid: Grid, parts: int) -> Array:
    return stream_volumes(sheet, grid, parts) / grid.voxel_volume


@eqx.filter_jit
@on_each_device
def mean_over_mass(sheet: Sheet, grid: Grid, parts: int, name: str | None) -> Array:
    """Average the field of this name, or else the velocity, over each voxel's mass."""
    fields: dict[Any, Array] = {None: sheet.u} | sheet.node_fields
    if name in fields:
        values = fields[name]
        sums = voxel_sums(sheet, grid, parts, lambda own: Weights(own.mass * own.values), _beside_ones(values, sheet))
    elif name == "level" or name in sheet.simplex_fields:
        values = ({"level": sheet.level} | sheet.simplex_fields)[name]
        table = jnp.repeat(_beside_ones(values, sheet)[:, None], sheet.dim + 1, 1)
        sums = deposit(
            sheet, OnRegion(grid, parts), weights=lambda c: Weights(c.weights.mean(1)[:, None, None] * table)
        )
    else:
        values = jnp.ones_like(sheet.u[:, 0])

        def shares(own: Matter) -> Weights:
            return Weights(own.mass * jnp.concatenate([own.values, own.values * own.sheet_share], -1))

        sums = voxel_sums(sheet, grid, parts, shares, values[:, None])
    return _per_mass(sums).reshape(*grid.shape, *values.shape[1:])


def _beside_ones(values: Array, sheet: Sheet) -> Float[Array, "rows columns"]:
    return jnp.pad(values.reshape(len(values), -1).astype(sheet.u.dtype), [(0, 0), (1, 0)], constant_values=1)


@eqx.filter_jit
@on_each_device
def local_velocity(sheet: Sheet, grid: Grid, parts: int) -> Array:
    """Average u over the volume of a voxel that one stream fills, and over the mass of any other voxel."""

    def weigh(own: Matter) -> Weights:
        by_volume, by_mass = own.volume * own.sheet_share * own.values, own.mass * own.values
        return Weights(jnp.concatenate([by_volume, by_mass, (1 - own.sheet_share) * by_mass[..., :1]], -1))

    by_volume, by_mass = jnp.split(
        voxel_sums(sheet, grid, parts, weigh, _beside_ones(sheet.u, sheet)), [sheet.dim + 1], -1
    )
    (u, wound), streams = jnp.split(_per_mass(by_mass), [sheet.dim], -1), by_volume[..., :1] / grid.voxel_volume
    single = jnp.exp(-(((streams - 1) / _ONE_STREAM) ** 2) - (wound / MOST_WOUND) ** 2)
    return single * _per_mass(by_volume) + (1 - single) * u


@eqx.filter_custom_jvp
@eqx.filter_jit
@on_each_device
def _dispersion(sheet: Sheet, grid: Grid, parts: int) -> Array:
    def moments(own: Matter) -> Weights:
        """Weigh the mass by 1, by each component of u, and by the square of each."""
        one, u = jnp.split(own.values, [1], -1)
        return Weights(own.mass * jnp.concatenate([one, u, u], -1), jnp.concatenate([one] * (sheet.dim + 1) + [u], -1))

    # The bulk motion is taken out, so that less cancels in the variance.
    bulk = sheet.devices.sum(sheet.u.sum(0))[None] / sheet.devices.sum(sheet.node_count.astype(sheet.u.dtype))
    mean, square = jnp.split(
        _per_mass(voxel_sums(sheet, grid, parts, moments, _beside_ones(sheet.u - bulk, sheet))), 2, -1
    )
    return jnp.sqrt(jnp.maximum(square - mean**2, 0))


@_dispersion.def_jvp
def _(*_: Any) -> Any:
    raise InputError(
        "velocity_dispersion has no derivative; give it jax.lax.stop_gradient(state), or use mean_velocity"
    )


def _per_mass(sums: Float[Array, "*shape weights"]) -> Float[Array, "*shape weights-1"]:
    """Divide the later weights by the first, the mass. A voxel whose mass is mere rounding error gets zero."""
    mass = sums[..., :1]
    empty = abs(mass) <= 16 * jnp.finfo(mass.dtype).eps * jax.lax.stop_gradient(abs(mass).max())
    return jnp.where(empty, 0, sums[..., 1:] / jnp.where(empty, 1, mass))
