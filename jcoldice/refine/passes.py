"""Refinement: passes of bisections until no simplex is over the threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jcoldice.aliases import Count, Flag
from jcoldice.loops.blocks import Block, fold_blocks
from jcoldice.loops.forms import by_platform
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.bisection import bisect
from jcoldice.refine.budget import affordable
from jcoldice.refine.election import Selection, hold_vote, mark_edges, over_threshold
from jcoldice.refine.lineage import Lineage, list_splits, number_tracers
from jcoldice.refine.options import Refinement


class Demand(NamedTuple):
    """The simplices over the threshold, whether any device has some, and the capacity that the sheet needs."""

    flagged: Selection
    anywhere: Flag
    needed: Count


class _Passes(NamedTuple):
    sheet: Sheet
    demand: Demand
    lineage: Lineage | None


@jax.jit
def refine(
    sheet: Sheet, refinement: Refinement | None, lineage: Lineage | None = None, demand: Demand | None = None
) -> tuple[Sheet, Count, Lineage | None]:
    """The refined sheet, the capacity that it needs, and any `lineage` given with these passes added.

    If that is more than it has, the pass that did not fit was left out, and the sheet is valid.
    Refining it again with more room gives the mesh that enough room would have given at once.
    """
    if refinement is None:
        return sheet, jnp.int32(0), lineage
    return by_platform(_refine, in_turn=sheet.partition is None)(sheet, refinement, lineage, demand)


def demand_of(sheet: Sheet, refinement: Refinement) -> Demand:
    needed = sheet.devices.max(sheet.room.capacity_for(sheet.node_count, sheet.simplex_count))
    return _demand(sheet, refinement, sheet.span, needed)


def _demand(sheet: Sheet, refinement: Refinement, among: Selection | Int[Array, "*ends"], needed: Count) -> Demand:
    flagged = over_threshold(sheet, refinement, among)
    if sheet.partition is not None:
        needed = jnp.where(sheet.partition.overflowed(), jnp.maximum(needed, sheet.capacity + 1), needed)
    return Demand(flagged, sheet.devices.any(flagged.length > 0), needed)


def _refine(
    sheet: Sheet, refinement: Refinement, lineage: Lineage | None, demand: Demand | None
) -> tuple[Sheet, Count, Lineage | None]:
    def unfinished(state: _Passes) -> jax.Array:
        return state.demand.anywhere & (state.demand.needed <= sheet.capacity)

    def one_pass(state: _Passes) -> _Passes:
        sheet = state.sheet
        voters, elected = hold_vote(sheet, mark_edges(sheet, state.demand.flagged, refinement))
        spent = jnp.bool_(False)
        if refinement.budget is not None:
            elected, spent = affordable(sheet, voters, elected, refinement.budget)
        lineage, simplices = list_splits(state.lineage or Lineage.blank(sheet), sheet, voters, elected)
        lineage, nodes = number_tracers(lineage, sheet, jnp.minimum(simplices, sheet.capacity))
        needed = sheet.room.capacity_for(nodes, simplices)
        # A device records also the passes in which it splits nothing.
        needed = sheet.devices.max(jnp.maximum(needed, lineage.passes + 1))
        fits = needed <= sheet.capacity
        nodes, simplices = jnp.where(fits, nodes, sheet.node_count), jnp.where(fits, simplices, sheet.simplex_count)
        changed = _with_rows(voters, sheet.simplex_count, simplices)
        sheet = bisect(sheet, lineage, nodes, simplices).with_seam()
        record = None if state.lineage is None else lineage.after_pass(fits, nodes, simplices)
        demand = _demand(sheet, refinement, changed, needed)
        return _Passes(sheet, demand._replace(anywhere=demand.anywhere & ~spent), record)

    start = _Passes(sheet, demand or demand_of(sheet, refinement), lineage)
    sheet, demand, lineage = jax.lax.while_loop(unfinished, one_pass, start)
    return sheet, demand.needed, lineage


def _with_rows(selection: Selection, first: Count, stop: Count) -> Selection:
    count = selection.length + stop - first

    def append(rows: jax.Array, block: Block) -> jax.Array:
        return block.write(rows, (block.rows - selection.length + first).astype(rows.dtype))

    return Selection(fold_blocks(append, selection.rows, count, len(selection.rows), 1024, selection.length), count)
