"""Maps of the streams and of means over mass. They are exact for linear simplices, each of uniform density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike
from jcoldice.errors import InputError, require_choice
from jcoldice.measure.children import of_sheet_or_state, signed_volume
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.measure.windows import window_for
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.children import Child
from jcoldice.project.deposit import Weights, deposit
from jcoldice.project.hybrid.parts import OnParts, Parts
from jcoldice.project.on_region import OnRegion

#: The streams of a voxel are not known once this share of its mass is in particles.
_MOST_WOUND = 0.1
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
    if sheet.hybrid:

        def weigh(own: Parts) -> Array:
            return jnp.stack(
                [own.volume * own.sheet_share * own.weight, 1 - own.sheet_share, jnp.ones_like(own.mass)], -1
            )

        volume, wound, mass = jnp.moveaxis(deposit(sheet, OnParts(grid, parts, weigh)), -1, 0)
        return jnp.where(wound > _MOST_WOUND * mass, jnp.nan, volume / grid.voxel_volume)

    def volumes(child: Child) -> Weights:
        volume = jnp.broadcast_to(jnp.abs(signed_volume(child.x))[:, None], child.weights.shape)
        return Weights(child.weighted(volume)[..., None])

    return deposit(sheet, OnRegion(grid, parts), weights=volumes)[..., 0] / grid.voxel_volume


@eqx.filter_jit
@on_each_device
def mean_over_mass(sheet: Sheet, grid: Grid, parts: int, name: str | None) -> Array:
    """Average the field of this name, or else the velocity, over each voxel's mass."""
    on_nodes = name is None or name in sheet.node_fields
    built_in = {"level": sheet.level, "sheet_share": sheet.level >= 0}
    values = sheet.u if name is None else (built_in | sheet.simplex_fields | sheet.node_fields)[name]
    table = values.reshape(len(values), -1).astype(sheet.q.dtype)
    table = jnp.concatenate([jnp.ones_like(table[:, :1]), table], 1)

    def moments(child: Child) -> Weights:
        at_vertices = child.at_vertices(table) if on_nodes else jnp.repeat(table[:, None], sheet.dim + 1, 1)
        return Weights(child.weights.mean(1)[:, None, None] * at_vertices)

    if sheet.hybrid and name == "sheet_share" and not on_nodes:
        sums = deposit(sheet, OnParts(grid, parts, lambda own: jnp.stack([own.mass, own.mass * own.sheet_share], -1)))
    elif sheet.hybrid and on_nodes:
        sums = deposit(sheet, OnParts(grid, parts, lambda own: own.mass[..., None] * jnp.asarray(own.values), table))
    else:
        sums = deposit(sheet, OnRegion(grid, parts), weights=moments)
    return _per_mass(sums).reshape(*grid.shape, *values.shape[1:])


@eqx.filter_jit
@on_each_device
def local_velocity(sheet: Sheet, grid: Grid, parts: int) -> Array:
    """Average u over the volume of a voxel that one stream fills, and over the mass of any other voxel."""
    table = jnp.concatenate([jnp.ones_like(sheet.u[:, :1]), sheet.u], 1)

    def sums_of(values: Array, mass: Array, volume: Array, share: Array) -> Array:
        by_volume, by_mass = (volume * share)[..., None] * values, mass[..., None] * values
        return jnp.concatenate([by_volume, by_mass, (1 - share)[..., None] * by_mass[..., :1]], -1)

    def of_child(child: Child) -> Weights:
        rows = child.weights.mean(1), jnp.abs(signed_volume(child.x)), (sheet.level >= 0).astype(table.dtype)
        return Weights(sums_of(child.at_vertices(table), *(each[:, None] for each in rows)))

    def of_parts(own: Parts) -> Array:
        return sums_of(jnp.asarray(own.values), own.mass, own.volume, own.sheet_share)

    target = OnParts(grid, parts, of_parts, table) if sheet.hybrid else OnRegion(grid, parts)
    by_volume, by_mass = jnp.split(deposit(sheet, target, weights=of_child), [sheet.dim + 1], -1)
    (u, wound), streams = jnp.split(_per_mass(by_mass), [sheet.dim], -1), by_volume[..., :1] / grid.voxel_volume
    single = jnp.exp(-(((streams - 1) / _ONE_STREAM) ** 2) - (wound / _MOST_WOUND) ** 2)
    return single * _per_mass(by_volume) + (1 - single) * u


@eqx.filter_custom_jvp
@eqx.filter_jit
@on_each_device
def _dispersion(sheet: Sheet, grid: Grid, parts: int) -> Array:
    # The bulk motion is taken out, so that less cancels in the variance.
    count = sheet.devices.sum(sheet.node_count.astype(sheet.u.dtype))
    table = jnp.concatenate(
        [jnp.ones_like(sheet.u[:, :1]), sheet.u - sheet.devices.sum(sheet.u.sum(0))[None] / count], 1
    )

    def moments(child: Child) -> Weights:
        """Weigh the mass by 1, by each component of u, and by the square of each."""
        one, u = jnp.split(child.at_vertices(table), [1], 2)
        values = child.weights.mean(1)[:, None, None] * jnp.concatenate([one, u, u], 2)
        return Weights(values, jnp.concatenate([one] * (sheet.dim + 1) + [u], 2))

    def weigh(own: Parts) -> Array:
        assert own.values is not None
        return own.mass[..., None] * jnp.concatenate([own.values, own.values[..., 1:] ** 2], -1)

    if sheet.hybrid:
        sums = deposit(sheet, OnParts(grid, parts, weigh, table))
    else:
        sums = deposit(sheet, OnRegion(grid, parts), weights=moments)
    mean, square = jnp.split(_per_mass(sums), 2, -1)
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
