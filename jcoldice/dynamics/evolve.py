"""A whole run as one traceable call."""

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array

from jcoldice.cosmology import Number, Scalar, as_float
from jcoldice.dynamics.forces import prepare_gravity
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import EXPLANATIONS, State, Status, as_state
from jcoldice.dynamics.step import step
from jcoldice.errors import InputError, RunError, is_concrete, require_finite, require_float64
from jcoldice.mesh_arrays.sheet import Sheet


def evolve(
    start: Sheet | State, solver: Solver, until: Number, *, max_steps: int = 10_000, throw: bool = True
) -> State:
    """Run to the time `until`, within the sheet's capacity."""
    state = as_state(start)
    require_runnable(state, solver, until)
    state = _evolve(state, solver, as_float(until), max_steps)
    return _checked(state) if throw else state


def require_runnable(state: State, solver: Solver, until: Number) -> None:
    require_float64()
    require_finite("until", until)
    now = state.sheet.time
    if is_concrete((now, until)) and until < now:
        raise InputError(f"the run cannot end at {float(until):g}, before the sheet's time, {float(now):g}")
    if solver.cosmology is not None:
        solver.cosmology.require_expansion(until)
        if is_concrete(now) and now <= 0:
            raise InputError("with a cosmology, the sheet's time is its scale factor; make the sheet at one above zero")


@eqx.filter_jit
def _evolve(state: State, solver: Solver, until: Scalar, max_steps: int) -> State:
    solver = solver.for_sheet(state.sheet)
    green, last = prepare_gravity(state.sheet, solver), state.steps + max_steps

    def advance(loop: tuple[State, Array]) -> tuple[State, Array]:
        state = step(loop[0], solver, green, jnp.where(loop[0].steps < last, until, loop[0].sheet.time))[0]
        going = (state.status == Status.OK.value) & (
            ~state.started | (state.sheet.time != until) & (state.steps < last)
        )
        return state, unvmap_any(going)

    state = jax.lax.while_loop(lambda loop: loop[1], advance, (state, jnp.bool_(True)))[0]
    short = (state.status == Status.OK.value) & (state.sheet.time != until)
    return state.replace(status=jnp.where(short, Status.TOO_MANY_STEPS.value, state.status))


def _checked(state: State) -> State:
    if not is_concrete(state.status):
        messages = [EXPLANATIONS.get(status, "") for status in Status]
        return eqx.branched_error_if(state, state.status != Status.OK.value, state.status, messages)
    if status := Status(int(state.status)):
        raise RunError(EXPLANATIONS[status], state)
    return state
