"""Choose edges that can split together, with no two of them in one simplex (section 2.3 and appendix B).

An edge is known by its tracer's index. Each simplex over the threshold marks an edge. Each simplex with marked edges
votes for the longest in Lagrangian space, and an edge splits if all its simplices vote for it. The longest of all
always does. If edges were ranked by their violation instead, a long edge could wait for ever while shorter ones around
it were split and made anew.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Rows
from jcoldice.loops.blocks import Block, columns, fold_blocks, gather, running_count, take, when
from jcoldice.loops.forms import on_accelerator
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.sheet import Sheet, lagrangian_edges
from jcoldice.refine.criterion import best_edge, tie_breakers
from jcoldice.refine.options import Refinement


class Selection(NamedTuple):
    """A list of simplices, whose rows are the first `length` entries of `rows`."""

    rows: Int[Array, " capacity"]
    length: Int[Array, ""]


def select(
    test: Callable[[Int[Array, "block nodes"], Rows], Bool[Array, " block"]],
    sheet: Sheet,
    among: Selection | Int[Array, "*ends"],
    size: int,
) -> Selection:
    """The simplices whose nodes and rows pass the test. `among` is a selection, or the span of the rows to search."""

    def visit(found: Selection, block: Block) -> Selection:
        rows = block.read(among.rows) if isinstance(among, Selection) else block.rows
        elements = take(sheet.simplices, rows) if isinstance(among, Selection) else block.read(sheet.simplices)
        passed = block.live & test(elements, rows)
        if on_accelerator():  # Asking whether any passed would wait for the host.
            return append(found, rows, passed)
        return when(passed.any(), lambda found: append(found, rows, passed), found)

    def append(found: Selection, rows: Rows, passed: Bool[Array, " block"]) -> Selection:
        places, count = next_places(passed, found.length, sheet.capacity)
        return Selection(found.rows.at[places].set(rows, mode="drop"), count)

    nothing = Selection(jnp.zeros(sheet.capacity, jnp.int32), jnp.int32(0))
    return fold_blocks(visit, nothing, among.length if isinstance(among, Selection) else among, sheet.capacity, size)


def next_places(wanted: Bool[Array, " block"], first: Int[Array, ""], nowhere: int) -> tuple[Rows, Int[Array, ""]]:
    """Consecutive places from `first` for the wanted lanes, and the first place left after them."""
    taken = running_count(wanted, first)
    return jnp.where(wanted, taken - 1, nowhere), taken[-1]


def over_threshold(sheet: Sheet, refinement: Refinement, among: Selection | Int[Array, "*ends"]) -> Selection:
    """The simplices of `among` that the refinement criterion wants to split."""

    def asks(elements: Array, rows: Rows) -> Bool[Array, " block"]:
        wanted = refinement.wants_split(sheet, elements, rows)
        if refinement.max_level is None or not refinement.release:
            return wanted
        # A simplex past the maximum level does not split, since its cell is about to be released.
        return wanted & (take(sheet.level, rows) <= refinement.max_level)

    return select(asks, sheet, among, 1024)


def mark_edges(sheet: Sheet, flagged: Selection, refinement: Refinement) -> Int[Array, " nodes"]:
    """The rank of each edge by its Lagrangian length, or zero if no simplex asks to split it.

    The edges of a simplex at the maximum level get zero too, unless such cells are released.
    """

    def forbid(marks: Array, block: Block) -> Array:
        deepest = block.live & (block.read(sheet.level) >= refinement.max_level)
        return marks.at[jnp.where(deepest[:, None], block.read(sheet.simplices), len(marks))].set(0, mode="drop")

    def visit(marks: Array, block: Block) -> Array:
        elements = take(sheet.simplices, block.read(flagged.rows))
        edge = refinement.edge_to_split(sheet, elements, block.read(flagged.rows))
        ends = [pick(elements, jnp.asarray(end)[edge]) for end in zip(*EDGES[sheet.dim], strict=True)]
        squared = sum(side**2 for side in lagrangian_edges(sheet.lattice, gather(sheet.q, ends))[1])
        # Ranks are 9% apart in length, and are offset so that no edge of a bisected lattice lies between two of them.
        rank = jnp.clip(1000.37 + 4 * jnp.log2(squared / max(sheet.lattice.spacing) ** 2), 1, 2000)
        return marks.at[pick(elements, sheet.dim + 1 + edge)].max(block.where(rank).astype(jnp.int16))

    marks = fold_blocks(visit, jnp.zeros(len(sheet.u), jnp.int16), flagged.length, sheet.capacity, 64)
    marks = sheet.over_copies(marks, "max")
    if refinement.max_level is None or refinement.release:
        return marks
    return sheet.over_copies(fold_blocks(forbid, marks, sheet.span, sheet.capacity, 1024), "min")


def hold_vote(sheet: Sheet, marks: Int[Array, " nodes"]) -> tuple[Selection, Bool[Array, " nodes"]]:
    """The simplices that have a marked edge, and the edges that they agree to split."""
    first = sheet.dim + 1
    voters = select(
        lambda elements, _: reduce(jnp.bitwise_or, gather(marks, columns(elements)[first:])) > 0,
        sheet,
        sheet.span,
        2048,
    )

    def visit(elected: Array, block: Block) -> Array:
        tracers = take(sheet.simplices, block.read(voters.rows))[:, first:]
        vote = best_edge(take(marks, tracers), *tie_breakers(sheet.lattice, take(sheet.q, tracers)), tracers)
        vetoed = block.where(tracers != pick(tracers, vote)[:, None], False)
        return elected.at[jnp.where(vetoed, tracers, len(elected))].set(False, mode="drop")

    return voters, sheet.over_copies(fold_blocks(visit, marks > 0, voters.length, sheet.capacity, 256), "min")


def pick(table: Array, columns: Int[Array, " block"]) -> Array:
    """One entry from each row of the table, at that row's own column."""
    return jnp.take_along_axis(table, columns[:, None], 1, mode="clip")[:, 0]
