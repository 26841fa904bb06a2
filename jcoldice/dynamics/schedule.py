"""The choices that a run made: where its steps ended, which edges it split, and where its patches were."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.dynamics.state import State
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.options import Refinement
from jcoldice.refine.pruning import Pruning
from jcoldice.refine.replay import redo_passes
from jcoldice.status import Status


class Schedule(Replaceable):
    """The steps and splits of one run, for `evolve` to replay.

    Attributes:
        steps: How many steps the run took.
        times: The time at the start and after each step.
        passes: How many passes of refinement it had made by then.
        lineage: What those passes split; None without refinement.
        status: How the run ended, which is also how its replay ends.
        early: Whether it paused before its end. A run that is pruned has one segment up to each pause,
            and all of these arrays then have one more axis for the segments.
        pruning: What was coarsened and released at the pause.
        patches: The patches of a zoom, at the start and in each step.
    """

    steps: Count
    times: Float[Array, " entries"]
    passes: Int[Array, " entries"]
    lineage: Lineage | None
    status: Int[Array, ""]
    early: Flag
    pruning: Pruning | None = None
    patches: Patches | None = None

    @classmethod
    def blank(cls, sheet: Sheet, rule: Refinement | None, max_steps: int, prunes: bool) -> "Schedule":
        lineage = None if rule is None else Lineage.blank(sheet, recording=True)
        times = jnp.full(max_steps + 1, sheet.time)
        patches = jax.tree.map(lambda x: jnp.broadcast_to(x, (max_steps + 1, *x.shape)), sheet.patches)
        passes, status = jnp.zeros(max_steps + 1, jnp.int32), jnp.int32(Status.OK)
        pruning = Pruning.blank(sheet, rule) if rule and prunes else None
        return cls(jnp.int32(0), times, passes, lineage, status, jnp.bool_(False), pruning, patches)

    def suits(self, sheet: Sheet, rule: Refinement | None, times: tuple[int, ...]) -> bool:
        """Say whether the arrays have the shapes that a run of this sheet, with these output times, would record."""
        lineage, prunes, rows = self.lineage, self.pruning is not None, (sheet.q.shape[-2], sheet.capacity)
        return bool(
            self.steps.shape[: self.steps.ndim - prunes] == times
            and prunes == (rule is not None and rule.prunes)
            and (self.patches and self.patches.layout) == (sheet.patches and sheet.patches.layout)
            and (lineage is None or (lineage.source.shape[-1], lineage.parent.shape[-1]) == rows)
        )

    def status_of_replay(self, first: Sheet, status: Count) -> Count:
        """A replay fails if it began from another mesh, if one of its steps failed, or if the recorded run did."""
        status = jnp.where(status == Status.OK.value, self.status, status)
        if self.lineage is None or self.lineage.counts is None:
            return status
        differs = (self.lineage.counts[0] != jnp.stack([first.node_count, first.simplex_count])).any()
        return jnp.where(first.devices.any(differs), Status.WRONG_SCHEDULE.value, status)

    def noting(self, state: State, steps: Count, lineage: Lineage | None) -> "Schedule":
        passes = self.passes if lineage is None else self.passes.at[steps].set(lineage.passes)
        kept, now = (self.times, self.patches), (state.sheet.time, state.sheet.patches)
        times, patches = jax.tree.map(lambda entries, value: entries.at[steps].set(value), kept, now)
        return Schedule(steps, times, passes, lineage, state.status, self.early, self.pruning, patches)

    def patches_of(self, step: Count | int) -> Patches | None:
        """Return the patches that this step left. Steps count from 1."""
        return jax.tree.map(lambda x: x[jnp.clip(step, 0, self.steps)], self.patches)

    def time_after(self, steps: Count, start: Scalar, until: Scalar) -> Scalar:
        """Return the time after so many steps, stretched evenly to suit a run from `start` to `until`."""
        steps = jnp.minimum(steps, self.steps)
        first, now, last = self.times[0], self.times[steps], self.times[self.steps]
        until = jnp.where((self.status == Status.OK.value) & ~self.early, until, last)
        share = (now - first) / jnp.where(last != first, last - first, 1)
        stretched = now + (1 - share) * (start - first) + share * (until - last)
        return jnp.where(steps == 0, start, jnp.where(steps == self.steps, until, stretched))

    def passes_after(self, steps: Count | int) -> Count:
        """Count the passes made by the end of a step. Step 0 refines the initial sheet, and step -1 is before that."""
        return jnp.where(steps < 0, 0, self.passes[jnp.clip(steps, 0, self.steps)])

    def redo(self, sheet: Sheet, before: Count | int, after: Count | int) -> Sheet:
        """Make again the splits that were made between these numbers of steps."""
        return redo_passes(sheet, self.lineage, self.passes_after(before), self.passes_after(after))
