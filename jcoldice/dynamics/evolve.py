"""A whole run as one traceable call."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.dynamics.leg import Options, run_leg
from jcoldice.dynamics.loop import Run
from jcoldice.dynamics.pruned import run_pruned
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import settled
from jcoldice.dynamics.state import EXPLANATIONS, State, Status, as_state
from jcoldice.errors import AccuracyWarning, InputError, RunError, is_concrete, require_finite
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.zoom.options import SHORTAGE


def evolve(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    *,
    replay: Schedule | None = None,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    max_prunings: int = 16,
    throw: bool = True,
) -> State:
    """Run to the time `until`, within the sheet's capacity. It works under `jit`, `vmap`, `grad` and `jvp`.

    Derivatives hold the steps, the splits and any patches fixed, and reach the result through its `sheet`; the
    energies and the other diagnostics in the state have none.

    Args:
        start: An initial sheet, or the state that an earlier call returned.
        replay: A schedule from `record`, whose steps and splits replace those that the solver would choose.
        max_steps: The most steps to take. A derivative keeps 12 bytes for each.
        checkpoints: How many copies of the nodes a gradient keeps, against drift on its way back.
        max_prunings: How often a run may coarsen or release, if it is recorded or differentiated. A gradient
            keeps the sheet and its checkpoints for each time.
        throw: Raise if the run stops short. With False, read `status`; the derivatives of such a run are NaN.
    """
    return _start(start, solver, until, replay, Options(False, max_steps, checkpoints, max_prunings, throw)).state


def record(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    *,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    max_prunings: int = 16,
    throw: bool = True,
) -> tuple[State, Schedule]:
    """As `evolve`, and also the schedule of its steps and splits.

    Along one schedule, the result is a continuous function of the initial sheet and the solver, as
    a line search or a finite difference needs.
    """
    state, schedule, *_ = _start(start, solver, until, None, Options(True, max_steps, checkpoints, max_prunings, throw))
    assert schedule is not None
    return state, schedule


def _start(start: Sheet | State, solver: Solver, until: Number, replay: Schedule | None, options: Options) -> Run:
    state, solver, until = runnable(start, solver, until)
    counts = options.max_steps - 1, options.checkpoints, options.max_prunings
    if not all(isinstance(count, int) and 0 <= count < 2**31 - 2 for count in counts):
        raise InputError("max_steps must be a whole number from 1 to 2^31 - 2; checkpoints and max_prunings, from 0")
    if replay is not None and not _suits(replay, state.sheet, solver):
        raise InputError(EXPLANATIONS[Status.WRONG_SCHEDULE])
    run = _evolve(state, solver, until, replay, options)
    return run._replace(state=checked(run.state)) if options.throw else run


def _suits(replay: Schedule, sheet: Sheet, solver: Solver) -> bool:
    if (replay.pruning is not None) != (solver.refinement is not None and solver.refinement.prunes):
        return False
    if (replay.patches and replay.patches.layout) != (sheet.patches and sheet.patches.layout):
        return False
    lineage, rows = replay.lineage, (sheet.q.shape[-2], sheet.capacity)
    return lineage is None or (lineage.source.shape[-1], lineage.parent.shape[-1]) == rows


def runnable(start: Sheet | State, solver: Solver, until: Number) -> tuple[State, Solver, Scalar]:
    """The three, checked and in the solver's precision."""
    state, until = solver.rounded((as_state(start), as_float(until)))
    require_finite("until", until)
    now = state.sheet.time
    if is_concrete((now, until)) and float(until) < float(now):
        raise InputError(f"the run cannot end at {float(until):g}, before the sheet's time, {float(now):g}")
    if solver.cosmology is not None:
        solver.cosmology.require_expansion(until)
        if is_concrete(now) and float(now) <= 0:
            raise InputError("with a cosmology, the sheet's time is its scale factor; make the sheet at one above zero")
    return *settled(state, solver), jnp.asarray(until)


@eqx.filter_jit
def _evolve(state: State, solver: Solver, *rest: Any) -> Run:
    return _evolve_part(state, solver.for_sheet(state.sheet), *rest)


@on_each_device
def _evolve_part(state: State, solver: Solver, *rest: Any) -> Run:
    return (run_pruned if solver.refinement is not None and solver.refinement.prunes else run_leg)(state, solver, *rest)


def checked(state: State) -> State:
    if (patches := state.sheet.patches) is not None and is_concrete(patches.short):
        _warn_if_short(patches.short)
    elif patches is not None:
        jax.debug.callback(_warn_if_short, patches.short)
    if not is_concrete(state.status):
        return _raising_later(state)
    if status := Status(int(state.status)):
        raise RunError(EXPLANATIONS[status], state)
    return state


def _warn_if_short(short: Any) -> None:
    if short:
        warnings.warn(SHORTAGE, AccuracyWarning, stacklevel=5)


@on_each_device
def _raising_later(state: State) -> State:
    messages = [EXPLANATIONS.get(status, "") for status in Status]
    return eqx.branched_error_if(state, state.status != Status.OK.value, state.status, messages)
