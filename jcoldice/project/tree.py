"""The adaptive grid of section 4.4: a quadtree or octree whose cells are no larger than the simplices in them.

Tier k of the tree has cells of 2^k voxels a side. From tier 1 up, it is a full array, which holds for each cell the
tier of the smallest leaf in it; so a cell is split where that is less than k.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, combinations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jcoldice.errors import InputError
from jcoldice.loops.blocks import Block, Carry, fenced, take
from jcoldice.mesh_arrays.sheet import from_first
from jcoldice.project.common.source import Frame, Simplices, Source
from jcoldice.project.common.tasks import Boxes, Chunk, fold_tasks
from jcoldice.project.common.voxels import Voxels

#: On several devices a cell has at most this many voxels a side, and the devices' windows are aligned with the cells.
WINDOW_STEP = 8

Tree = list[Int[Array, "..."]]
Tiers = Int[Array, " block"]


def top_tier(shape: tuple[int, ...]) -> int:
    """Return the highest tier whose cells tile the grid. Cells of more than 64 voxels a side save nothing more."""
    top = (math.gcd(64, *shape)).bit_length() - 1
    if top == 0:
        raise InputError(f"an adaptive grid needs an even number of voxels on each axis, not {shape}")
    return top


def grow_tree(source: Source, voxels: Voxels) -> tuple[Tree, Source]:
    """Build the tree of section 4.4, and put each simplex in the frame of the smallest leaf that its box meets."""
    grid, top = voxels.grid, top_tier((*voxels.grid.shape, WINDOW_STEP) if voxels.window else voxels.inner)
    shapes = [tuple(n >> tier for n in voxels.inner) for tier in range(1, top + 1)]
    starts = list(accumulate(map(math.prod, shapes), initial=0))

    def over_cells(
        body: Callable[[Carry, Chunk, Array], Carry], carry: Carry, block: Simplices, tiers: Tiers, live: Array
    ) -> Carry:
        """Visit the cells of the given tier that each bounding box meets."""
        block = _coarsened(block, tiers)
        boxes, frame = Boxes.around(block, live, grid), block.frame
        assert frame is not None

        def visit(carry: Carry, chunk: Chunk) -> Carry:
            tier, cell = take(tiers, chunk.owner), jnp.zeros_like(chunk.owner)
            for index, n in zip(voxels.wrapped(chunk.node, frame.at(chunk.owner)), voxels.inner, strict=True):
                cell = cell * (n >> tier) + (jnp.clip(index, 0, n - 1) >> tier)
            return body(carry, chunk, take(jnp.array(starts, jnp.int32), jnp.clip(tier, 1, top) - 1) + cell)

        return fold_tasks(visit, carry, boxes.top, [planes + 1 for planes in boxes.planes], boxes.inside, voxels.dtype)

    def mark(marks: Array, simplices: Simplices, block: Block) -> Array:
        def mark_chunk(marks: Array, chunk: Chunk, cells: Array) -> Array:
            return marks.at[jnp.where(chunk.live, cells, len(marks))].set(True, mode="drop")

        too_large = _own_tiers(simplices, top) + 1
        return over_cells(mark_chunk, marks, simplices, too_large, block.live & (too_large <= top))

    marks = source.fold(mark, jnp.zeros(starts[-1], bool))
    tree: Tree = []
    for tier, shape in enumerate(shapes, 1):
        finer = _pooled(tree[-1], jnp.minimum) if tree else jnp.int8(top)
        marked = marks[starts[tier - 1] : starts[tier]].reshape(shape)
        tree.append(jnp.minimum(finer, jnp.where(marked, jnp.int8(tier - 1), jnp.int8(top))))
    flat = jnp.concatenate([cells.ravel() for cells in tree])

    def settle(tiers: Array, simplices: Simplices, block: Block) -> Array:
        def lower(least: Tiers, chunk: Chunk, cells: Array) -> Tiers:
            return least.at[chunk.owner].min(jnp.where(chunk.live, take(flat, cells), top).astype(least.dtype))

        own = _own_tiers(simplices, top)
        return block.write(tiers, over_cells(lower, own, simplices, own, block.live & (own > 0)).astype(tiers.dtype))

    return tree, source.changed(_coarsened, source.fold(settle, jnp.zeros(source.capacity, jnp.int8)))


def donor_cell(mass: Float[Array, "*shape"], tree: Tree) -> Float[Array, "*shape"]:
    """Spread all that each leaf holds evenly over its voxels. This is the donor cell procedure of section 4.4."""
    sums = list(accumulate(tree, lambda finer, _: _pooled(finer, jnp.add), initial=mass))
    spread = sums[-1]
    for tier in range(len(tree), 0, -1):
        # Without the fence, XLA would descend the whole tree anew for each voxel.
        spread = fenced(_handed_down, tree[-1].min() >= 0, spread, tree[tier - 1] < tier, sums[tier - 1])
    return spread


def _handed_down(mass: Array, split: Array, children: Array) -> Array:
    paired = [size for n in mass.shape for size in (n, 2)]
    split, mass = (jax.lax.broadcast_in_dim(x, paired, range(0, len(paired), 2)) for x in (split, mass))
    return jnp.where(split, children.reshape(paired), mass / 2**children.ndim).reshape(children.shape)


def _own_tiers(simplices: Simplices, top: int) -> Tiers:
    """Return the highest tier whose cells are no larger than the simplex's smallest height (section 4.4)."""
    corners = from_first(simplices.points)

    def normal(facet: tuple) -> list[Array]:
        _, a, *others = from_first(facet)
        return (
            [a[i - 2] * others[0][i - 1] - a[i - 1] * others[0][i - 2] for i in range(3)] if others else [a[1], -a[0]]
        )

    normals = [normal(facet) for facet in combinations(corners, len(corners) - 1)]
    volume = sum(n * x for n, x in zip(normals[0], corners[-1], strict=True))
    widest = reduce(jnp.maximum, [sum(component**2 for component in n) for n in normals])
    fits = [volume**2 > 4.0**tier * (1 - 1e-5) * widest for tier in range(1, top + 1)]
    return reduce(jnp.add, [jnp.int32(fit) for fit in fits])


def _coarsened(simplices: Simplices, tiers: Tiers) -> Simplices:
    """Express each simplex in the cells of its tier."""
    stride = (1 << tiers.astype(jnp.int32)).astype(simplices.weights[0].dtype)
    origin = simplices.frame.origin if simplices.frame else [jnp.zeros_like(stride) for _ in simplices.points[0]]
    frame = Frame([jnp.floor(first / stride) for first in origin], stride)
    shifts = [first / stride - coarse for first, coarse in zip(origin, frame.origin, strict=True)]
    points = [[x / stride + shift for x, shift in zip(p, shifts, strict=True)] for p in simplices.points]
    return Simplices(points, simplices.weights, frame)


def _pooled(cells: Array, combine: Callable[[Array, Array], Array]) -> Array:
    for axis in range(cells.ndim):
        cells = combine(*(jax.lax.slice_in_dim(cells, start, None, 2, axis) for start in (0, 1)))
    return cells
