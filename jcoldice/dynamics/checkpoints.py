"""A few copies of the nodes from the way forward, which keep the way back from drifting."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Count, Scalar, Vectors
from jcoldice.loops.blocks import when
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet


class Checkpoints(Replaceable):
    """Slot i holds the first state past (i + 1) / (slots + 1) of the run's time; until then its `steps` is -1."""

    steps: Int[Array, " slots"]
    displacement: Float[Array, "slots nodes dim"]
    u: Float[Array, "slots nodes dim"]

    @classmethod
    def blank(cls, sheet: Sheet, slots: int) -> "Checkpoints":
        empty = jnp.zeros((slots, *sheet.u.shape), sheet.u.dtype)
        return cls(jnp.full(slots, -1, jnp.int32), empty, empty)

    def noting(self, sheet: Sheet, steps: Count, share: Scalar) -> "Checkpoints":
        """Keep a copy of the nodes, if the slot for this share of the run's time is still empty."""
        slots = len(self.steps)
        slot = jnp.floor(share * (slots + 1)).astype(jnp.int32) - 1
        due = (slot >= 0) & (slot < slots) & (self.steps[slot] < 0)

        def write(old: Checkpoints) -> Checkpoints:
            where = jnp.where(due, slot, slots)
            pairs = (old.steps, steps), (old.displacement, sheet.displacement), (old.u, sheet.u)
            return Checkpoints(*(array.at[where].set(value, mode="drop") for array, value in pairs))

        return when(due, write, self)

    def correct(self, sheet: Sheet, steps: Count, drift: Scalar) -> tuple[Sheet, Scalar]:
        """Reset the sheet to its copy after so many steps, if there is one, and update the largest drift so far."""
        kept, slot = (self.steps == steps).any(), jnp.argmax(self.steps == steps)

        def read(both: tuple[Sheet, Scalar]) -> tuple[Sheet, Scalar]:
            sheet, drift = both
            displacement = jnp.where(kept, self.displacement[slot], sheet.displacement)
            drift = jnp.maximum(drift, drift_between(sheet, displacement))
            return sheet.replace(displacement=displacement, u=jnp.where(kept, self.u[slot], sheet.u)), drift

        return when(kept, read, (sheet, drift))


def drift_between(sheet: Sheet, displacement: Vectors) -> Scalar:
    """Return the largest distance of a live node from these displacements, in lattice cells."""
    miss = jnp.where(sheet.node_mask[:, None], jnp.abs(sheet.displacement - displacement), 0)
    return miss.max() / min(sheet.lattice.spacing)
