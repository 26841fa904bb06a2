"""Cutting a block of simplices into tasks of equal cost, and visiting these in chunks.

A task is a simplex and a grid node inside its bounding box; it moves mass between the 2^d voxels
around that node. Voxels are addressed in a flat grid with a rim (see `rim_shape`).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jcoldice.mesh_arrays.grid import Grid
from jcoldice.parallel.blocks import Carry, block_size, running_count, take

CHUNK = 1024

Columns = Sequence[Float[Array, " block"]]


def rim_shape(grid: Grid) -> tuple[int, ...]:
    """Voxel -1 on each axis stands for the last one if periodic. If not, -1 and n are all outside."""
    return tuple(n + (1 if grid.periodic else 2) for n in grid.shape)


def largest_bounding_box(grid: Grid) -> int:
    """The most voxels that a simplex may span: more is a blown-up mesh, and would take hours."""
    return min(max(2**24, 64 * math.prod(rim_shape(grid))), 2**31 - 1)


def address(grid: Grid, voxel: Sequence[Int[Array, " lanes"]]) -> Int[Array, " lanes"]:
    flat = jnp.zeros_like(voxel[0])
    for index, n, size in zip(voxel, grid.shape, rim_shape(grid), strict=True):
        flat = flat * size + (_divide(index, jnp.full_like(index, n))[1] if grid.periodic else index) + 1
    return flat


def _divide(a: Int[Array, " lanes"], b: Int[Array, " lanes"]) -> tuple[Int[Array, " lanes"], Int[Array, " lanes"]]:
    """`divmod`, through float64 where there is one, since integer division does not vectorise."""
    if not jax.config.read("jax_enable_x64"):
        return jnp.divmod(a, b)
    quotient = jnp.floor((a.astype(float) + 0.5) / b.astype(float)).astype(a.dtype)
    return quotient, a - quotient * b


class Boxes(NamedTuple):
    """The bounding boxes of a block of simplices."""

    top: Sequence[Int[Array, " block"]]  # the highest voxel on each axis, whose lowest corner is a node
    nodes: Sequence[Int[Array, " block"]]  # how many nodes from there down have tasks
    cut: Bool[Array, " block"]  # live, and met by a grid plane
    whole: Bool[Array, " block"]  # live, and inside one voxel or outside the grid
    refused: Bool[Array, " block"]  # live, but not finite or too large

    @classmethod
    def around(cls, points: Sequence[Columns], live: Bool[Array, " block"], grid: Grid) -> "Boxes":
        """`points[vertex][axis]` is in voxel units."""
        top, planes, volume = [], [], jnp.ones_like(points[0][0])
        sound, outside = jnp.ones_like(live), jnp.zeros_like(live)
        for values, n in zip(zip(*points, strict=True), grid.shape, strict=True):
            low = high = values[0]
            for value in values:
                low, high = jnp.where(value < low, value, low), jnp.where(value > high, value, high)
                sound &= jnp.abs(value) < (2**30 if grid.periodic else jnp.inf)
            low, high = jnp.floor(low), jnp.floor(high)
            if not grid.periodic:
                low, high = jnp.clip(low, -1, n), jnp.clip(high, -1, n)
                outside |= (high < 0) | (low >= n)
            top.append(high)
            planes.append(high - low)
            volume *= high - low + 1
        sound &= volume <= largest_bounding_box(grid)
        cut = live & sound & (volume > 1) & ~outside
        return cls(
            top=[jnp.where(sound, high, 0).astype(jnp.int32) for high in top],
            nodes=[jnp.where(cut & (count > 1), count, 1).astype(jnp.int32) for count in planes],
            cut=cut,
            whole=live & sound & ~cut,
            refused=live & ~sound,
        )


class Chunk(NamedTuple):
    """Tasks that run side by side."""

    owner: Int[Array, " chunk"]  # the simplex, as a row of the block
    node: Sequence[Int[Array, " chunk"]]
    is_top: Sequence[Bool[Array, " chunk"]]  # whether the node is the simplex's highest on each axis
    live: Bool[Array, " chunk"]

    def heights(self, points: Sequence[Columns]) -> list[list[Float[Array, " chunk"]]]:
        """Each vertex minus the node, as [vertex][axis]."""
        return [[take(x, self.owner) - n.astype(x.dtype) for x, n in zip(p, self.node, strict=True)] for p in points]

    def values(self, columns: Columns) -> list[Float[Array, " chunk"]]:
        return [take(column, self.owner) for column in columns]


def fold_tasks(body: Callable[[Carry, Chunk], Carry], carry: Carry, boxes: Boxes) -> Carry:
    """Pass `carry` through `body` for each chunk of the tasks of the simplices that are cut."""
    block = boxes.cut.size
    size = block_size(CHUNK, 64 * block + 64)
    lanes = jnp.arange(size, dtype=jnp.int32)
    # Without the uncut simplices, one chunk of tasks has at most one chunk of consecutive owners.
    place = jnp.where(boxes.cut, running_count(boxes.cut) - 1, block + size)
    queue = jnp.zeros(block + size, jnp.int32).at[place].set(jnp.arange(block, dtype=jnp.int32), mode="drop")
    queued = jnp.sum(boxes.cut, dtype=jnp.int32)
    tasks = jnp.where(jnp.arange(block + size) < queued, take(math.prod(boxes.nodes), queue), 0)  # type: ignore[arg-type]

    def visit(state: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        # The chunk begins at simplex `head` of the queue, `done` of whose tasks are behind us.
        # Counts are clipped to a chunk, so that no sum can overflow.
        carry, head, done = state
        left = jax.lax.dynamic_slice_in_dim(tasks, head, size) - jnp.where(lanes == 0, done, 0)
        taken = jnp.minimum(left, size + 1)
        ends = running_count(taken) if size < 2**15 else jnp.cumsum(taken, dtype=int).clip(max=size + 1)
        ends = ends.astype(jnp.int32)
        marks = jnp.zeros(size, jnp.int32).at[jnp.where(left > 0, ends, size)].set(1, mode="drop")
        nth = running_count(marks)
        rest = lanes - jnp.where(nth == 0, -done, take(ends, jnp.maximum(nth - 1, 0)))
        owner = take(queue, head + nth)
        live, last_task = head + nth < queued, rest[-1]
        steps = []
        for nodes in boxes.nodes[:0:-1]:
            rest, step = _divide(rest, take(nodes, owner))
            steps.append(step)
        steps = [jnp.where(live, step, 0) for step in (rest, *steps[::-1])]
        node = [take(top, owner) - step for top, step in zip(boxes.top, steps, strict=True)]
        carry = body(carry, Chunk(owner, node, [step == 0 for step in steps], live))
        finished = ends[nth[-1]] <= size
        return carry, head + nth[-1] + finished.astype(jnp.int32), jnp.where(finished, 0, last_task + 1)

    return jax.lax.while_loop(lambda state: state[1] < queued, visit, (carry, jnp.int32(0), jnp.int32(0)))[0]
