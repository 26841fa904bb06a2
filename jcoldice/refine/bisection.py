"""Carry out a planned pass of bisections (section 4.5.2). The quadratic sheet stays exactly what it was."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jcoldice.aliases import Count
from jcoldice.loops.blocks import Block, columns, fold_blocks, gather, take
from jcoldice.mesh_arrays.elements import EDGES, halves, nodes_of
from jcoldice.mesh_arrays.sheet import NODE_FIELDS, SIMPLEX_FIELDS, Sheet, lagrangian_edges, wrapped
from jcoldice.refine.lineage import Lineage


def bisect(sheet: Sheet, lineage: Lineage, node_count: Count, simplex_count: Count) -> Sheet:
    """Append the planned nodes and simplices, until the sheet has `node_count` and `simplex_count` of them.

    The tracer of a split edge becomes a vertex. The first child takes its parent's row, and the second is appended.
    """

    def add_nodes(fields: tuple, block: Block) -> tuple:
        stencils = lineage.stencils(sheet, block.read(lineage.source))
        q, *others = fields
        _, edge = lagrangian_edges(sheet.lattice, gather(q, columns(stencils)[2::3]))
        middle = wrapped(sheet.lattice, take(q, stencils[:, 2]) + jnp.stack(edge, 1) / 2)
        values = jax.tree.map(lambda field: _at_new_nodes(take(field, stencils[:, :5])), others)
        return block.put(fields, (middle, *values))

    def add_simplices(fields: tuple, block: Block) -> tuple:
        parent, edge, tracers = block.read((lineage.parent, lineage.edge, lineage.tracers))
        element, weights, level, ancestry, own = jax.tree.map(lambda field: take(field, parent), fields)
        known = jnp.concatenate([element, tracers], axis=1)
        children = [
            (
                jnp.take_along_axis(known, jnp.asarray(child_columns(sheet.dim)[:, side])[edge], 1, mode="clip"),
                child_weights(weights, edge, side),
                level + 1,
                None if ancestry is None else with_bisection(ancestry, edge, side),
                own,
            )
            for side in (0, 1)
        ]
        return block.put(block.put(fields, children[0], parent), children[1])

    nodes, rows = (tuple(getattr(sheet, name) for name in names) for names in (NODE_FIELDS, SIMPLEX_FIELDS))
    nodes = fold_blocks(add_nodes, nodes, node_count, len(sheet.u), 256, sheet.node_count)
    rows = fold_blocks(add_simplices, rows, simplex_count, sheet.capacity, 256, sheet.simplex_count)
    fields = dict(zip(NODE_FIELDS + SIMPLEX_FIELDS, nodes + rows, strict=True))
    return sheet.replace(**fields, node_count=node_count, simplex_count=simplex_count)


def with_bisection(ancestry: UInt32[Array, "block words"], edge: Int[Array, " block"], side: int) -> Array:
    """Push one bisection onto each ancestry, as the four-bit code 1 + 2 edge + side."""
    latest = (1 + 2 * edge + side).astype(jnp.uint32)
    return ancestry << 4 | jnp.concatenate([latest[:, None], ancestry[:, :-1] >> 28], 1)


def _at_new_nodes(stencil: Array) -> Array:
    """A field's values at new tracers.

    Floats are interpolated, and integers are copied from the split edge's tracer.
    """
    return on_quadratic(stencil) if jnp.issubdtype(stencil.dtype, jnp.inexact) else stencil[:, 2]


def on_quadratic(stencil: Float[Array, "block 5 *field"]) -> Float[Array, "block *field"]:
    """The element's value at a new tracer (equation 30), from the nodes a, b, m, av and bv of `Lineage.stencils`."""
    a, b, midpoint, av, bv = (stencil[:, i] for i in range(5))
    return (av + bv) / 2 + (midpoint - (a + b) / 2) / 4


def child_weights(weights: Float[Array, "block weights"], edge: Int[Array, " block"], side: int) -> Array:
    """The weights of one child, which has half of its parent's Lagrangian volume and the same linear density."""
    if weights.shape[1] == 1:
        return weights / 2
    vertices = jnp.asarray(halves(weights.shape[1] - 1)[:, side, : weights.shape[1]], weights.dtype)
    return (vertices[edge] * weights[:, None]).sum(2) / 2


@cache
def child_columns(dim: int) -> Int[np.ndarray, "edges 2 nodes"]:
    """Where each child's nodes stand in the parent's row followed by the new tracers."""
    corners, found = np.eye(dim + 1), []
    for (a, b), children in zip(EDGES[dim], halves(dim), strict=True):
        known = np.concatenate([nodes_of(corners), (corners + (corners[a] + corners[b]) / 2) / 2])
        found.append((children[:, :, None] == known).all(3).argmax(2))
    return np.array(found, np.int32)
