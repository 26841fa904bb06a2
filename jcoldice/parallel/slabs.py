"""A periodic array spread over a team, and the exchanges that its Fourier transform and its users need.

Device r of N holds the planes r, r + N, r + 2N, ... along the first axis. Dealt out so, any box of the
array has an equal share on every device, and the padded buffers of one all-to-all fill evenly.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from jcoldice.loops.blocks import add_at, take
from jcoldice.parallel.team import Team

Slab = Shaped[Array, "planes *rest"]
Lines = Shaped[Array, "length columns"]


def share(count: int, team: Team) -> int:
    return -(-count // team.size)


def own_planes(count: int, team: Team) -> Int[Array, " planes"]:
    """Any from `count` on are padding."""
    return team.rank() + team.size * jnp.arange(share(count, team), dtype=jnp.int32)


def own_columns(shape: Sequence[int], team: Team) -> Sequence[Int[Array, " columns"]]:
    """The index on each later axis of the columns that `to_columns` gives this device; padding repeats the last."""
    each = share(math.prod(shape), team)
    return jnp.unravel_index(team.rank() * each + jnp.arange(each, dtype=jnp.int32), tuple(shape))


def to_columns(slab: Slab, length: int, team: Team) -> Lines:
    """From whole planes to whole lines along the first axis."""
    flat = slab.reshape(len(slab), -1)
    each = share(flat.shape[1], team)
    sent = jnp.pad(flat, [(0, 0), (0, team.size * each - flat.shape[1])]).reshape(len(slab), team.size, each)
    return team.all_to_all(sent.swapaxes(0, 1)).swapaxes(0, 1).reshape(-1, each)[:length]


def to_planes(columns: Lines, rest: Sequence[int], team: Team) -> Slab:
    planes = share(len(columns), team)
    sent = jnp.pad(columns, [(0, team.size * planes - len(columns)), (0, 0)]).reshape(planes, team.size, -1)
    flat = team.all_to_all(sent.swapaxes(0, 1)).swapaxes(0, 1).reshape(planes, -1)
    return flat[:, : math.prod(rest)].reshape(planes, *rest)


def add_boxes(box: Shaped[Array, "*box"], origin: Int[Array, " dim"], shape: Sequence[int], team: Team) -> Slab:
    """The sum of every device's box, each from its own origin in an array of this shape."""
    sent, places = _routes(box.shape, origin, shape, team)
    arrived = team.all_to_all(box.at[sent].get(mode="fill", fill_value=0))
    slab_shape = share(shape[0], team), *shape[1:]
    return add_at(jnp.zeros(math.prod(slab_shape), box.dtype), places, arrived).reshape(slab_shape)


def fetch_box(slab: Slab, box: Sequence[int], origin: Int[Array, " dim"], shape: Sequence[int], team: Team) -> Array:
    """The box of each device's own choosing; the transpose of `add_boxes`."""
    sent, places = _routes(box, origin, shape, team)
    arrived = team.all_to_all(take(slab.ravel(), places)).reshape(-1, *box[1:])
    order = jnp.zeros(box[0], jnp.int32).at[sent.ravel()].set(jnp.arange(sent.size, dtype=jnp.int32), mode="drop")
    return take(arrived, order)


def _routes(box: Sequence[int], origin: Array, shape: Sequence[int], team: Team) -> tuple[Array, Array]:
    """Which planes of this device's box each device holds, and where the voxels of theirs lie in its slab."""
    # Where the planes do not divide evenly, each wrap around the array can bring a device one more.
    most = share(box[0], team) + (-(-box[0] // shape[0]) if shape[0] % team.size else 0)
    planes = (origin[0] + jnp.arange(box[0], dtype=jnp.int32)) % shape[0]
    target = planes % team.size
    ahead = jnp.tril(target[:, None] == target[None], -1).sum(1, dtype=jnp.int32)
    sent = jnp.full((team.size, most), box[0], jnp.int32).at[target, ahead].set(np.arange(box[0], dtype=np.int32))
    rows = planes.at[sent].get(mode="clip") // team.size
    notes = team.all_to_all(jnp.concatenate([rows, jnp.broadcast_to(origin[1:], (team.size, len(box) - 1))], 1))
    places = notes[:, :most]
    for axis in range(1, len(box)):
        index = (notes[:, most + axis - 1, None] + jnp.arange(box[axis], dtype=jnp.int32)[None]) % shape[axis]
        places = places[..., None] * shape[axis] + index.reshape(team.size, *[1] * axis, -1)
    return sent, places
