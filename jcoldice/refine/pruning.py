"""Making the mesh smaller: coarsening, release to particles, and freeing the slots of both."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Flag
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.compaction import compacted
from jcoldice.mesh_arrays.fields import appended
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import Divided
from jcoldice.refine.coarsening import coarsen
from jcoldice.refine.options import Refinement
from jcoldice.refine.release import Cells, particles_from, worst_cells


class Pruning(Divided):
    """The choices of one pruning: the vertices that were removed, and the rows that were released."""

    removed: Bool[Array, " nodes"] | None
    released: Bool[Array, " simplices"] | None


def prune(
    sheet: Sheet, refinement: Refinement, due: Flag, replay: Pruning | None = None
) -> tuple[Sheet, Int[Array, ""], Pruning]:
    """The sheet, the capacity that it needs, and the choices. If that is more than it has, it is left as it was."""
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
    pruned = compacted(pruned, kept, len(sheet.q), sheet.capacity)
    unlisted = jnp.maximum(rows - sheet.capacity, 0)
    needed = sheet.devices.max(sheet.room.capacity_for(pruned.node_count + unlisted, pruned.simplex_count + unlisted))
    fits = due & (needed <= sheet.capacity)
    return choose(fits, pruned, sheet), needed, Pruning(removed, released)
