"""The choices that a run made: where its steps ended, and which edges it split."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, Status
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
    """

    steps: Count
    times: Float[Array, " entries"]
    passes: Int[Array, " entries"]
    lineage: Lineage | None
    status: Int[Array, ""]
    early: Flag
    pruning: Pruning | None = None

    @classmethod
    def blank(cls, sheet: Sheet, solver: Solver, max_steps: int) -> "Schedule":
        lineage = None if solver.refinement is None else Lineage.blank(sheet, recording=True)
        times = jnp.full(max_steps + 1, sheet.time)
        return cls(
            jnp.int32(0), times, jnp.zeros(max_steps + 1, jnp.int32), lineage, jnp.int32(Status.OK), jnp.bool_(False)
        )

    def noting(self, state: State, steps: Count, lineage: Lineage | None) -> "Schedule":
        passes = self.passes if lineage is None else self.passes.at[steps].set(lineage.passes)
        return Schedule(steps, self.times.at[steps].set(state.sheet.time), passes, lineage, state.status, self.early)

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
