"""A model of parameters, as the fits and the samplers run it: with as much room as its runs turn out to need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jcoldice.aliases import Scalar
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.evolve import evolve, record
from jcoldice.dynamics.own_functions import with_closures
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import runnable
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Sheet
from jcoldice.refine.options import Refinement
from jcoldice.status import Status
from jcoldice.stepper import memory
from jcoldice.stepper.capacity import Bounds, with_enough_capacity

Model = Callable[[PyTree], tuple[Sheet, Solver]]
Loss = Callable[[Any, PyTree], Scalar]


def run_for_loss(
    made: tuple[Sheet, Solver], capacity: int, until: Any, replay: Schedule | None, options: dict[str, Any]
) -> tuple[State, State | list[State], Schedule]:
    """Record or replay a run. Return its last state, what the loss is to see of it, and its schedule."""
    given, save = (made[0].with_capacity(capacity), made[1], until), _whole if np.ndim(until) else None
    if replay is None:
        result, replay = record(*given, throw=False, save=save, **options)
    else:
        result = evolve(*given, replay=replay, throw=False, save=save, **options)
    if save is None:
        return result, result, replay
    return result[0], [jax.tree.map(lambda rows, i=i: rows[i], result[1]) for i in range(len(until))], replay


def _whole(state: State) -> State:
    return state


def require_sound(model: Model, loss: Loss, parameters: PyTree, until: Any) -> None:
    """Try the model and the loss's derivative on the start, so that a mistake shows before a whole run is traced."""
    if np.ndim(until) and not np.size(until):
        raise InputError("until must be a time, or a list of at least one")
    made = model(parameters)
    state, solver, _ = runnable(*made, until, listed=np.ndim(until) > 0)
    with_closures(solver, state.sheet)

    def at_start(parameters: PyTree, nodes: tuple) -> Scalar:
        model(parameters)
        seen = state.replace(sheet=state.sheet.replace(displacement=nodes[0], u=nodes[1]))
        value = loss([seen] * len(until) if np.ndim(until) else seen, parameters)
        if not hasattr(value, "dtype") or value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise InputError(f"loss(state, parameters) must return one real number as a JAX array, not {value!r}")
        return value

    jax.eval_shape(jax.grad(at_start, (0, 1)), parameters, (state.sheet.displacement, state.sheet.u))


class Sizes:
    """The capacity that a model's sheet is given, and the options of `evolve` that size a schedule."""

    def __init__(self, made: Any, options: dict[str, int]) -> None:
        if not (isinstance(made, tuple) and len(made) == 2 and all(map(isinstance, made, (Sheet, Solver)))):
            raise InputError("model(parameters) must return the pair (sheet, solver)")
        (sheet, solver), allowed = made, memory.available_bytes() / memory.GRADIENT_FACTOR
        tight = isinstance(solver.refinement, Refinement) and sheet.capacity == sheet.least_capacity()
        solver = completed(solver, sheet)
        self.capacity, self.options = sheet.capacity * (4 if tight else 1), options
        # The hybrid scheme's loss is continuous as it is, so a line search need not replay its runs.
        self.one_schedule = solver.parts.on_lattice and solver.zoom is None
        largest = memory.largest_capacity(sheet.lattice, solver.grid_over(sheet), allowed)
        self._bounds = Bounds(allowed, largest, LARGEST_CAPACITY)

    def recorded(self, attempt: Callable[[int], tuple[State, Any]]) -> tuple[State, Any]:
        """Call `attempt(capacity)`, which records a run with `options`, until the mesh and the schedule both fit."""
        state, result = with_enough_capacity(attempt, self.capacity, self._bounds)
        self.capacity = state.sheet.capacity
        if state.status != Status.TOO_MANY_PRUNINGS.value:
            return state, result
        self.options["max_prunings"] = 4 * self.options.get("max_prunings", 16) + 1
        return self.recorded(attempt)
