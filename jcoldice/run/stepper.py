"""Stepping from the host, where the capacity can grow."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.cosmology import Number, Scalar
from jcoldice.dynamics.evolve import runnable
from jcoldice.dynamics.forces import Green, prepare_gravity
from jcoldice.dynamics.solver import Solver, grid_for
from jcoldice.dynamics.state import EXPLANATIONS, State, Status
from jcoldice.dynamics.step import step
from jcoldice.errors import AccuracyWarning, InputError, RunError, is_concrete
from jcoldice.io.history import Row, time_name
from jcoldice.measure.density import density_from_masses
from jcoldice.mesh_arrays.integrals import total_mass
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.sheet import project_sheet
from jcoldice.refine.criterion import typical_violation
from jcoldice.run import capacity as memory


def simulate(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    *,
    on_step: Callable[[Row], object] | None = None,
    memory_gb: float | None = None,
) -> State:
    """Run to the time `until`, growing the sheet's capacity as refinement needs it.

    This loop runs on the host; under `jit`, `grad` or `vmap`, use `evolve`.

    Args:
        start: An initial sheet, or the state that an earlier call returned.
        on_step: Called after each step with a dict of the columns of history.csv.
        memory_gb: The most memory to grow into; by default, what is free.

    Raises:
        RunError: With the last good state, after a NaN or at the memory limit.
    """
    if not is_concrete((start, solver, until)):
        raise InputError("simulate grows arrays on the host and cannot be traced; under jit, grad or vmap use evolve")
    state, solver, until = runnable(start, solver, until)
    stepper = Stepper(state, solver, memory_gb)
    stepper.begin()
    while stepper.time < float(until):
        row = stepper.advance(float(until))
        if on_step is not None:
            on_step(row)
    return stepper.state


@partial(jax.jit, donate_argnames="state")
def _step(state: State, solver: Solver, green: Green, until: Scalar) -> tuple[State, Array | None]:
    return step(state, solver.for_sheet(state.sheet), green, until)[:2]


class Stepper:
    """Takes one step at a time. It owns `state`, whose arrays each step reuses."""

    def __init__(self, state: State, solver: Solver, memory_gb: float | None = None) -> None:
        state, solver = solver.rounded((state, solver))
        self.solver, sheet = solver, state.sheet
        self.grid = None if solver.grid is None else grid_for(sheet, solver.grid)
        count = int(sheet.simplex_count)
        self._memory = memory.require_memory(sheet.lattice, self.grid, memory_gb, count)
        self._largest = max(count, memory.largest_capacity(sheet.lattice, self.grid, self._memory))
        self._first_sheet = None if state.steps else sheet
        self._green = prepare_gravity(sheet, solver)
        self._mass = float(total_mass(sheet)) if self.grid and not self.grid.periodic else math.inf
        if solver.refinement is not None and not state.started and sheet.capacity == count:
            state = state.replace(sheet=sheet.with_capacity(min(memory.starting_capacity(count), self._largest)))
        self.state: State = jax.tree.map(jnp.copy, state)

    @property
    def time(self) -> float:
        return float(self.state.sheet.time)

    def begin(self) -> None:
        """Refine the initial sheet and take its energy, or finish a refinement that lacked room."""
        if self.state.status == Status.OUT_OF_CAPACITY:
            self._grow()
        while not self.state.started or self.state.status != Status.OK:
            self._step_within_capacity(self.time)

    def advance(self, until: float) -> Row:
        """One step toward `until`."""
        began = time.perf_counter()
        self._step_within_capacity(until)
        self._first_sheet = None
        return self.row(time.perf_counter() - began)

    def row(self, seconds: float) -> Row:
        """The last step, for history.csv."""
        state, name = (
            jax.tree.map(np.asarray, self.state.replace(sheet=None)),
            time_name(self.solver.cosmology is not None),
        )
        if float(state.mass_outside) > 1e-6 * self._mass:
            self._mass = math.inf
            warnings.warn(
                f"mass has left the gravity grid at {name} = {self.time:.6g}; it feels the rest but pulls on "
                "nothing. The column mass_outside follows it; a larger box keeps it in",
                AccuracyWarning,
                stacklevel=3,
            )
        return {
            "step": int(state.steps),
            name: self.time,
            "dt": float(state.dt),
            "simplices": int(self.state.sheet.simplex_count),
            "kinetic": float(state.energy.kinetic),
            "potential": float(state.energy.potential),
            "energy_error": float(state.energy.error),
            "seconds": round(seconds, 6),
            f"{name}_mid": float(state.energy.time),
            "expansion": float(state.energy.expansion),
            "mass_outside": float(state.mass_outside),
        }

    def density(self) -> Float[np.ndarray, "*shape"]:
        """On the solver's grid, now. A step of no length gives it with nothing new to compile."""
        assert self.grid is not None
        if self.solver.self_gravity and self.state.status == Status.OK:
            self.state, masses = _step(self.state, self.solver, self._green, self.state.sheet.time.copy())
        else:
            masses = project_sheet(self.state.sheet, self.grid, self.solver.projection).mass
        return density_from_masses(np.asarray(masses), self.grid)

    def _step_within_capacity(self, until: float) -> None:
        while True:
            self.state, _ = _step(self.state, self.solver, self._green, jnp.asarray(until, self.solver.precision))
            self._check_threshold()
            status = Status(int(self.state.status))
            if status == Status.OK:
                return
            if status != Status.OUT_OF_CAPACITY:
                raise RunError(EXPLANATIONS[status], self.state)
            self._grow()

    def _grow(self) -> None:
        sheet, needed = self.state.sheet, int(self.state.needed_capacity)
        if needed > self._largest:
            raise RunError(
                f"refinement needs {needed:,} simplices, and the memory limit of "
                f"{self._memory / memory.GIGABYTE:.3g} GB "
                f"holds {self._largest:,}; allow more with memory_gb, or start again with a looser threshold",
                self.state,
            )
        if needed > sheet.capacity:
            capacity = min(memory.grown_capacity(sheet.capacity, needed), self._largest)
            self.state = self.state.replace(sheet=sheet.with_capacity(capacity))

    def _check_threshold(self) -> None:
        first, refinement = self._first_sheet, self.solver.refinement
        if first is None or refinement is None:
            return
        before, after = int(first.simplex_count), int(self.state.needed_capacity)
        if after >= 2 * before:
            self._first_sheet, threshold = None, float(refinement.threshold)
            better = max(2 * float(typical_violation(first)), threshold * (after / before) ** (3 / first.dim))
            warnings.warn(
                f"the threshold {threshold:g} is too tight for this lattice: the first step takes it from "
                f"{before:,} to "
                f"at least {int(self.state.sheet.simplex_count):,} simplices. Try threshold = {better:.0e}, or "
                "more cells",
                AccuracyWarning,
                stacklevel=5,
            )
