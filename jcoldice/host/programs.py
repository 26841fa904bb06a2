"""A run's compiled programs, of which it compiles ahead its passes of refinement and those of its next capacity."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from jcoldice.dynamics.forces import Green
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.host import halves
from jcoldice.host.capacity import Bounds, next_capacity
from jcoldice.host.compiling import compile_ahead, own_cores, shapes_like
from jcoldice.mesh_arrays.sheet import resized
from jcoldice.parallel.devices import DeviceGroup

#: Beyond this, compiling takes as long as a few steps, and the memory is better kept for them.
_LARGEST_CAPACITY = 2**22


class Programs:
    """Foresight changes when a program is compiled, and never what a run computes."""

    def __init__(self, solver: Solver, green: Green, devices: DeviceGroup, traces: Path | None) -> None:
        alone = len(devices.ranks) == devices.size and not devices.effects  # as a process, and without MPI
        idle = own_cores() > (devices.size if jax.default_backend() == "cpu" else 1)
        self._solver, self._green, self._traces = solver, green, traces if alone else None
        self._foresees = alone and idle and solver.refinement is not None
        self._known: dict[Hashable, jax.stages.Compiled | Future] = {}

    def step(self, state: State, until: float) -> tuple[State, jax.Array, tuple]:
        """It uses up the state. Also the masses in mid-step; and each device's rows, with whether to prune."""
        rest = self._solver, self._green, np.array(until, self._solver.precision)
        state, (masses, tally, unfinished, self._asked) = self._compiled(state, None)(state, *rest)
        if unfinished:
            state, tally = self._compiled(state, self._asked)(state, self._solver, self._asked)
        return state, masses, tally

    def foresee(self, state: State, bounds: Bounds, rows: tuple[int, int], steps_left: float) -> None:
        """After a step, from the fullest device's rows before it and now."""
        capacity, larger = state.sheet.capacity, next_capacity(state.sheet.capacity, 0, bounds)
        if not self._foresees or capacity > _LARGEST_CAPACITY:
            return
        if steps_left > 0:
            self._begin(state, self._asked)
        grows = rows[1] > max(rows[0], capacity / 4) and larger > capacity
        if grows and steps_left * math.log(rows[1] / rows[0]) > math.log(capacity / rows[1]):
            future = shapes_like(state.replace(sheet=eqx.filter_eval_shape(resized, state.sheet, larger)), state)
            self._begin(future, None)
            self._begin(future, self._asked)

    def _begin(self, state: State, asked: tuple | None) -> None:
        if (key := _key(state, asked)) not in self._known:
            shapes = shapes_like((state, asked), (state, asked))
            self._known[key] = compile_ahead(lambda: self._lower(*shapes))

    def _compiled(self, state: State, asked: tuple | None) -> Callable:
        if state.sheet.devices.effects:  # only `jit` itself passes the tokens that order MPI's calls
            return halves.move if asked is None else halves.split
        if (known := self._known.get(key := _key(state, asked))) is None:
            known = self._known[key] = self._lower(*shapes_like((state, asked), (state, asked))).compile()
        return known.result() if isinstance(known, Future) else known

    def _lower(self, state: State, asked: tuple | None) -> jax.stages.Lowered:
        """The first half; or the second, given what the first has asked for at any capacity."""
        if asked is None:
            return halves.move.lower(
                state, self._solver, self._green, np.zeros((), self._solver.precision), self._traces
            )
        (rows, length), *rest = asked
        asked = (rows.update(shape=state.sheet.level.shape), length), *rest
        return halves.split.lower(state, self._solver, asked, self._traces)


def _key(state: State, asked: tuple | None) -> Hashable:
    leaves, structure = jax.tree.flatten(state)
    return asked is None, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
