"""A model of parameters, as the fits and the samplers run it: with as much room as its runs turn out to need."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jcoldice.aliases import Scalar
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, Status
from jcoldice.errors import InputError
from jcoldice.host import memory
from jcoldice.host.capacity import Bounds, with_enough_capacity
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Sheet

Model = Callable[[PyTree], tuple[Sheet, Solver]]
Loss = Callable[[State, PyTree], Scalar]


class Sizes:
    """The capacity that a model's sheet is given, and the options of `evolve` that size a schedule."""

    def __init__(self, made: Any, options: dict[str, int]) -> None:
        if not (isinstance(made, tuple) and len(made) == 2 and all(map(isinstance, made, (Sheet, Solver)))):
            raise InputError("model(parameters) must return the pair (sheet, solver)")
        (sheet, solver), allowed = made, memory.available_bytes() / memory.GRADIENT_FACTOR
        tight = solver.refinement is not None and sheet.capacity == sheet.least_capacity()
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
