"""Redo and undo recorded passes of refinement. Once the splits are fixed, refinement is a linear map."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Count, Vectors
from jcoldice.loops.blocks import Block, add_at, fold_blocks, take
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.bisection import bisect, child_columns, child_weights, on_quadratic
from jcoldice.refine.lineage import Lineage


class Cotangent(NamedTuple):
    displacement: Vectors
    u: Vectors
    weights: Float[Array, "simplices weights"] | None


def redo_passes(sheet: Sheet, lineage: Lineage | None, done: Count, wanted: Count) -> Sheet:
    """Bring a sheet that has had `done` of the recorded passes to the state after `wanted` of them."""
    if lineage is None or (counts := lineage.counts) is None:
        return sheet

    def redo(index: Count, sheet: Sheet) -> Sheet:
        return bisect(sheet, lineage, *counts[jnp.minimum(done + index + 1, wanted)])

    return jax.lax.fori_loop(jnp.int32(0), unvmap_max(wanted - done), redo, sheet).with_seam()


def undo_passes(
    sheet: Sheet, cotangent: Cotangent, lineage: Lineage | None, done: Count, wanted: Count
) -> tuple[Sheet, Cotangent]:
    """Take a sheet back from `done` of the recorded passes to `wanted`.

    The cotangent of each node and simplex that goes is handed to those that it came from.
    """
    if lineage is None or (counts := lineage.counts) is None:
        return sheet, cotangent

    def undo(index: Count, both: tuple[Sheet, Cotangent]) -> tuple[Sheet, Cotangent]:
        nodes, simplices = counts[jnp.maximum(done - index - 1, wanted)]
        return _without_nodes(*_merged(*both, lineage, simplices), lineage, nodes)

    return jax.lax.fori_loop(jnp.int32(0), unvmap_max(done - wanted), undo, (sheet, cotangent))


def _merged(sheet: Sheet, cotangent: Cotangent, lineage: Lineage, count: Count) -> tuple[Sheet, Cotangent]:
    """Merge each simplex from row `count` on with its sibling, which gives back their parent."""

    def merge(fields: tuple, block: Block) -> tuple:
        parent, edge = block.read((lineage.parent, lineage.edge))
        first, second = jax.tree.map(lambda field: take(field, parent), fields), block.read(fields)
        both = jnp.concatenate([first[0], second[0]], axis=1)
        element = jnp.take_along_axis(both, jnp.asarray(_parent_columns(sheet.dim))[edge], 1, mode="clip")
        # The first child lacks only the weight at the edge's second end.
        lost = jnp.arange(sheet.weights.shape[1])[None] == jnp.asarray(EDGES[sheet.dim])[edge, 1:]
        weights, pulled = 2 * jnp.where(lost, second[1], first[1]), None
        if cotangent.weights is not None:
            split = jax.linear_transpose(lambda w: [child_weights(w, edge, side) for side in (0, 1)], weights)
            (pulled,) = split([first[3], second[3]])
        fields = block.put(fields, (element, weights, first[2] - 1, pulled), parent)
        return block.put(fields, jax.tree.map(jnp.zeros_like, second))

    fields = sheet.simplices, sheet.weights, sheet.level, cotangent.weights
    simplices, weights, level, pulled = fold_blocks(merge, fields, sheet.simplex_count, sheet.capacity, 256, count)
    sheet = sheet.replace(simplices=simplices, weights=weights, level=level, simplex_count=count)
    return sheet, cotangent._replace(weights=pulled)


def _without_nodes(sheet: Sheet, cotangent: Cotangent, lineage: Lineage, count: Count) -> tuple[Sheet, Cotangent]:
    """Drop the nodes from row `count` on, and add their cotangents to the nodes that they were interpolated from."""

    def hand_back(fields: tuple, block: Block) -> tuple:
        stencils = lineage.stencils(sheet, block.read(lineage.source))[:, :5]
        # The node itself is the sixth place, and loses what the other five gain.
        places = jnp.concatenate([stencils, block.rows[:, None]], axis=1)
        shares = np.append(on_quadratic(np.eye(5)[None])[0], -1).astype(sheet.u.dtype)[None, :, None]  # type: ignore[arg-type]
        return tuple(add_at(field, places, block.where(block.read(field))[:, None] * shares) for field in fields)

    displacement, u = fold_blocks(hand_back, tuple(cotangent[:2]), sheet.node_count, len(sheet.u), 256, count)
    return sheet.replace(node_count=count), Cotangent(displacement, u, cotangent.weights)


@cache
def _parent_columns(dim: int) -> Int[np.ndarray, "edges nodes"]:
    """Where each of the parent's nodes stands in the rows of its two children, when these are laid side by side."""
    children = child_columns(dim)
    both, nodes = children.reshape(len(children), -1), np.arange(children.shape[2])
    return (both[:, None] == nodes[:, None]).argmax(2).astype(np.int32)
