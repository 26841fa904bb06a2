"""A whole run as one traceable call."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.arguments import public
from jcoldice.dynamics.leg import Options, run_leg
from jcoldice.dynamics.loop import Run
from jcoldice.dynamics.pruned import run_pruned
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.series import Save, run_series
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import settled
from jcoldice.dynamics.state import EXPLANATIONS, State, Status, as_state
from jcoldice.errors import AccuracyWarning, InputError, RunError, is_concrete, require_finite
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.zoom.options import SHORTAGE

Times = Sequence[Number] | Float[ArrayLike, " times"]


@public
def evolve(
    start: Sheet | State,
    solver: Solver,
    until: Number | Times,
    *,
    replay: Schedule | None = None,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    max_prunings: int = 16,
    throw: bool = True,
    save: Save | None = None,
) -> Any:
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
        save: A function of the state. `until` is then a rising list of times, on each of which the run lands.
            `max_steps`, `checkpoints` and `max_prunings` hold for each stretch between them.

    Returns:
        (State | tuple): The last state. With `save`, the pair of it and the function's values, stacked over the times.
    """
    return _start(start, solver, until, replay, Options(False, max_steps, checkpoints, max_prunings, throw), save)[0]


@public
def record(
    start: Sheet | State,
    solver: Solver,
    until: Number | Times,
    *,
    max_steps: int = 10_000,
    checkpoints: int = 3,
    max_prunings: int = 16,
    throw: bool = True,
    save: Save | None = None,
) -> tuple[Any, Schedule]:
    """As `evolve`, and also the schedule of its steps and splits.

    Along one schedule, the result is a continuous function of the initial sheet and the solver, as
    a line search or a finite difference needs.
    """
    return _start(start, solver, until, None, Options(True, max_steps, checkpoints, max_prunings, throw), save)


def _start(
    start: Sheet | State, solver: Solver, until: Any, replay: Schedule | None, options: Options, save: Save | None
) -> tuple[Any, Any]:
    if save is not None and not (callable(save) and as_float(until).ndim == 1 and len(until)):
        raise InputError("save must be a function of the state, and until a list of the times at which to call it")
    state, solver, until = runnable(start, solver, until, listed=save is not None)
    counts = options.max_steps - 1, options.checkpoints, options.max_prunings
    if not all(isinstance(count, int) and 0 <= count < 2**31 - 2 for count in counts):
        raise InputError("max_steps must be a whole number from 1 to 2^31 - 2; checkpoints and max_prunings, from 0")
    if replay is not None and not _suits(replay, state.sheet, solver, until.shape):
        raise InputError(EXPLANATIONS[Status.WRONG_SCHEDULE])
    run, saved = _evolve(state, solver, until, replay, options, save)
    state = run.state
    if options.throw:
        state = checked(state)  # under jit, it raises only if its result is used
        saved = jax.tree.map(
            lambda value: jnp.where(state.status == Status.OK.value, value, jnp.zeros_like(value)), saved
        )
    return state if save is None else (state, saved), run.schedule


def _suits(replay: Schedule, sheet: Sheet, solver: Solver, times: tuple[int, ...]) -> bool:
    if replay.steps.shape[: replay.steps.ndim - (replay.pruning is not None)] != times:
        return False
    if (replay.pruning is not None) != (solver.refinement is not None and solver.refinement.prunes):
        return False
    if (replay.patches and replay.patches.layout) != (sheet.patches and sheet.patches.layout):
        return False
    lineage, rows = replay.lineage, (sheet.q.shape[-2], sheet.capacity)
    return lineage is None or (lineage.source.shape[-1], lineage.parent.shape[-1]) == rows


def runnable(start: Sheet | State, solver: Solver, until: Any, listed: bool = False) -> tuple[State, Solver, Scalar]:
    """The three, checked and in the solver's precision."""
    state, until = solver.rounded((as_state(start), as_float(until)))
    require_finite("until", until)
    now = state.sheet.time
    if until.ndim != listed:
        raise InputError("until must be one time; for several, give evolve a function of the state to `save`")
    if listed and is_concrete(until) and (np.diff(np.asarray(until)) < 0).any():
        raise InputError(f"the times must rise, but are {until}; sort them, and give scale factors, not redshifts")
    if is_concrete((now, until)) and (first := float(np.min(np.asarray(until)))) < float(now):
        raise InputError(f"the run cannot end at {first:g}, before the sheet's time, {float(now):g}")
    if solver.cosmology is not None:
        solver.cosmology.require_expansion(until)
        if is_concrete(now) and float(now) <= 0:
            raise InputError("with a cosmology, the sheet's time is its scale factor; make the sheet at one above zero")
    return *settled(state, solver), jnp.asarray(until)


@eqx.filter_jit
def _evolve(
    state: State, solver: Solver, until: Array, replay: Schedule | None, options: Options, save: Save | None
) -> tuple[Run, PyTree]:
    def run(state: State, until: Scalar, replay: Schedule | None) -> Run:
        return _evolve_part(state, solver.for_sheet(state.sheet), until, replay, options)

    return (run(state, until, replay), None) if save is None else run_series(run, state, until, replay, save)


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
