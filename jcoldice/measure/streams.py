"""The streams that pass through given points."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.errors import InputError, counts_per_axis, is_concrete, require_finite
from jcoldice.loops.blocks import take
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.mesh_arrays.elements import barycentric, signed_volume
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.integrals import density_unit
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device, unwrapped, wrapped
from jcoldice.project.children import Child
from jcoldice.project.flat import flattened
from jcoldice.project.options import Projection
from jcoldice.project.sheet import vertex_weights
from jcoldice.refine.election import select


class Streams(NamedTuple):
    """The streams at each point. The first `number` entries are streams, densest first, and the rest are zero."""

    number: Int[Array, " points"]
    density: Float[Array, "points streams"]
    u: Float[Array, "points streams dim"]
    q: Float[Array, "points streams dim"]


@of_sheet_or_state
def streams_at(source: Sheet, points: Float[ArrayLike, "points dim"], max_streams: int = 32) -> Streams:
    """Return the `number` of streams at each point, and the `density`, `u` and `q` of each, on linear simplices.

    Released particles do not count as streams. Each point costs one pass over the simplices.

    Args:
        max_streams: The most streams at one point. More raise an error, or under `jit` give that point NaN densities.
    """
    source = source.unwound("streams")
    points = jnp.asarray(points, source.u.dtype)
    if points.ndim != 2 or points.shape[1] != source.dim:
        raise InputError(f"points must have the shape (points, {source.dim}), not {points.shape}")
    require_finite("points", points)
    streams = _streams(source, points, counts_per_axis("max_streams", max_streams, 1)[0])
    if is_concrete(streams.number) and (most := int(streams.number.max(initial=0))) > max_streams:
        raise InputError(f"one of these points has {most} streams; give max_streams={most} or more")
    return streams


@eqx.filter_jit
@on_each_device
def _streams(sheet: Sheet, points: Array, room: int) -> Streams:
    lattice, devices, dtype = sheet.lattice, sheet.devices, sheet.u.dtype
    flat = flattened(sheet, Projection())
    sheet = sheet.replace(displacement=flat.displacement, centred=False)
    x, weights = Child.whole(sheet).x, vertex_weights(sheet, flat)
    # A point on a facet belongs to one side of it.
    nudge = (64 * np.finfo(dtype).eps * np.sqrt([[2, 3, 7][: sheet.dim]]) * np.array([lattice.box])).astype(dtype)

    def located(vertices: Array, point: Array) -> Array:
        point, box = point[None] + nudge, along_last_axis(lattice.box, nudge)
        if lattice.periodic:
            point = point - box * jnp.round((point - vertices.mean(1)) / box)
        return barycentric(vertices, point)

    def holders(point: Array) -> tuple[Array, Array]:
        fixed = jax.lax.stop_gradient(x)
        found = select(lambda _, rows: (located(take(fixed, rows), point) > 0).all(1), sheet, sheet.span, 2048)
        return jnp.pad(found.rows[:room], (0, max(0, room - sheet.capacity))), found.length

    def described(point: Array, rows: Array, number: Array) -> tuple[Array, Array, Array]:
        live = jnp.arange(room, dtype=jnp.int32) < number
        vertices = jnp.where(live[:, None, None], take(x, rows), jnp.eye(sheet.dim + 1, sheet.dim, dtype=dtype)[None])
        where, nodes = jnp.where(live[:, None], located(vertices, point), 0), take(sheet.simplices, rows)
        fields = take(sheet.u, nodes), unwrapped(lattice, take(sheet.q, nodes))
        u, q = ((where[..., None] * field[:, : sheet.dim + 1]).sum(1) for field in fields)
        return (where * take(weights, rows)).sum(1) / jnp.abs(signed_volume(vertices)), u, wrapped(lattice, q)

    rows, number = jax.lax.map(holders, jax.lax.stop_gradient(points))
    density, u, q = (
        jnp.moveaxis(devices.gather(own), 0, 1).reshape(len(points), devices.size * room, *own.shape[2:])
        for own in jax.vmap(described)(points, rows, number)
    )
    number, order = devices.sum(number), jnp.argsort(-density, 1)[:, :room]
    density = jnp.where(number[:, None] > room, jnp.nan, jnp.take_along_axis(density, order, 1) / density_unit(sheet))
    return Streams(number, density, *(jnp.take_along_axis(field, order[..., None], 1) for field in (u, q)))
