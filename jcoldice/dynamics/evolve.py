"""A whole run as one traceable call."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.cosmology import Number, Scalar, as_float
from jcoldice.dynamics.adjoint import Causes, Motion, pull_back, push_forward
from jcoldice.dynamics.checkpoints import Checkpoints
from jcoldice.dynamics.loop import Run, run_loop
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import EXPLANATIONS, State, Status, as_state
from jcoldice.errors import InputError, RunError, is_concrete, require_finite
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.derivatives import call_with_derivatives
from jcoldice.parallel.members import whole_runs


def evolve(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    *,
    replay: Schedule | None = None,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    throw: bool = True,
) -> State:
    """Run to the time `until`, within the sheet's capacity. It works under `jit`, `vmap`, `grad` and `jvp`.

    Derivatives hold the steps and the splits fixed, and reach the result through its `sheet`; the
    energies and the other diagnostics in the state have none.

    Args:
        start: An initial sheet, or the state that an earlier call returned.
        replay: A schedule from `record`, whose steps and splits replace those that the solver would choose.
        max_steps: The most steps to take. A derivative keeps 12 bytes for each.
        checkpoints: How many copies of the nodes a gradient keeps, against drift on its way back.
        throw: Raise if the run stops short. With False, read `status`; the derivatives of such a run are NaN.
    """
    return _start(start, solver, until, replay, False, max_steps, checkpoints, throw).state


def record(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    *,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    throw: bool = True,
) -> tuple[State, Schedule]:
    """As `evolve`, and also the schedule of its steps and splits.

    Along one schedule, the result is a continuous function of the initial sheet and the solver, as
    a line search or a finite difference needs.
    """
    state, schedule, _ = _start(start, solver, until, None, True, max_steps, checkpoints, throw)
    assert schedule is not None
    return state, schedule


def _start(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    replay: Schedule | None,
    keep: bool,
    max_steps: int,
    checkpoints: int,
    throw: bool,
) -> Run:
    state, solver, until = runnable(start, solver, until)
    if not (
        isinstance(max_steps, int) and 0 < max_steps < 2**31 - 1 and isinstance(checkpoints, int) and checkpoints >= 0
    ):
        raise InputError("max_steps must be a whole number from 1 to 2^31 - 2, and checkpoints one from 0")
    lineage, sheet = replay.lineage if replay else None, state.sheet
    if lineage is not None and (lineage.source.shape, lineage.parent.shape) != (sheet.q.shape[:-1], sheet.level.shape):
        raise InputError(EXPLANATIONS[Status.WRONG_SCHEDULE])
    run = _evolve(state, solver, until, replay, keep, max_steps, checkpoints, throw)
    return run._replace(state=_checked(run.state)) if throw else run


def runnable(start: Sheet | State, solver: Solver, until: Number) -> tuple[State, Solver, Scalar]:
    """The three, checked and in the solver's precision."""
    state, solver, until = solver.rounded((as_state(start), solver, as_float(until)))
    require_finite("until", until)
    now = state.sheet.time
    if is_concrete((now, until)) and float(until) < float(now):
        raise InputError(f"the run cannot end at {float(until):g}, before the sheet's time, {float(now):g}")
    if solver.cosmology is not None:
        solver.cosmology.require_expansion(until)
        if is_concrete(now) and float(now) <= 0:
            raise InputError("with a cosmology, the sheet's time is its scale factor; make the sheet at one above zero")
    return state, solver, jnp.asarray(until)


@eqx.filter_jit
def _evolve(state: State, solver: Solver, *rest: Any) -> Run:
    return _evolve_part(state, solver.for_sheet(state.sheet), *rest)


@on_each_device
def _evolve_part(
    state: State,
    solver: Solver,
    until: Scalar,
    replay: Schedule | None,
    keep: bool,
    max_steps: int,
    slots: int,
    throw: bool,
) -> Run:
    team = state.sheet.team
    members: Any = whole_runs if team.size == 1 else lambda function: function

    @members
    def run(inputs: Any, for_derivative: bool) -> Run:
        causes, (state, replay) = inputs
        state = state.replace(sheet=causes.motion.onto(state.sheet))
        schedule = Schedule.blank(state.sheet, causes.solver, max_steps) if keep or for_derivative else None
        checkpoints = Checkpoints.blank(state.sheet, slots) if for_derivative and slots else None
        ended = run_loop(
            Run(state, replay or schedule, checkpoints), causes.solver, causes.until, max_steps, bool(replay)
        )
        if replay is None or replay.lineage is None:
            return ended
        suits = (replay.lineage.counts[0] == jnp.stack([state.sheet.node_count, state.sheet.simplex_count])).all()
        return ended._replace(
            state=ended.state.replace(
                status=jnp.where(team.any(~suits), Status.WRONG_SCHEDULE.value, ended.state.status)
            )
        )

    def results(run: Run) -> tuple[Motion, Run]:
        return Motion.of(run.state.sheet), Run(run.state, run.schedule if keep else None)

    def forward(inputs: Any, run: Run, tangents: Any) -> Any:
        rest = jax.tree.map(jnp.zeros_like, eqx.filter(results(run)[1], eqx.is_inexact_array))
        return push_forward(inputs[0], inputs[1][0].sheet, run, tangents[0]), rest

    motion, ended = call_with_derivatives(
        lambda inputs: results(run(inputs, False)),
        forward,
        lambda inputs, run, cotangents, varied: members(pull_back)(inputs[0], run, cotangents[0], varied[0], throw),
        (Causes(Motion.of(state.sheet), solver, until), jax.lax.stop_gradient((state, replay))),
        recorded=lambda inputs: (results(ended := run(inputs, True)), ended),
        effects=team.effects,
    )
    ended = jax.lax.stop_gradient(ended)
    return ended._replace(state=ended.state.replace(sheet=motion.onto(ended.state.sheet)))


def _checked(state: State) -> State:
    if not is_concrete(state.status):
        return _raising_later(state)
    if status := Status(int(state.status)):
        raise RunError(EXPLANATIONS[status], state)
    return state


@on_each_device
def _raising_later(state: State) -> State:
    messages = [EXPLANATIONS.get(status, "") for status in Status]
    return eqx.branched_error_if(state, state.status != Status.OK.value, state.status, messages)
