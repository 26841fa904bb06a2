"""Loops over the live rows of padded arrays, one block at a time.

Their cost follows the live count, and their temporaries the block size, whatever the capacity.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree, Shaped

Carry = TypeVar("Carry")


def block_size(on_cpu: int, capacity: int) -> int:
    """A CPU wants blocks that fit its cache, an accelerator blocks that fill its lanes."""
    return max(1, min(capacity, on_cpu if jax.default_backend() == "cpu" else 64 * on_cpu))


class Block(NamedTuple):
    """Consecutive rows from `start`; those not `live` are padding or belong to another block."""

    start: Int[Array, ""]
    live: Bool[Array, " block"]

    @property
    def rows(self) -> Int[Array, " block"]:
        return self.start + jnp.arange(self.live.size, dtype=jnp.int32)

    def read(self, arrays: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, self.start, self.live.size), arrays)

    def write(self, arrays: PyTree, values: PyTree) -> PyTree:
        def write_one(array: Array, value: Array) -> Array:
            value = self.where(value.astype(array.dtype), self.read(array))
            return jax.lax.dynamic_update_slice_in_dim(array, value, self.start, 0)

        return jax.tree.map(write_one, arrays, values)

    def where(self, value: Shaped[Array, "block *shape"], otherwise: ArrayLike = 0) -> Shaped[Array, "block *shape"]:
        return jnp.where(self.live.reshape((-1,) + (1,) * (value.ndim - 1)), value, otherwise)


def fold_blocks(
    body: Callable[[Carry, Block], Carry],
    carry: Carry,
    stop: ArrayLike,
    capacity: int,
    size: int,
    start: ArrayLike = 0,
) -> Carry:
    """Pass `carry` through `body` for each block of the rows from `start` to `stop`."""
    size = block_size(size, capacity)
    start, stop = jnp.asarray(start, jnp.int32), jnp.minimum(jnp.asarray(stop, jnp.int32), capacity)

    def visit(index: Int[Array, ""], carry: Carry) -> Carry:
        wanted = start + index * size
        first = jnp.minimum(wanted, capacity - size)
        rows = first + jnp.arange(size, dtype=jnp.int32)
        return body(carry, Block(first, (rows >= wanted) & (rows < stop)))

    # One trip count for all members of a vmap: with one each, every trip would copy the whole carry.
    return jax.lax.fori_loop(jnp.int32(0), unvmap_max(-((start - stop) // size)), visit, carry)


def take(table: Shaped[Array, "rows ..."], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`table[index]` for indices known to be in range, which spares XLA the checks."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running_count(flags: Shaped[Array, " block"]) -> Int[Array, " block"]:
    """The inclusive cumulative sum of booleans or small integers."""

    def in_one_pass(values: Array) -> Array:
        return jax.lax.scan(lambda total, value: (total + value,) * 2, jnp.int32(0), values)[1]

    return jax.lax.platform_dependent(flags.astype(jnp.int32), cpu=in_one_pass, default=jax.lax.cumsum)


def fenced(kernel: Callable[..., PyTree], needed: Bool[Array, ""], *args: PyTree) -> PyTree:
    """`kernel(*args)` if needed, else zeros, compiled apart from what makes its arguments.

    XLA's CPU back end vectorises a long formula only when no gather is fused into it.
    """
    kernel = jax.jit(kernel)  # so that it is traced once, however many fences it stands in
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel, *args))
    return jax.lax.cond(unvmap_max(needed.astype(jnp.int32)) > 0, kernel, lambda *_: zeros, *args)
