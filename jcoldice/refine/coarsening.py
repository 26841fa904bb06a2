"""Coarsening (section 2.3), which undoes bisections.

A vertex can go when it is the newest in every simplex around it. No two such vertices share a simplex, so all that the
criterion allows go in one pass.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jcoldice.aliases import Flag, Mask
from jcoldice.loops.blocks import Block, fold_blocks, take
from jcoldice.mesh_arrays.elements import EDGES, node_between
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.options import Refinement

#: Each word records eight bisections, so the last 32 bisections of a simplex can be undone.
ANCESTRY_WORDS = 4


class _Passes(NamedTuple):
    simplices: Int[Array, "simplices element"]
    level: Int[Array, " simplices"]
    ancestry: UInt32[Array, "simplices words"]
    scaling: Float[Array, "simplices weights weights"]  # This matrix maps a row's first weights to its present ones.
    kept: Mask
    removed: Mask
    going: Flag


def coarsen(
    sheet: Sheet, refinement: Refinement, due: Flag, replay: Bool[Array, " nodes"] | None
) -> tuple[Sheet, Bool[Array, " simplices"], Bool[Array, " nodes"]]:
    """The sheet with each first child turned into its parent, the rows that remain, and the vertices that went.

    Nothing changes unless `due` is set. If `replay` is given, it names the vertices to remove, in place of the
    criterion.
    """
    assert sheet.ancestry is not None and refinement.coarsen is not None
    fixed, rule, share = jax.lax.stop_gradient((sheet, refinement, refinement.coarsen))
    nodes, width = len(sheet.u), sheet.weights.shape[1]

    def one_pass(state: _Passes) -> _Passes:
        code = jnp.where(state.kept, state.ancestry[:, 0] & 15, 0).astype(jnp.int32)
        newest, parents = _parents(state.simplices, code, sheet.dim, nodes)
        first_child = code % 2 == 1

        def judge(needed: Mask, block: Block) -> Mask:
            merged = fixed.replace(level=state.level - 1)
            return block.write(needed, rule.wants_split(merged, block.read(parents), block.rows, share))

        if replay is None:
            needed = fold_blocks(judge, jnp.zeros_like(state.kept), sheet.span, sheet.capacity, 1024)
        else:
            needed = ~take(replay, newest)
        vertices = state.simplices[:, : sheet.dim + 1]
        holds = (vertices != newest[:, None]) | ((code == 0) | first_child & needed)[:, None]
        held = jnp.zeros(nodes, bool).at[jnp.where(holds & state.kept[:, None], vertices, nodes)].set(True, mode="drop")
        merging = (code > 0) & ~take(sheet.over_copies(held, "max"), newest)
        grows = (merging & first_child)[:, None]
        earlier = state.ancestry >> 4 | jnp.pad(state.ancestry[:, 1:] << 28, [(0, 0), (0, 1)])
        step = jnp.asarray(_parent_weights(sheet.dim, width), sheet.weights.dtype)[jnp.where(grows[:, 0], code, 0)]
        return _Passes(
            jnp.where(grows, parents, state.simplices),
            state.level - grows[:, 0].astype(state.level.dtype),
            jnp.where(grows, earlier, state.ancestry),
            (step[..., None] * state.scaling[:, None]).sum(2),
            state.kept & ~(merging & ~first_child),
            state.removed.at[jnp.where(merging, newest, nodes)].set(True, mode="drop"),
            sheet.devices.any(merging.any()),
        )

    same = jnp.broadcast_to(jnp.eye(width, dtype=sheet.weights.dtype), (sheet.capacity, width, width))
    start = _Passes(sheet.simplices, sheet.level, sheet.ancestry, same, sheet.simplex_mask, jnp.zeros(nodes, bool), due)
    end = jax.lax.while_loop(lambda state: state.going, one_pass, start)
    weights = (end.scaling * sheet.weights[:, None]).sum(2)
    merged = sheet.replace(simplices=end.simplices, level=end.level, ancestry=end.ancestry, weights=weights)
    return merged, end.kept, end.removed


def _parents(simplices: Array, code: Int[Array, " simplices"], dim: int, nodes: int) -> tuple[Array, Array]:
    """The newest vertex m of each simplex and, for a first child, the nodes of its parent.

    The parent has the edge ab. Both halves hold the tracer mv for any other vertex v, and each writes
    its own av or bv there, from which the other learns it.
    """
    meeting, own, replaced = (jnp.asarray(table)[code] for table in _columns(dim))
    meeting, own = (jnp.take_along_axis(simplices, table, 1, mode="clip") for table in (meeting, own))
    places = jnp.where(code[:, None] > 0, meeting, nodes)
    low = jnp.full(nodes, nodes, jnp.int32).at[places].min(own, mode="drop")
    high = jnp.zeros(nodes, jnp.int32).at[places].max(own, mode="drop")
    others = (take(low, meeting) - own + take(high, meeting)).clip(0, nodes - 1)
    known = jnp.concatenate([simplices, others, meeting[:, :1]], 1)
    return meeting[:, 0], jnp.take_along_axis(known, replaced, 1, mode="clip")


@cache
def _columns(dim: int) -> tuple[Int[np.ndarray, "codes _"], ...]:
    """Three tables of an element's columns, with a row for each code of a bisection.

    The first locates the newest vertex m and the tracers mv. The second locates the end of the split edge that the
    child kept, and that end's tracers. The third locates the parent's nodes among those that `_parents` collects.
    """
    between, size = node_between(dim), len(EDGES[dim]) + dim + 1
    meeting, own, parent = [[0] * dim], [[0] * dim], [list(range(size))]
    for end, middle in (ends for a, b in EDGES[dim] for ends in ((a, b), (b, a))):
        rest = [v for v in range(dim + 1) if v not in (end, middle)]
        meeting.append(between[middle, [middle, *rest]].tolist())
        own.append(between[end, [end, *rest]].tolist())
        sources = {column: size + i for i, column in enumerate([*meeting[-1], between[middle, end]])}
        parent.append([sources.get(column, column) for column in range(size)])
    return tuple(np.array(table, np.int32) for table in (meeting, own, parent))


@cache
def _parent_weights(dim: int, width: int) -> Float[np.ndarray, "codes weights weights"]:
    """The matrices that map a first child's weights to its parent's, by continuing its linear density.

    There is one for each code of a bisection, and that of code 0 changes nothing.
    """
    steps = np.tile(np.eye(width), (1 + 2 * len(EDGES[dim]), 1, 1))
    steps[1:] *= 2
    for edge, (a, b) in enumerate(EDGES[dim] if width > 1 else ()):
        steps[1 + 2 * edge, b, [a, b]] = -2, 4
    return steps
