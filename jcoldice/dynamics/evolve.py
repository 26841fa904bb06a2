"""A whole run as one traceable call."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jcoldice.aliases import LeftOut, Number, as_float
from jcoldice.arguments import public
from jcoldice.dynamics.adjoint import differentiable_run
from jcoldice.dynamics.integrators import Leapfrog
from jcoldice.dynamics.loop import Options
from jcoldice.dynamics.own_functions import with_closures
from jcoldice.dynamics.parts import dynamics_of, integrator_of
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.soundness import findings, warn_of, warning_later, watched
from jcoldice.dynamics.start import runnable
from jcoldice.dynamics.state import State, as_state
from jcoldice.errors import InputError, RunError, is_concrete
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.roughness import crumpled_share
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts, on_each_device
from jcoldice.status import EXPLANATIONS, Status, explained

Times = Sequence[Number] | Float[ArrayLike, " times"]
Save = Callable[[State], PyTree]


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

    Derivatives hold the steps, the splits and any patches fixed, and reach the result through its `sheet` and
    `observed`. The energies and the other diagnostics in the state have none. Without a cosmology, `until` may lie
    before the sheet's time, and the run goes backward. A solver that refines only by default does so if the sheet has
    been given room. Otherwise it keeps the mesh, and fails if that no longer holds the sheet at the end.

    Args:
        start: An initial sheet, or the state that an earlier call returned.
        replay: A schedule from `record`, whose steps and splits replace those that the solver would choose.
        max_steps: The most steps to take. A derivative keeps 13 bytes for each.
        checkpoints: How many copies of the nodes a gradient keeps, against drift on its way back.
        max_prunings: For how many coarsenings or releases a gradient keeps the sheet and its checkpoints. If there are
            more, a CPU makes the earlier ones again, which costs time and no memory. `record` stops at this many, and
            so does a derivative on an accelerator.
        throw: Warn as `simulate` does, and raise if the run stops short. With False, read `status`; the derivatives of
            a run that stopped short are NaN.
        save: A function of the state. `until` is then a list of times in their order, on each of which the run lands.
            `max_steps`, `checkpoints` and `max_prunings` hold for each stretch between them.

    Returns:
        (State | tuple): The last state. With `save`, the pair of it and the function's values, stacked over the times.
    """
    return _evolve(start, solver, until, replay, Options(max_steps, checkpoints, max_prunings, throw), save)[0]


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
    """Run as `evolve` does, and return its result with the schedule of its steps and splits.

    Along one schedule, the result is a continuous function of the initial sheet and the solver, as
    a line search or a finite difference needs.
    """
    return _evolve(start, solver, until, None, Options(max_steps, checkpoints, max_prunings, throw, True), save)


def _evolve(
    start: Sheet | State, solver: Solver, until: Any, replay: Schedule | None, options: Options, save: Save | None
) -> tuple[Any, Any]:
    if save is not None and not (callable(save) and as_float(until).ndim == 1 and len(until)):
        raise InputError("save must be a function of the state, and until a list of the times at which to call it")
    cannot_refine = isinstance(solver.refinement, LeftOut) and _has_no_room(as_state(start).sheet)
    if cannot_refine:
        solver = replace(solver, refinement=None)
    state, solver, until = runnable(start, solver, until, listed=save is not None)
    counts = options.max_steps - 1, options.checkpoints, options.max_prunings
    if not all(isinstance(count, int) and 0 <= count < 2**31 - 2 for count in counts):
        raise InputError("max_steps must be a whole number from 1 to 2^31 - 2; checkpoints and max_prunings, from 0")
    if replay is not None and not replay.suits(state.sheet, solver.refinement, until.shape):
        raise InputError(EXPLANATIONS[Status.WRONG_SCHEDULE])
    integrator = integrator_of(solver, state.sheet, until)
    state, schedule, saved = _through_times(state, solver, integrator, until, replay, options, save)
    if cannot_refine and not (solver.parts.on_lattice or solver.parts.as_published):
        state = _stopped_if_crumpled(state)
    if not options.throw:
        state = state.replace(watch=None)
    else:
        state = checked(state)
        # Under jit, the check raises only if its result is used, so the saved values are made to depend on it.
        saved = jax.tree.map(lambda x: jnp.where(state.status == Status.OK.value, x, jnp.zeros_like(x)), saved)
    return state if save is None else (state, saved), schedule


def _has_no_room(sheet: Sheet) -> bool:
    """Say whether the arrays hold under twice the lattice. Their shapes tell that, so `jit` changes nothing of it."""
    lattices = 2 if SHEET in sheet.node_fields else 1
    return sheet.capacity * sheet.devices.size < 2 * lattices * lattice_counts(sheet.lattice)[1]


@jax.jit
def _stopped_if_crumpled(state: State) -> State:
    """Stop a run of whose mass over half is in crumpled elements. Some 5% of the mass is then in the wrong voxels."""
    stops = (state.status == Status.OK.value) & (crumpled_share(jax.lax.stop_gradient(state.sheet)) > 0.5)
    return state.replace(status=jnp.where(stops, Status.CRUMPLED.value, state.status))


@eqx.filter_jit
def _through_times(
    state: State,
    solver: Solver,
    integrator: Leapfrog,
    until: Array,
    replay: Schedule | None,
    options: Options,
    save: Save | None,
) -> tuple[State, Schedule | None, PyTree]:
    """Run to one time, or from each of several to the next. The schedules and what is saved are then stacked."""
    dynamics = dynamics_of(with_closures(solver, state.sheet), state, integrator)
    state = watched(state, solver, warns=options.throw)
    if save is None:
        return *differentiable_run(state, dynamics, until, replay, options), None

    def visit(before: State, stretch: tuple[Array, Schedule | None, Array]) -> tuple[State, tuple]:
        time, replay, is_later = stretch
        # A run that has stopped short stays where it is, and keeps the status of that first failure.
        failed = is_later & (before.status != Status.OK.value)
        after, schedule = differentiable_run(
            before, dynamics, jnp.where(failed, before.sheet.time, time), replay, options
        )
        after = after.replace(status=jnp.where(failed, before.status, after.status))
        return after, (schedule, save(after.replace(watch=None)))

    state, (schedules, saved) = jax.lax.scan(visit, state, (until, replay, jnp.arange(len(until)) > 0))
    return state, schedules, saved


def checked(state: State) -> State:
    """Warn of any trouble, and raise if the run stopped short. Under jit, both happen when the program runs."""
    time_name = "the time" if state.watch is None else state.watch.time_name
    found = findings(state)
    if not is_concrete((state.status, found)):
        return _checked_later(state, time_name).replace(watch=None)
    warn_of(found, time_name, set())
    state = state.replace(watch=None)
    status = int(state.status)
    if status:
        raise RunError(explained(status, int(state.needed_capacity)), state)
    return state


def _checked_later(state: State, time_name: str) -> State:
    @on_each_device
    def on_one(state: State) -> State:
        state, messages = warning_later(state, time_name), [EXPLANATIONS.get(status, "") for status in Status]
        return eqx.branched_error_if(state, state.status != Status.OK.value, state.status, messages)

    return on_one(state)
