"""The plan of a pass of bisections: which simplex each new row comes from, and its new tracers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Count, Flag
from jcoldice.loops.blocks import Block, Carry, fold_blocks, take
from jcoldice.mesh_arrays.elements import EDGES, node_between
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet
from jcoldice.parallel.team import Divided
from jcoldice.refine.election import Selection, next_places, pick


class Lineage(Replaceable, Divided):
    """How simplices and nodes were made. A bisection overwrites the parent's row and appends one.

    Attributes:
        parent: For each appended simplex, the row that was split.
        edge: Which of the parent's edges was split.
        tracers: The new tracers between that edge's midpoint and each of the parent's vertices.
        source: For each new node, one flat index at which `tracers` holds it.
        passes: How many passes it records.
        counts: The nodes and simplices at the start and after each of them; None for a single pass.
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
            source=jnp.zeros(len(sheet.q), jnp.int32),
        )

    def after_pass(self, done: Flag, nodes: Count, simplices: Count) -> "Lineage":
        assert self.counts is not None
        passes = self.passes + done.astype(jnp.int32)
        return self.replace(passes=passes, counts=self.counts.at[passes].set(jnp.stack([nodes, simplices])))

    def stencils(self, sheet: Sheet, entries: Int[Array, " block"]) -> Int[Array, "block 6"]:
        """For a new tracer between the midpoint m of edge ab and vertex v: nodes a, b, m, av, bv and v."""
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


def number_tracers(lineage: Lineage, sheet: Sheet, simplex_count: Count) -> tuple[Lineage, Count]:
    """Give one new node to each new edge, however many simplices share it, and count the nodes.

    All entries for one new edge know one old edge in common, and write their index onto its tracer.
    The entry that lands there leads its twins. Other new edges that met there try again.
    """
    width, nodes = sheet.dim + 1, len(sheet.q)

    def over_entries(body: Callable[[Carry, Block], Carry], carry: Carry) -> Carry:
        return fold_blocks(body, carry, simplex_count * width, sheet.capacity * width, 512, sheet.simplex_count * width)

    def identify(entries: Array) -> tuple[Array, Array]:
        """The ends of each new edge, and where its entries meet."""
        stencil = lineage.stencils(sheet, entries)
        a, b, midpoint, _, _, vertex = stencil.T
        meeting = jnp.where((vertex == a) | (vertex == b), vertex, pick(stencil, jnp.where(a < b, 3, 4)))
        return stencil[:, 2::3], jnp.where(vertex == jnp.minimum(a, b), midpoint, meeting)

    def meet(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        leaders, claims, _ = state

        def claim(claims: Array, block: Block) -> Array:
            waiting = block.live & (block.read(leaders) < 0)
            return claims.at[jnp.where(waiting, identify(block.rows)[1], nodes)].set(block.rows, mode="drop")

        def follow(state: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
            leaders, unsettled = state
            (ends, meeting), leader = identify(block.rows), block.read(leaders)
            rival = take(claims, meeting)
            leader = jnp.where((leader < 0) & (identify(rival)[0] == ends).all(1), rival, leader)
            leaders = block.put(leaders, leader)
            return leaders, unsettled | (block.live & (block.read(leaders) < 0)).any()

        claims = over_entries(claim, claims)
        leaders, unsettled = over_entries(follow, (leaders, jnp.bool_(False)))
        return leaders, claims, unsettled

    start = jnp.full(sheet.capacity * width, -1, jnp.int32), jnp.zeros(nodes, jnp.int32), jnp.bool_(True)
    leaders = jax.lax.while_loop(lambda state: state[2], meet, start)[0]

    def number_leaders(state: tuple[Array, Array, Count], block: Block) -> tuple[Array, Array, Count]:
        tracers, source, count = state
        places, count = next_places(block.live & (block.read(leaders) == block.rows), count, nodes)
        return block.write(tracers, places), source.at[places].set(block.rows, mode="drop"), count

    numbers, source, count = over_entries(number_leaders, (lineage.tracers.ravel(), lineage.source, sheet.node_count))
    numbers = over_entries(
        lambda numbers, block: block.put(numbers, take(numbers, block.read(leaders).clip(0))), numbers
    )
    return lineage.replace(tracers=numbers.reshape(-1, width), source=source), count
