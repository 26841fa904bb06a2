"""The loop over steps: free, or along a schedule."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool

from jcoldice.cosmology import Scalar
from jcoldice.dynamics.checkpoints import Checkpoints
from jcoldice.dynamics.forces import prepare_gravity
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver, TimeStep
from jcoldice.dynamics.state import State, Status
from jcoldice.dynamics.step import step


class Run(NamedTuple):
    state: State
    schedule: Schedule | None = None
    checkpoints: Checkpoints | None = None


def run_loop(run: Run, solver: Solver, until: Scalar, max_steps: int, replaying: bool) -> Run:
    """Step to `until`. A schedule is followed if `replaying`, and else filled in, as are any checkpoints.

    Under vmap all members loop together; a step changes nothing for one that has ended or failed.
    """
    first, start, replay = run.state.steps, run.state.sheet.time, run.schedule if replaying else None
    green, most = prepare_gravity(run.state.sheet, solver), max_steps if replay is None else replay.steps
    if replay is not None:
        fixed = eqx.tree_at(lambda limits: limits.fixed, TimeStep(fixed=1), jnp.full_like(until, jnp.inf))
        solver = eqx.tree_at(lambda s: (s.refinement, s.time_step), solver, (None, fixed), is_leaf=lambda x: x is None)
        run = Run(run.state.replace(sheet=replay.redo(run.state.sheet, -1, 0)), None, run.checkpoints)

    def advance(loop: tuple[Run, Bool[Array, ""]]) -> tuple[Run, Bool[Array, ""]]:
        state, schedule, checkpoints = loop[0]
        before = state.steps - first
        target = until if replay is None else replay.time_after(before + 1, start, until)
        target = jnp.where(before < most, target, state.sheet.time)
        state, _, lineage = step(state, solver, green, target, schedule.lineage if schedule else None)
        steps = state.steps - first
        if replay is not None:
            state = state.replace(sheet=replay.redo(state.sheet, before, steps))
        if schedule is not None:
            schedule = schedule.noting(state, steps, lineage)
        if checkpoints is not None:
            checkpoints = checkpoints.noting(state.sheet, steps, (state.sheet.time - start) / (until - start))
        unfinished = ~state.started | (state.sheet.time != until) & (steps < most)
        return Run(state, schedule, checkpoints), unvmap_any((state.status == Status.OK.value) & unfinished)

    state, schedule, checkpoints = jax.lax.while_loop(lambda loop: loop[1], advance, (run, jnp.bool_(True)))[0]
    status = state.status
    if replay is not None:
        status = jnp.where(status == Status.OK.value, replay.status, status)
    status = jnp.where((status == Status.OK.value) & (state.sheet.time != until), Status.TOO_MANY_STEPS.value, status)
    return Run(state.replace(status=status), replay or (schedule and schedule.replace(status=status)), checkpoints)
