"""Loops over the live rows of padded arrays, one block at a time.

A loop's cost follows the live count, and its temporaries follow the block size, whatever the capacity. A lane is one
row of a block.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree, Shaped

from jcoldice.aliases import Flag
from jcoldice.loops.forms import form_is_open, on_accelerator

Carry = TypeVar("Carry")


def block_size(on_cpu: int, capacity: int) -> int:
    """The number of rows in a block, given the number that suits a CPU.

    A CPU wants blocks that fit its cache, and an accelerator wants few blocks. Rare or heavy work has the smallest
    blocks on both.
    """
    return max(1, min(capacity, min(on_cpu**3 // 16, 2**26) if on_accelerator() else on_cpu))


class Chosen(NamedTuple):
    """A list of rows. A loop takes it in place of a count, and then visits only the first `count` of these rows."""

    rows: Int[Array, " capacity"]
    count: Int[Array, ""]  # type: ignore[assignment]


class Block(NamedTuple):
    """Consecutive rows from `start`, or the rows `picked`. Any not `live` are padding or belong to another block."""

    start: Int[Array, ""]
    live: Bool[Array, " block"]
    picked: Int[Array, " block"] | None = None

    @property
    def rows(self) -> Int[Array, " block"]:
        return self.start + jnp.arange(self.live.size, dtype=jnp.int32) if self.picked is None else self.picked

    def read(self, arrays: PyTree) -> PyTree:
        """Return the block's rows of each array. A scalar is the same for all rows, and is passed on as it is."""

        def read_one(array: Array) -> Array:
            if array.ndim == 0:
                return array
            if self.picked is not None:
                return take(array, self.rows)
            return jax.lax.dynamic_slice_in_dim(array, self.start, self.live.size, allow_negative_indices=False)

        return jax.tree.map(read_one, arrays)

    def write(self, arrays: PyTree, values: PyTree) -> PyTree:
        def write_one(array: Array, value: Array) -> Array:
            value = self.where(value.astype(array.dtype), self.read(array))
            return jax.lax.dynamic_update_slice_in_dim(array, value, self.start, 0, allow_negative_indices=False)

        return jax.tree.map(write_one, arrays, values) if self.picked is None else self.put(arrays, values)

    def put(self, arrays: PyTree, values: PyTree, rows: Int[Array, " block"] | None = None) -> PyTree:
        """Write the live lanes to any distinct rows, by default the block's own.

        Use this for values that were gathered from the same array, for which `write` would copy that array.
        """

        def put_one(array: Array, value: Array) -> Array:
            nowhere = len(array) + jnp.arange(self.live.size, dtype=jnp.int32)
            places = self.where(self.rows if rows is None else rows, nowhere)
            return set_at(array, places, value, mode="drop", unique_indices=True)

        return jax.tree.map(put_one, arrays, values)

    def where(self, value: Shaped[Array, "block *shape"], otherwise: ArrayLike = 0) -> Shaped[Array, "block *shape"]:
        return jnp.where(self.live.reshape((-1,) + (1,) * (value.ndim - 1)), value, otherwise)


def fold_blocks(
    body: Callable[[Carry, Block], Carry],
    carry: Carry,
    stop: ArrayLike | Chosen,
    capacity: int,
    size: int,
    start: ArrayLike = 0,
) -> Carry:
    """Pass `carry` through `body` for each block of the rows from `start` to `stop`.

    `stop` may also be a pair (start, stop), or a `Chosen`.
    """
    if isinstance(stop, Chosen):
        picked = stop.rows
        return fold_blocks(lambda c, b: body(c, b._replace(picked=b.read(picked))), carry, stop.count, capacity, size)
    if jnp.ndim(stop):
        start, stop = jnp.asarray(stop)
    size = block_size(size, capacity)
    start, stop = jnp.asarray(start, jnp.int32), jnp.minimum(jnp.asarray(stop, jnp.int32), capacity)

    def visit(index: Int[Array, ""], carry: Carry) -> Carry:
        wanted = start + index * size
        first = jnp.minimum(wanted, capacity - size)
        rows = first + jnp.arange(size, dtype=jnp.int32)
        return body(carry, Block(first, (rows >= wanted) & (rows < stop)))

    if size == capacity and on_accelerator():
        return visit(jnp.int32(0), carry)  # A loop would wait for the host to learn that there is one trip.
    # All members of a vmap share one trip count. If each had its own, every trip would copy the whole carry.
    return jax.lax.fori_loop(jnp.int32(0), unvmap_max(-((start - stop) // size)), visit, carry)


def fold_where(
    body: Callable[[Carry, Int[Array, " size"], Bool[Array, " size"]], Carry],
    carry: Carry,
    chosen: Bool[Array, " lanes"],
    size: int,
) -> Carry:
    """Pass `carry` through `body(carry, lanes, live)` for the chosen lanes, `size` of them at a time."""
    size, ranks = block_size(size, chosen.size), running_count(chosen)
    queue = jnp.zeros(chosen.size + size, jnp.int32)
    queue = queue.at[jnp.where(chosen, ranks - 1, len(queue))].set(
        jnp.arange(chosen.size, dtype=jnp.int32), mode="drop"
    )
    return fold_blocks(
        lambda carry, block: body(carry, block.read(queue), block.live), carry, ranks[-1], len(queue), size
    )


def rows_where(test: Callable[[PyTree], Bool[Array, " block"]], arrays: PyTree, count: ArrayLike) -> Chosen:
    """The live rows whose entries in the arrays pass the test."""
    capacity = len(jax.tree.leaves(arrays)[0])

    def visit(found: Chosen, block: Block) -> Chosen:
        passes = block.live & test(block.read(arrays))

        def append(found: Chosen) -> Chosen:
            ranks = running_count(passes, found.count)
            return Chosen(block._replace(live=passes).put(found.rows, block.rows, ranks - 1), ranks[-1])

        return when(passes.any(), append, found)

    return fold_blocks(visit, Chosen(jnp.zeros(capacity, jnp.int32), jnp.int32(0)), count, capacity, 4096)


def when(condition: Flag, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` if the condition holds for any member of a vmap. The body must be harmless for the others.

    This is a loop of no trips or one, which updates large arrays in place where `cond` would copy them. XLA may lift
    out of the loop, and always run, whatever does not depend on the carry.
    """
    return jax.lax.fori_loop(jnp.int32(0), unvmap_max(condition.astype(jnp.int32)), lambda _, carry: body(carry), carry)


def only_if(condition: Flag | None, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The result of `function(*args)`, or zeros if a condition is given that does not hold."""
    if condition is None:
        return function(*args)
    function = jax.jit(function)  # It is then traced once, for its shapes and for the branch alike.
    shapes = jax.eval_shape(function, *args)
    return jax.lax.cond(condition, function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *args)


def choose(condition: Flag, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def update_rows(formula: Callable[..., Array], count: ArrayLike, array: Array, *others: Array) -> Array:
    """Replace the first `count` rows by `formula(array, *others)`, in place and entry by entry."""
    if on_accelerator():  # In its own shape, the formula fuses with the kernels before and after it.
        live = Block(jnp.int32(0), jnp.arange(len(array), dtype=jnp.int32) < count)
        return live.where(formula(array, *others).astype(array.dtype), array)
    flat = [other.ravel() for other in others]  # A short last axis would keep the loop from vectorising.

    def visit(array: Array, block: Block) -> Array:
        return block.write(array, formula(*block.read((array, *flat))))

    return fold_blocks(visit, array.ravel(), count * (array.size // len(array)), array.size, 16384).reshape(array.shape)


def padded(array: Any, rows: int) -> Any:
    """The NumPy or JAX array, cut or filled with zeros to this number of rows."""
    return array.__array_namespace__().pad(array[:rows], [(0, max(0, rows - len(array)))] + [(0, 0)] * (array.ndim - 1))


def take(table: Shaped[Array, "rows ..."], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """Read `table[index]` for indices known to be in range, which spares XLA the checks."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def picked(array: Array, *indices: Int[ArrayLike, "..."]) -> Array:
    """Read `array[indices]`, for indices in range that broadcast against each other, and leave any later axes whole.

    This is one kernel. Joined slices, or a gather along a later axis, take XLA several times longer to compile.
    """
    if math.prod(array.shape[: len(indices)]) >= 2**31:
        return array[indices]
    flat = jnp.asarray(indices[0], jnp.int32)
    for index, n in zip(indices[1:], array.shape[1:], strict=False):
        flat = flat * n + jnp.asarray(index, jnp.int32)
    return take(array.reshape(-1, *array.shape[len(indices) :]), flat)


def add_at(table: Array, index: Int[Array, "..."], values: Array) -> Array:
    """Add the values to `table[index]`, for indices known to be in range."""
    if jnp.iscomplexobj(table) and on_accelerator():  # XLA would scatter the two parts in two passes.
        sums = add_at(jnp.stack([table.real, table.imag], -1), index, jnp.stack([values.real, values.imag], -1))
        return jax.lax.complex(sums[..., 0], sums[..., 1])
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def add_runs(table: Array, starts: Int[Array, "..."], values: Array) -> Array:
    """Add each run of values to the rows of the table from its start on. The runs are known to be in range."""
    axes = jax.lax.ScatterDimensionNumbers(tuple(range(starts.ndim, values.ndim)), (), (0,))
    return jax.lax.scatter_add(table, starts[..., None], values, axes, mode="promise_in_bounds")


def set_at(table: Array, index: Int[Array, "..."], values: Array, **options: Any) -> Array:
    """Set `table[index]`. A GPU would write entries of 128 bits one by one, so it gets their two halves in turn."""
    if table.dtype == jnp.complex128 and on_accelerator():
        return jax.lax.complex(*(set_at(part(table), index, part(values), **options) for part in (jnp.real, jnp.imag)))
    return table.at[index].set(values, **options)


def divide(a: Int[Array, "*lanes"], b: Int[Array, "*lanes"], precision: DTypeLike) -> tuple[Array, Array]:
    """The quotient and the remainder. A float64 program divides floats, since integer division does not vectorise."""
    if jnp.dtype(precision) != jnp.float64:
        return jnp.divmod(a, b)
    quotient = jnp.floor((a.astype(precision) + 0.5) / b.astype(precision)).astype(a.dtype)
    return quotient, a - quotient * b


def columns(array: Shaped[Array, "*block columns"]) -> list[Shaped[Array, "*block"]]:
    return [array[..., i] for i in range(array.shape[-1])]


@dataclass(frozen=True)
class Stencil:
    """Addresses at fixed, ascending offsets from one base, which XLA need check only once."""

    base: Int[Array, "..."]
    offsets: Sequence[int]

    def __iter__(self) -> Iterator[Int[Array, "..."]]:
        return (self.base + offset for offset in self.offsets)


Addresses = Iterable[Int[Array, "..."]]


def gather(table: Array, addresses: Addresses) -> list[Any]:
    """The table's rows at each of the addresses, as a list indexed by [address].

    The rows of a matrix are indexed by [address][column], unless the addresses are a stencil. One gather of whole rows
    is quicker than many of single numbers, both to compile and to run. Rows of only two numbers run faster with a
    gather for each address.
    """
    if isinstance(addresses, Stencil):
        length = len(table) - addresses.offsets[-1]
        return [take(table[offset : offset + length], addresses.base) for offset in addresses.offsets]
    if table.ndim == 1:
        return [take(table, address) for address in addresses]
    if table.shape[1] == 2:
        return [columns(take(table, address)) for address in addresses]
    rows = take(table, jnp.stack(list(addresses), -1))
    return [columns(rows[..., i, :]) for i in range(rows.shape[-2])]


def scatter_add(table: Array, addresses: Addresses, values: Sequence[Any]) -> Array:
    """Add values to a table at the places that `gather` would read them from."""
    addresses, values = list(addresses), [jnp.stack(row, -1) if isinstance(row, list) else row for row in values]
    if on_accelerator():  # One scatter passes over the table once. A CPU has the table's part in its cache anyway.
        return add_at(table, jnp.stack(addresses, 1), jnp.stack(values, 1))
    for address, row in zip(addresses, values, strict=True):
        table = add_at(table, address, row)
    return table


def running_count(flags: Shaped[Array, " block"], first: ArrayLike = 0) -> Int[Array, " block"]:
    """The inclusive cumulative sum of booleans or small integers, from `first`."""

    def in_one_pass(values: Array, first: Array) -> Array:
        return jax.lax.scan(lambda total, value: (total + value,) * 2, first, values)[1]

    def at_once(values: Array, first: Array) -> Array:
        return first + jax.lax.cumsum(values)

    terms = flags.astype(jnp.int32), jnp.asarray(first, jnp.int32)
    if form_is_open():
        return jax.lax.platform_dependent(*terms, cpu=in_one_pass, default=at_once)
    return (at_once if on_accelerator() else in_one_pass)(*terms)


def fenced(kernel: Callable[..., PyTree], needed: Flag, *args: PyTree) -> PyTree:
    """The result of `kernel(*args)` if it is needed, or else zeros, compiled apart from what makes its arguments.

    XLA's CPU back end vectorises a long formula only when no gather is fused into it, and a `cond` acts as a fence
    against fusion. An accelerator would wait for the host at a `cond`, and gains by fusion, so it gets no fence.
    """
    kernel = jax.jit(kernel)  # The kernel is then traced once, however many fences it stands behind.
    if on_accelerator():
        return jax.tree.map(lambda x: jnp.where(needed, x, jnp.zeros_like(x)), kernel(*args))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel, *args))
    return jax.lax.cond(unvmap_max(needed.astype(jnp.int32)) > 0, kernel, lambda *_: zeros, *args)


def apart(kernel: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call `kernel(*args)` behind a fence that is always open, though XLA cannot know that.

    The first array among the arguments must hold floats.
    """
    if on_accelerator():
        return kernel(*args)
    return fenced(kernel, ~(jax.tree.leaves(args)[0].ravel()[0] > jnp.inf), *args)
