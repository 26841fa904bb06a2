"""The plan of a pass of bisections, which says where each new simplex comes from and numbers the new tracers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Count, Flag
from jcoldice.loops.blocks import Block, Carry, fold_blocks, running_count, take
from jcoldice.mesh_arrays.elements import EDGES, node_between
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet
from jcoldice.parallel.devices import Divided
from jcoldice.refine.election import Selection, next_places, pick


class Lineage(Replaceable, Divided):
    """A record of how simplices and nodes were made. A bisection overwrites the parent's row and appends one.

    Attributes:
        parent: The row that was split to make each appended simplex.
        edge: Which of the parent's edges was split.
        tracers: The new tracers between that edge's midpoint and each of the parent's vertices.
        source: One flat index at which `tracers` holds each new node.
        passes: The number of passes that are recorded.
        counts: The numbers of nodes and simplices at the start and after each pass, or None for a single pass.
    """

    parent: Int[Array, " simplices"]
    edge: Int[Array, " simplices"]
    tracers: Int[Array, "simplices vertices"]
    source: Int[Array, " nodes"]
    passes: Count
    counts: Int[Array, "passes 2"] | None

    @classmethod
    def blank(cls, sheet: Sheet, recording: bool = False) -> "Lineage":
        start = jnp.stack([sheet.node_count, sheet.simplex_count])
        return cls(
            passes=jnp.int32(0),
            counts=jnp.zeros((sheet.capacity + 1, 2), jnp.int32).at[0].set(start) if recording else None,
            parent=jnp.zeros(sheet.capacity, jnp.int32),
            edge=jnp.zeros(sheet.capacity, jnp.int8),
            tracers=jnp.zeros((sheet.capacity, sheet.dim + 1), jnp.int32),
            source=jnp.zeros(len(sheet.u), jnp.int32),
        )

    def after_pass(self, done: Flag, nodes: Count, simplices: Count) -> "Lineage":
        """Record the numbers of nodes and simplices after a pass, and count the pass if it was `done`."""
        assert self.counts is not None
        passes = self.passes + done.astype(jnp.int32)
        return self.replace(passes=passes, counts=self.counts.at[passes].set(jnp.stack([nodes, simplices])))

    def stencils(self, sheet: Sheet, entries: Int[Array, " block"]) -> Int[Array, "block 6"]:
        """The nodes a, b, m, av, bv and v of the new tracers at these flat indices into `tracers`.

        A new tracer lies between a vertex v and the midpoint m of the split edge ab. The nodes av and bv are the
        tracers of the edges from a and from b to v.
        """
        child, vertex = jnp.divmod(entries, sheet.dim + 1)
        columns = jnp.asarray(_stencil_columns(sheet.dim))[take(self.edge, child), vertex]
        return sheet.simplices.at[take(self.parent, child)[:, None], columns].get(mode="promise_in_bounds")


def _stencil_columns(dim: int) -> Int[np.ndarray, "edges vertices 6"]:
    between = node_between(dim)
    return np.array(
        [[(a, b, between[a, b], between[a, v], between[b, v], v) for v in range(dim + 1)] for a, b in EDGES[dim]],
        np.int32,
    )


def list_splits(
    lineage: Lineage, sheet: Sheet, voters: Selection, elected: Bool[Array, " nodes"]
) -> tuple[Lineage, Count]:
    """Give a new row to each simplex with an elected edge. The count returned may pass the capacity."""

    def visit(state: tuple[Lineage, Count], block: Block) -> tuple[Lineage, Count]:
        lineage, count = state
        rows = block.read(voters.rows)
        splits = take(elected, take(sheet.simplices, rows)[:, sheet.dim + 1 :])
        places, count = next_places(block.live & splits.any(1), count, sheet.capacity)
        edge = lineage.edge.at[places].set(splits.argmax(1).astype(jnp.int8), mode="drop")
        return lineage.replace(parent=lineage.parent.at[places].set(rows, mode="drop"), edge=edge), count

    return fold_blocks(visit, (lineage, sheet.simplex_count), voters.length, sheet.capacity, 256)


class _Round(NamedTuple):
    leaders: Int[Array, " entries"]  # An entry that has no leader yet holds -1.
    nodes: Count  # This counts the old nodes, and one more for each leader.
    unsettled: Flag


def number_tracers(lineage: Lineage, sheet: Sheet, simplex_count: Count) -> tuple[Lineage, Count]:
    """Give one new node to each new edge, however many simplices share it, and count the nodes.

    Each simplex around a new edge has an entry for it in `Lineage.tracers`. All these entries know one old edge in
    common, and claim its tracer. The highest entry to claim it becomes the leader of those for the same new edge, and
    other new edges that met there try again. The entries are visited from the highest down, so a block needs nothing
    from those still to come.
    """
    width, nodes = sheet.dim + 1, len(sheet.u)

    def downwards(body: Callable[[Carry, Block], Carry], carry: Carry) -> Carry:
        def visit(carry: Carry, block: Block) -> Carry:
            return body(carry, block._replace(picked=block.where(simplex_count * width - 1 - block.rows)))

        return fold_blocks(visit, carry, (simplex_count - sheet.simplex_count) * width, sheet.capacity * width, 512)

    def identify(entries: Array) -> tuple[Array, Array]:
        """The two ends of each new edge, and the old node at which its entries meet."""
        stencil = lineage.stencils(sheet, entries)
        a, b, midpoint, _, _, vertex = stencil.T
        meeting = jnp.where((vertex == a) | (vertex == b), vertex, pick(stencil, jnp.where(a < b, 3, 4)))
        return stencil[:, 2::3], jnp.where(vertex == jnp.minimum(a, b), midpoint, meeting)

    def follow(state: tuple[_Round, Array], block: Block) -> tuple[_Round, Array]:
        (leaders, count, unsettled), claims = state
        ends, meeting = identify(block.rows)
        waiting = block.live & (block.read(leaders) < 0)
        claims = claims.at[jnp.where(waiting, meeting, nodes)].max(block.rows, mode="drop")
        rival = take(claims, meeting)
        leaders = block._replace(live=waiting & (identify(rival)[0] == ends).all(1)).put(leaders, rival)
        leader = block.read(leaders)
        count += (block.live & (leader == block.rows)).sum(dtype=count.dtype)
        return _Round(leaders, count, unsettled | (block.live & (leader < 0)).any()), claims

    def meet(last: _Round) -> _Round:
        fresh = _Round(last.leaders, sheet.node_count, jnp.bool_(False))
        return downwards(follow, (fresh, jnp.zeros(nodes, jnp.int32)))[0]

    start = _Round(jnp.full(sheet.capacity * width, -1, jnp.int32), sheet.node_count, jnp.bool_(True))
    leaders, count, _ = jax.lax.while_loop(lambda last: last.unsettled, meet, start)

    def number(state: tuple[Array, Array, Count], block: Block) -> tuple[Array, Array, Count]:
        tracers, source, given = state
        leader = block.where(block.read(leaders))
        leads = block.live & (leader == block.rows)
        ranks = running_count(leads, given)
        places = jnp.where(leads, count - ranks, nodes)
        tracers = block.put(tracers, places)
        return block.put(tracers, take(tracers, leader)), source.at[places].set(block.rows, mode="drop"), ranks[-1]

    numbers, source, _ = downwards(number, (lineage.tracers.ravel(), lineage.source, jnp.int32(0)))
    return lineage.replace(tracers=numbers.reshape(-1, width), source=source), count
