"""The choices that a run made: where its steps ended, which edges it split, and where its patches were."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, Status
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.pruning import Pruning
from jcoldice.refine.replay import redo_passes


class Schedule(Replaceable):
    """The steps and splits of one run, for `evolve` to replay.

    Attributes:
        steps: How many steps the run took.
        times: Its time at the start and after each step.
        passes: How many passes of refinement it had made by then.
        lineage: What they split; None without refinement.
        status: How the run ended, which is also how its replay ends.
        early: Whether it paused before its end. A run that is pruned has one leg up to each pause, and
            all of these arrays then have one more axis for the legs.
        pruning: What was coarsened and released at the pause.
        patches: Those of a zoom, at the start and in each step.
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
    def blank(cls, sheet: Sheet, solver: Solver, max_steps: int) -> "Schedule":
        lineage = None if solver.refinement is None else Lineage.blank(sheet, recording=True)
        times = jnp.full(max_steps + 1, sheet.time)
        patches = jax.tree.map(lambda x: jnp.broadcast_to(x, (max_steps + 1, *x.shape)), sheet.patches)
        passes, status = jnp.zeros(max_steps + 1, jnp.int32), jnp.int32(Status.OK)
        return cls(jnp.int32(0), times, passes, lineage, status, jnp.bool_(False), None, patches)

    def noting(self, state: State, steps: Count, lineage: Lineage | None) -> "Schedule":
        passes = self.passes if lineage is None else self.passes.at[steps].set(lineage.passes)
        kept, now = (self.times, self.patches), (state.sheet.time, state.sheet.patches)
        times, patches = jax.tree.map(lambda entries, value: entries.at[steps].set(value), kept, now)
        return Schedule(steps, times, passes, lineage, state.status, self.early, None, patches)

    def with_patches(self, sheet: Sheet, step: Count) -> Sheet:
        """Those that this step had, counting from 1."""
        return sheet.replace(patches=jax.tree.map(lambda x: x[jnp.clip(step, 0, self.steps)], self.patches))

    def time_after(self, steps: Count, start: Scalar, until: Scalar) -> Scalar:
        """Stretched evenly, to suit a run from `start` to `until`."""
        steps = jnp.minimum(steps, self.steps)
        first, now, last = self.times[0], self.times[steps], self.times[self.steps]
        until = jnp.where((self.status == Status.OK.value) & ~self.early, until, last)
        share = (now - first) / jnp.where(last > first, last - first, 1)
        stretched = now + (1 - share) * (start - first) + share * (until - last)
        return jnp.where(steps == 0, start, jnp.where(steps == self.steps, until, stretched))

    def passes_after(self, steps: Count | int) -> Count:
        """For -1 steps, none: that is before the initial sheet was refined."""
        return jnp.where(steps < 0, 0, self.passes[jnp.clip(steps, 0, self.steps)])

    def redo(self, sheet: Sheet, before: Count | int, after: Count | int) -> Sheet:
        """The splits that were made between these numbers of steps."""
        return redo_passes(sheet, self.lineage, self.passes_after(before), self.passes_after(after))
