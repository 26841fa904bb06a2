"""Cutting a block of simplices into tasks of equal cost, and visiting these in chunks.

A task is a simplex and a grid node inside its bounding box; it moves mass between the 2^d voxels
around that node.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jcoldice.aliases import Columns, Points
from jcoldice.loops.blocks import Carry, apart, divide, running_count, take
from jcoldice.loops.forms import on_accelerator
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.project.common.source import Frame, Simplices

CHUNK, _WIDE_CHUNK = 1024, 2**22
_PADDING, _CUT, _UNCUT, _OUTSIDE, _REFUSED = np.arange(5, dtype=np.int32)


def largest_bounding_box(grid: Grid) -> int:
    """The most voxels that a simplex may span: more is a blown-up mesh, and would take hours."""
    return min(max(2**24, 64 * math.prod(n + 2 for n in grid.shape)), 2**31 - 1)


class Boxes(NamedTuple):
    """The bounding boxes of a block of simplices."""

    top: Sequence[Int[Array, " block"]]  # the highest voxel on each axis, whose lowest corner is a node
    planes: Sequence[Int[Array, " block"]]  # how many grid planes it crosses, from there down
    inside: Bool[Array, " block"]  # live, and not wholly outside the grid
    cut: Bool[Array, " block"]  # that, and met by a grid plane
    whole: Bool[Array, " block"]  # live, and inside one voxel or outside the grid
    refused: Bool[Array, " block"]  # live, but not finite or too large

    @classmethod
    def around(cls, simplices: Simplices, live: Bool[Array, " block"], grid: Grid) -> "Boxes":
        # Behind fences, or XLA would work all this out again for each of its users.
        points, frame = jax.lax.stop_gradient((simplices.points, simplices.frame))
        top, planes = apart(partial(_extents, grid), points, frame)
        top, planes, kind = apart(partial(_classified, grid), top, planes, frame, live)
        cut = kind == _CUT
        return cls(top, planes, cut | (kind == _UNCUT), cut, (kind == _UNCUT) | (kind == _OUTSIDE), kind == _REFUSED)

    def up_to(self, limit: Sequence[Int[Array, " block"]]) -> "Boxes":
        """Without the grid planes above these voxels."""
        top = [jnp.minimum(*pair) for pair in zip(self.top, limit, strict=True)]
        planes = [jnp.maximum(count - old + new, 0) for count, old, new in zip(self.planes, self.top, top, strict=True)]
        cut = self.cut & (sum(planes) > 0)
        return self._replace(top=top, planes=planes, cut=cut, whole=self.whole | self.cut & ~cut)


def _limits(grid: Grid, frame: Frame | None, axis: int) -> tuple[Any, Any]:
    """The voxels next to a free grid, on either side."""
    first, n = (-frame.origin[axis], grid.shape[axis] / frame.stride) if frame else (0, grid.shape[axis])
    return first - 1, first + n


def _extents(grid: Grid, points: Points, frame: Frame | None) -> tuple[Columns, Columns]:
    """The top voxel and the planes crossed, on each axis. Those are infinite where a vertex is out of range."""
    top, planes = [], []
    for axis, values in enumerate(zip(*points, strict=True)):
        low, high, sound = values[0], values[0], jnp.ones_like(values[0], bool)
        for value in values:
            low, high = jnp.where(value < low, value, low), jnp.where(value > high, value, high)
            sound &= jnp.abs(value) < (2**30 if grid.periodic else jnp.inf)
        low, high = jnp.floor(low), jnp.floor(high)
        if not grid.periodic:
            low, high = (jnp.clip(end, *_limits(grid, frame, axis)) for end in (low, high))
        top.append(high)
        planes.append(jnp.where(sound, high - low, jnp.inf))
    return top, planes


def _classified(
    grid: Grid, top: Columns, planes: Columns, frame: Frame | None, live: Bool[Array, " block"]
) -> tuple[list[Array], list[Array], Int[Array, " block"]]:
    volume = reduce(jnp.multiply, [count + 1 for count in planes])
    sound, kind = volume <= largest_bounding_box(grid), jnp.where(volume > 1, _CUT, _UNCUT)
    for axis in range(0 if grid.periodic else grid.dim):
        below, above = _limits(grid, frame, axis)
        kind = jnp.where((top[axis] <= below) | (top[axis] - planes[axis] >= above), _OUTSIDE, kind)
    top, planes = ([jnp.where(sound, x, 0).astype(jnp.int32) for x in columns] for columns in (top, planes))
    return top, planes, jnp.where(live, jnp.where(sound, kind, _REFUSED), _PADDING)


class Chunk(NamedTuple):
    """Tasks that run side by side."""

    owner: Int[Array, " chunk"]  # the simplex, as a row of the block
    node: Sequence[Int[Array, " chunk"]]
    is_top: Sequence[Bool[Array, " chunk"]]  # whether the node is the simplex's highest on each axis
    live: Bool[Array, " chunk"]

    def heights(self, points: Points) -> list[list[Float[Array, " chunk"]]]:
        """Each vertex minus the node, as [vertex][axis]."""
        return [[take(x, self.owner) - n.astype(x.dtype) for x, n in zip(p, self.node, strict=True)] for p in points]

    def values(self, columns: Columns) -> list[Float[Array, " chunk"]]:
        return [take(column, self.owner) for column in columns]


def fold_tasks(
    body: Callable[[Carry, Chunk], Carry],
    carry: Carry,
    top: Sequence[Int[Array, " block"]],
    nodes: Sequence[Int[Array, " block"]],
    wanted: Bool[Array, " block"],
    precision: DTypeLike,
) -> Carry:
    """Pass `carry` through `body` for each chunk of tasks: so many nodes, or one, from the top of each axis down."""
    block, nodes = wanted.size, [jnp.where(wanted & (count > 1), count, 1) for count in nodes]
    size = min(4 * block + 64, _WIDE_CHUNK) if on_accelerator() else min(64 * block + 64, CHUNK)
    lanes = jnp.arange(size, dtype=jnp.int32)
    # Without the others, one chunk of tasks has at most one chunk of consecutive owners.
    place = jnp.where(wanted, running_count(wanted) - 1, block + size)
    queue = jnp.zeros(block + size, jnp.int32).at[place].set(jnp.arange(block, dtype=jnp.int32), mode="drop")
    queued = jnp.sum(wanted, dtype=jnp.int32)
    tasks = jnp.where(jnp.arange(block + size) < queued, take(math.prod(nodes), queue), 0)  # type: ignore[arg-type]

    def visit(state: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        # The chunk begins at simplex `head` of the queue, `done` of whose tasks are behind us.
        # Counts are clipped to a chunk, so that no sum can overflow before it has passed the chunk's end.
        carry, head, done = state
        left = jax.lax.dynamic_slice_in_dim(tasks, head, size) - jnp.where(lanes == 0, done, 0)
        ends = running_count(jnp.minimum(left, size + 1))
        if size * (size + 1) >= 2**31:
            ends = jnp.where(running_count(ends > size) > 0, size + 1, ends)
        marks = jnp.zeros(size, jnp.int32).at[jnp.where(left > 0, ends, size)].set(1, mode="drop")
        nth = running_count(marks)
        rest = lanes - jnp.where(nth == 0, -done, take(ends, jnp.maximum(nth - 1, 0)))
        owner = take(queue, head + nth)
        live, last_task = head + nth < queued, rest[-1]
        steps = []
        for count in nodes[:0:-1]:
            rest, step = divide(rest, take(count, owner), precision)
            steps.append(step)
        steps = [jnp.where(live, step, 0) for step in (rest, *steps[::-1])]
        node = [take(first, owner) - step for first, step in zip(top, steps, strict=True)]
        carry = body(carry, Chunk(owner, node, [step == 0 for step in steps], live))
        finished = ends[nth[-1]] <= size
        head = jnp.minimum(head + nth[-1] + finished.astype(jnp.int32), queued)
        return carry, head, jnp.where(finished, 0, last_task + 1)

    # A member of a vmap that has finished has no live tasks.
    return jax.lax.while_loop(lambda state: unvmap_any(state[1] < queued), visit, (carry, jnp.int32(0), jnp.int32(0)))[
        0
    ]
