"""Refinement: passes of bisections until no simplex is over the threshold."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.cosmology import Number, Scalar, as_float
from jcoldice.errors import require_choice, require_positive
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.blocks import Block, fold_blocks
from jcoldice.parallel.members import in_turn
from jcoldice.refine.bisection import bisect
from jcoldice.refine.election import Selection, hold_vote, mark_edges, over_threshold
from jcoldice.refine.lineage import Count, Lineage, list_splits, number_tracers

EDGE_RULES = ("invariant", "longest")


class Refinement(eqx.Module):
    """When and how simplices split.

    Args:
        threshold: The largest change in a Poincaré invariant that a simplex may hide: the paper's
            epsilon_I L_x L_u, where both scales are 1 in supercomoving units.
        edge: "invariant" splits the edge that lowers the invariant most, and falls back on the
            longest Lagrangian edge where one split is not enough. "longest" always takes that.
    """

    threshold: Scalar
    edge: str = eqx.field(static=True)

    def __init__(self, threshold: Number = 1e-6, edge: str = "invariant") -> None:
        require_positive("threshold", threshold)
        require_choice("edge", edge, EDGE_RULES)
        self.threshold, self.edge = as_float(threshold), edge


class _Passes(NamedTuple):
    sheet: Sheet
    flagged: Selection
    flagged_anywhere: jax.Array
    needed: Count
    lineage: Lineage | None


@jax.jit
def refine(sheet: Sheet, refinement: Refinement, lineage: Lineage | None = None) -> tuple[Sheet, Count, Lineage | None]:
    """The refined sheet, the capacity that it needs, and any `lineage` given with these passes added.

    If that is more than it has, the pass that did not fit was left out, and the sheet is valid.
    Refining it again with more room gives the mesh that enough room would have given at once.
    """
    return (_refine if sheet.partition else in_turn(_refine))(sheet, refinement, lineage)


def _refine(sheet: Sheet, refinement: Refinement, lineage: Lineage | None) -> tuple[Sheet, Count, Lineage | None]:
    def unfinished(state: _Passes) -> jax.Array:
        return state.flagged_anywhere & (state.needed <= sheet.capacity)

    def one_pass(state: _Passes) -> _Passes:
        sheet = state.sheet
        voters, elected = hold_vote(sheet, mark_edges(sheet, state.flagged, refinement.threshold, refinement.edge))
        lineage, simplices = list_splits(state.lineage or Lineage.blank(sheet), sheet, voters, elected)
        lineage, nodes = number_tracers(lineage, sheet, jnp.minimum(simplices, sheet.capacity))
        needed = sheet.room.capacity_for(nodes, simplices)
        # A device records also the passes in which it splits nothing.
        needed = sheet.team.max(jnp.maximum(needed, lineage.passes + 1))
        fits = needed <= sheet.capacity
        nodes, simplices = jnp.where(fits, nodes, sheet.node_count), jnp.where(fits, simplices, sheet.simplex_count)
        changed = _with_rows(voters, sheet.simplex_count, simplices)
        sheet = bisect(sheet, lineage, nodes, simplices).with_seam()
        record = None if state.lineage is None else lineage.after_pass(fits, nodes, simplices)
        return after(sheet, changed, needed, record)

    def after(sheet: Sheet, among: Selection | Count, needed: Count, lineage: Lineage | None) -> _Passes:
        flagged = over_threshold(sheet, refinement.threshold, among)
        if sheet.partition is not None:
            needed = jnp.where(sheet.partition.overflowed(), jnp.maximum(needed, sheet.capacity + 1), needed)
        return _Passes(sheet, flagged, sheet.team.any(flagged.length > 0), needed, lineage)

    needed = sheet.team.max(sheet.room.capacity_for(sheet.node_count, sheet.simplex_count))
    sheet, _, _, needed, lineage = jax.lax.while_loop(
        unfinished, one_pass, after(sheet, sheet.simplex_count, needed, lineage)
    )
    return sheet, needed, lineage


def _with_rows(selection: Selection, first: Count, stop: Count) -> Selection:
    count = selection.length + stop - first

    def append(rows: jax.Array, block: Block) -> jax.Array:
        return block.write(rows, (block.rows - selection.length + first).astype(rows.dtype))

    return Selection(fold_blocks(append, selection.rows, count, len(selection.rows), 1024, selection.length), count)
