"""Keep a pass of refinement within a budget of simplices. The paper has no budget."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.aliases import Flag, Mask, Scalar
from jcoldice.loops.blocks import take, when
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.criterion import tie_breakers
from jcoldice.refine.election import Selection

#: A step refines before it releases, so the mesh may briefly hold up to this many times its budget.
OVERSHOOT = 1.25


def affordable(sheet: Sheet, voters: Selection, elected: Mask, budget: Scalar) -> tuple[Mask, Flag]:
    """The elected edges that the budget has room for, and whether any must wait.

    A hash of its position gives each edge a priority, and a binary search finds the cut-off that fills the room.
    """

    def total(count: Array) -> Scalar:
        return sheet.devices.sum(count.astype(budget.dtype))

    room = OVERSHOOT * budget - total(
        sheet.simplex_count - (0 if sheet.particle_count is None else sheet.particle_count)
    )

    def draw(_: tuple) -> tuple[Mask, Flag]:
        priority = jnp.where(elected, (tie_breakers(sheet.lattice, sheet.q)[1] >> 2).astype(jnp.int32), 2**31 - 1)
        own = jnp.where(sheet.simplex_mask, take(priority, sheet.simplices[:, sheet.dim + 1 :]).min(1), 2**31 - 1)

        def raise_bar(bit: Array, bar: Array) -> Array:
            higher = bar | 2**30 >> bit
            return jnp.where(total((own < higher).sum(dtype=jnp.int32)) <= room, higher, bar)

        bar = jax.lax.fori_loop(jnp.int32(0), jnp.int32(31), raise_bar, jnp.int32(0))
        return priority < bar, bar < 2**30

    return when(total(voters.length) > room, draw, (elected, jnp.bool_(False)))
