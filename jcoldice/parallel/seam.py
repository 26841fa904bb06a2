"""Rows that several devices hold a copy of, and sums and maxima over the copies.

A row has a key that all its copies share. The copies meet on the device that the key's hash names, which combines their
values and answers. So no device need know its neighbours, the buffers between all pairs of devices fill evenly, and the
traffic is in proportion to the shared rows. This takes the place of the ghost layer of section 2.2.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from jcoldice.aliases import Rows
from jcoldice.loops.blocks import Block, fold_blocks, fold_where, take, when
from jcoldice.parallel.devices import DeviceGroup, Divided

Keys = Sequence[Int[Array, "*rows"]]


class Seam(Divided):
    """One device's lists of its shared rows.

    Attributes:
        rows: The shared rows, with one list for each device on which copies meet.
        filled: The length of each list. A length above the room means that the list has overflowed.
        leaders: The entry that stands for each entry that arrives here. All entries with one key have the same one.
        known: The number of rows that have been examined.
    """

    rows: Int[Array, "devices room"]
    filled: Int[Array, " devices"]
    leaders: Int[Array, " entries"]
    known: Int[Array, ""]

    @classmethod
    def blank(cls, devices: int, room: int) -> "Seam":
        entries = jnp.arange(devices * room, dtype=jnp.int32)
        return cls(jnp.zeros((devices, room), jnp.int32), jnp.zeros(devices, jnp.int32), entries, jnp.int32(0))

    @property
    def room(self) -> int:
        return self.rows.shape[-1]

    @property
    def live(self) -> Bool[Array, "devices room"]:
        return jnp.arange(self.room, dtype=jnp.int32)[None] < self.filled[:, None]

    def extended(
        self,
        devices: DeviceGroup,
        count: Int[Array, ""],
        capacity: int,
        is_shared: Callable[[Rows], Array],
        keys: Callable[[Rows], Keys],
    ) -> "Seam":
        """The seam extended by the shared rows, up to row `count`, that it has not yet examined."""

        def look(lists: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
            def append(lists: tuple[Array, Array], lanes: Rows, live: Array) -> tuple[Array, Array]:
                (listed, filled), rows = lists, block.start + lanes
                target = jnp.where(live, (hash_of(keys(rows), 0) % devices.size).astype(jnp.int32), devices.size)
                ahead = jnp.tril(target[:, None] == target[None], -1).sum(1, dtype=jnp.int32)
                place = filled.at[target].get(mode="clip") + ahead
                return listed.at[target, place].set(rows, mode="drop"), filled.at[target].add(1, mode="drop")

            return fold_where(append, lists, block.live & is_shared(block.rows), 32)

        rows, filled = fold_blocks(look, (self.rows, self.filled), count, capacity, 256, self.known)
        seam = Seam(rows, filled, self.leaders, jnp.maximum(count, self.known))

        def matched(_: Array) -> Array:
            sent = jnp.stack([seam.live.astype(jnp.int32), *keys(rows)], 1)
            live, *words = jnp.moveaxis(devices.all_to_all(sent), 1, 0).reshape(sent.shape[1], -1)
            return leaders_of(words, live > 0)

        return Seam(rows, filled, when(devices.any((filled != self.filled).any()), matched, self.leaders), seam.known)

    def combined(
        self, devices: DeviceGroup, values: Shaped[Array, " rows"], how: Literal["add", "max", "min"]
    ) -> Shaped[Array, " rows"]:
        """The values, with that of each shared row replaced by the sum, the largest or the least over its copies."""
        wire = jnp.int32 if values.dtype.itemsize < 4 else values.dtype
        arrived = devices.all_to_all(take(values, self.rows).astype(wire)).ravel()
        start = jnp.zeros_like(arrived) if how == "add" else arrived
        met = getattr(start.at[self.leaders], how)(arrived, mode="promise_in_bounds")
        answers = devices.all_to_all(take(met, self.leaders).reshape(self.rows.shape)).astype(values.dtype)
        nowhere = len(values) + jnp.arange(self.rows.size, dtype=jnp.int32).reshape(self.rows.shape)
        return values.at[jnp.where(self.live, self.rows, nowhere)].set(answers, mode="drop", unique_indices=True)


def leaders_of(keys: Keys, live: Bool[Array, " entries"]) -> Int[Array, " entries"]:
    """The leader of each entry, which is one entry that stands for all those with the same key.

    Entries write their index where their hash points. Those that find another key there try again.
    """
    entries, size = jnp.arange(live.size, dtype=jnp.int32), 2 * live.size

    def meet(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        leaders, attempt = loop
        place = (hash_of(keys, attempt) % size).astype(jnp.int32)
        rival = take(
            jnp.zeros(size, jnp.int32).at[jnp.where(leaders < 0, place, size)].max(entries, mode="drop"), place
        )
        same = jnp.stack([take(word, rival) == word for word in keys]).all(0)
        return jnp.where((leaders < 0) & same, rival, leaders), attempt + 1

    return jax.lax.while_loop(lambda loop: (loop[0] < 0).any(), meet, (jnp.where(live, -1, entries), jnp.int32(1)))[0]


def hash_of(keys: Keys, salt: Int[Array, ""] | int) -> UInt32[Array, "*rows"]:
    mixed = jnp.full(keys[0].shape, salt, jnp.uint32) * np.uint32(0x85EBCA6B)
    for word in (*keys, jnp.zeros_like(keys[0])):
        mixed = (mixed + word.astype(jnp.uint32)) * np.uint32(0x9E3779B1)
        mixed ^= mixed >> 15
    return mixed
