"""The loop over steps: free, or along a schedule."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any

from jcoldice.aliases import Flag, Scalar
from jcoldice.dynamics.advance import advance
from jcoldice.dynamics.checkpoints import Checkpoints
from jcoldice.dynamics.forces import prepare_gravity
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, Status


class Run(NamedTuple):
    state: State
    schedule: Schedule | None = None
    checkpoints: Checkpoints | None = None
    paused: Flag | bool = False


#: Whether to stop, from the state after a step, the solver, and whether that step had any length.
Pause = Callable[[State, Solver, Flag], Flag]


def run_loop(run: Run, solver: Solver, until: Scalar, max_steps: int, replaying: bool, pause: Pause | None) -> Run:
    """Step to `until`. A schedule is followed if `replaying`, and else filled in, as are any checkpoints.

    Under vmap all members loop together; a step changes nothing for one that has ended or failed.
    """
    first, start, replay = run.state.steps, run.state.sheet.time, run.schedule if replaying else None
    green, most = prepare_gravity(run.state.sheet, solver), max_steps if replay is None else replay.steps
    if replay is not None:
        solver = solver.replaying()
        run = Run(run.state.replace(sheet=replay.redo(run.state.sheet, -1, 0)), None, run.checkpoints)

    def visit(loop: tuple[Run, Flag]) -> tuple[Run, Flag]:
        state, schedule, checkpoints, paused = loop[0]
        before = state.steps - first
        target = until if replay is None else replay.time_after(before + 1, start, until)
        target = jnp.where((before < most) & ~paused, target, state.sheet.time)
        if replay is not None:
            state = state.replace(sheet=replay.with_patches(state.sheet, before + state.started.astype(jnp.int32)))
        state, _, lineage = advance(state, solver, green, target, schedule.lineage if schedule else None)
        steps = state.steps - first
        if replay is not None:
            state = state.replace(sheet=replay.redo(state.sheet, before, steps))
        if schedule is not None:
            schedule = schedule.noting(state, steps, lineage)
        if checkpoints is not None:
            checkpoints = checkpoints.noting(state.sheet, steps, (state.sheet.time - start) / (until - start))
        ok = state.status == Status.OK.value
        if pause is not None and replay is None:
            paused |= ok & pause(state, solver, steps > before)
        unfinished = ~state.started | (state.sheet.time != until) & (steps < most)
        if pause is not None and replay is not None:
            unfinished = (steps < most) | ~state.started & ~replay.early
        return Run(state, schedule, checkpoints, paused), unvmap_any(ok & unfinished & ~paused)

    loop = run._replace(paused=jnp.bool_(False)), jnp.bool_(True)
    state, schedule, checkpoints, paused = jax.lax.while_loop(lambda loop: loop[1], visit, loop)[0]
    status, short = state.status, state.sheet.time != until
    if replay is not None:
        status, paused = jnp.where(status == Status.OK.value, replay.status, status), replay.early
    status = jnp.where((status == Status.OK.value) & short & ~paused, Status.TOO_MANY_STEPS.value, status)
    schedule = replay or (schedule and schedule.replace(status=status, early=short & paused))
    return Run(state.replace(status=status), schedule, checkpoints, paused)
