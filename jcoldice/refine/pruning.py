"""Make the mesh smaller: coarsen it, release cells as particles, and free the rows that both leave empty."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Count, Flag
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.compaction import compacted
from jcoldice.mesh_arrays.fields import appended
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.devices import Divided, Each
from jcoldice.refine.coarsening import ANCESTRY_WORDS, coarsen
from jcoldice.refine.options import Refinement
from jcoldice.refine.release import Cells, particles_from, worst_cells


class Pruning(Divided):
    """The choices of one pruning: the vertices that were removed, and the rows that were released."""

    removed: Bool[Array, " nodes"] | None
    released: Bool[Array, " simplices"] | None

    @classmethod
    def blank(cls, sheet: Sheet, refinement: Refinement) -> "Pruning":
        removed = None if refinement.coarsen is None else jnp.zeros(len(sheet.u), bool)
        return cls(removed, jnp.zeros(sheet.capacity, bool) if refinement.release else None)


def prune(
    sheet: Sheet, refinement: Refinement, due: Flag, replay: Pruning | None = None
) -> tuple[Sheet, Int[Array, ""], Pruning]:
    """The pruned sheet, the capacity that it needs, and the choices that were made.

    The sheet is left as it was if no pruning is `due`, or if the result would not fit. `replay` repeats the choices of
    an earlier call.
    """
    pruned, kept, removed, released, rows = sheet, sheet.simplex_mask, None, None, jnp.int32(0)
    if refinement.coarsen is not None:
        pruned, kept, removed = coarsen(sheet, refinement, due, replay.removed if replay else None)
    if refinement.release:
        fixed, rule = jax.lax.stop_gradient((pruned, refinement))
        cells, side = Cells.of(fixed, kept), refinement.particles_a_side(sheet.dim)
        released = due & worst_cells(fixed, cells, rule) if replay is None else replay.released
        assert released is not None
        particles, count = particles_from(pruned, cells, released, side)
        rows = jnp.minimum(count, 2**29 // side**sheet.dim) * side**sheet.dim
        kept = jnp.concatenate([kept & ~released, jnp.arange(sheet.capacity, dtype=jnp.int32) < rows])
        pruned = appended(pruned, particles)
    pruned = compacted(pruned, kept, len(sheet.u), sheet.capacity)
    unlisted = jnp.maximum(rows - sheet.capacity, 0)
    needed = sheet.devices.max(sheet.room.capacity_for(pruned.node_count + unlisted, pruned.simplex_count + unlisted))
    fits = due & (needed <= sheet.capacity)
    return choose(fits, pruned, sheet), needed, Pruning(removed, released)


def pruning_is_due(sheet: Sheet, refinement: Refinement, step: Count) -> Flag:
    """Say whether the sheet is to be pruned after this step. Step 0 stands for none, and brings no coarsening."""
    due = jnp.bool_(False)
    if refinement.coarsen is not None:
        due |= (step > 0) & (step % refinement.coarsen_every == 0)
    if refinement.budget is not None and sheet.particle_count is not None:
        due |= sheet.devices.sum((sheet.simplex_count - sheet.particle_count).astype(sheet.u.dtype)) > refinement.budget
    if refinement.release and refinement.max_level is not None:
        due |= sheet.devices.any(sheet.level.max() > refinement.max_level)
    return due


def prunable(sheet: Sheet, refinement: Refinement) -> Sheet:
    """Give the sheet any arrays that it lacks for coarsening and for release."""
    wanted = (
        refinement.coarsen is not None and sheet.ancestry is None,
        refinement.release and sheet.particle_count is None,
    )
    return sheet.replace(**_blank_arrays(sheet, *wanted).value) if any(wanted) else sheet


@eqx.filter_jit
@on_each_device
def _blank_arrays(sheet: Sheet, ancestry: bool, particles: bool) -> Each:
    arrays = {"ancestry": jnp.zeros((sheet.capacity, ANCESTRY_WORDS), jnp.uint32)} if ancestry else {}
    return Each(arrays | ({"particle_count": jnp.int32(0)} if particles else {}))
