"""Stepping from the host, where the capacity can grow."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.cosmology import Number, Scalar
from jcoldice.dynamics.evolve import runnable
from jcoldice.dynamics.forces import Green, prepare_gravity
from jcoldice.dynamics.pruned import prunable, pruned, pruning_is_due
from jcoldice.dynamics.solver import Solver, grid_for
from jcoldice.dynamics.state import EXPLANATIONS, State, Status
from jcoldice.dynamics.step import step
from jcoldice.errors import AccuracyWarning, InputError, RunError, is_concrete
from jcoldice.io.history import Row, time_name
from jcoldice.measure.density import density_from_masses, density_parts
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import released, total_mass
from jcoldice.mesh_arrays.pieces import simplex_counts
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.team import Each, Team
from jcoldice.refine.criterion import sampled_violation
from jcoldice.run import capacity as memory
from jcoldice.run.balance import rebalanced
from jcoldice.run.order import STEPS_BETWEEN_SORTS, in_curve_order, is_scattered

_STEPS_BETWEEN_BALANCING, _GROWTH_BETWEEN_BALANCING = 8, 1.03
#: Left to itself, XLA allocates all of a step's temporaries at once, and uses half of AVX-512's lanes.
_COMPILING = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED", "xla_cpu_prefer_vector_width": 512}


def simulate(
    start: Sheet | State,
    solver: Solver,
    until: Number,
    *,
    on_step: Callable[[Row], object] | None = None,
    memory_gb: float | None = None,
) -> State:
    """Run to the time `until`, growing the sheet's capacity as refinement needs it, and keeping its devices even.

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


@partial(jax.jit, donate_argnames="state", compiler_options=_COMPILING)
def _step(state: State, solver: Solver, green: Green, until: Scalar) -> tuple[State, Each, Array, Array | bool]:
    """The state, the masses in the middle of the step, the rows on each device, and whether pruning is due."""

    @on_each_device
    def on_one(before: State, solver: Solver, green: Green, until: Scalar) -> tuple[State, Each, Array, Array | bool]:
        state, masses, _ = step(before, solver, green, until)
        due = pruning_is_due(state, solver, state.steps > before.steps)
        return state, Each(masses), state.sheet.team.gather(state.sheet.simplex_count), due

    return on_one(state, solver.for_sheet(state.sheet), green, until)


@partial(jax.jit, donate_argnames="state")
def _prune(state: State, solver: Solver) -> State:
    return pruned(state, solver.for_sheet(state.sheet), jnp.bool_(True), None)[0]


@eqx.filter_jit
def _as_density(masses: Each, grid: Grid, team: Team) -> Each:
    return team.run(lambda masses: Each(density_from_masses(masses.value, grid, team)), masses)


class Stepper:
    """Takes one step at a time. It owns `state`, whose arrays each step reuses: a copy, unless it may `consume`."""

    def __init__(
        self,
        state: State,
        solver: Solver,
        memory_gb: float | None = None,
        imbalance: float = 0.15,
        consume: bool = False,
    ) -> None:
        state, solver = solver.rounded((state, solver))
        state = prunable(state, solver)
        sheet, self.solver, self.team, self._imbalance = state.sheet, solver, state.sheet.team, imbalance
        self.grid = None if solver.grid is None else grid_for(sheet, solver.grid)
        self._count(sheet)
        count, least, lean = int(self.counts.sum()), sheet.least_capacity(), memory.is_lean(sheet, solver)
        self._memory = memory.require_memory(sheet.lattice, self.grid, memory_gb, count, team=self.team, lean=lean)
        largest = memory.largest_capacity(sheet.lattice, self.grid, self._memory, self.team.size, lean)
        self._largest = max(least, largest)
        self._green = prepare_gravity(sheet, solver)
        self._mass = float(total_mass(sheet)) if self.grid and not self.grid.periodic else math.inf
        self._ceiling = memory.ceiling(sheet.lattice, solver.refinement, self.team.size)
        consume &= lean and count > memory.LARGE
        self._first = None if state.steps else (partial(sampled_violation, sheet), count)
        if consume and self._first:
            self._first = partial(float, self._first[0]()), count
        self.state: State = jax.tree.map(jnp.copy, state.replace(sheet=None) if consume else state)
        sheet = sheet if consume else self.state.sheet
        if solver.refinement is not None and not state.started and sheet.capacity == least:
            room = min(memory.starting_capacity(count) // self.team.size, self._largest, self._ceiling)
            sheet = memory.moved_into(sheet, max(least, room))
        if sheet.partition is not None and not state.started:
            sheet = within_reach(sheet, anew=True)
        self.state = self.team.replicated(self.state.replace(sheet=sheet))

    @property
    def simplices(self) -> int:
        return int(self.counts.sum(dtype=np.int64)) - int(self.released.get("particles", 0))

    def _count(self, sheet: Sheet) -> None:
        self.counts, self.released = simplex_counts(sheet), {}
        if self.solver.refinement is not None and self.solver.refinement.release:
            particles, share = map(np.asarray, released(sheet))
            self.released = {"particles": int(particles.sum(dtype=np.int64)), "sheet_share": float(share)}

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
        before = self.counts.sum()
        self._step_within_capacity(until)
        # By the step and the count alone, so that a resumed run is cut where the whole one was.
        grown = len({math.floor(math.log(n, _GROWTH_BETWEEN_BALANCING)) for n in (before, self.counts.sum())}) > 1
        if self.team.size > 1 and (grown or int(self.state.steps) % _STEPS_BETWEEN_BALANCING == 1):
            self._rebalance(0)
        if int(self.state.steps) % STEPS_BETWEEN_SORTS[self.state.sheet.dim] == 0:
            self._sort_if_scattered()
        self._first = None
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
            "simplices": self.simplices,
            "kinetic": float(state.energy.kinetic),
            "potential": float(state.energy.potential),
            "energy_error": float(state.energy.error),
            "seconds": round(seconds, 6),
            f"{name}_mid": float(state.energy.time),
            "expansion": float(state.energy.expansion),
            "mass_outside": float(state.mass_outside),
            **self.released,
        }

    def density(self) -> Float[np.ndarray, "*shape"] | Each:
        """On the solver's grid, now; on several devices, in slabs. A step of no length gives it without compiling."""
        assert self.grid is not None
        if self.solver.self_gravity and self.state.status == Status.OK:
            masses = self._step_within_capacity(self.time)
            if self.team.size > 1:
                return _as_density(masses, self.grid, self.team)
            return np.asarray(density_from_masses(np.asarray(masses.value), self.grid, self.team))  # type: ignore[arg-type]
        sheet = self.state.sheet if self.team.size == 1 else within_reach(self.state.sheet)
        parts = density_parts(sheet, self.grid, self.solver.projection)
        return np.asarray(parts.value) if self.team.size == 1 else parts

    def _step_within_capacity(self, until: float) -> Each:
        while True:
            self.state, masses, counts, due = _step(
                self.state, self.solver, self._green, np.array(until, self.solver.precision)
            )
            self.counts = np.asarray(counts, np.int64)
            self._check_threshold()
            if due and self.state.status == Status.OK:
                self.state = _prune(self.state, self.solver)
                self._count(self.state.sheet)
            match status := Status(int(self.state.status)):
                case Status.OK:
                    return masses
                case Status.OUT_OF_CAPACITY:
                    self._grow()
                case Status.OUT_OF_REACH:
                    self.state = self.state.replace(sheet=within_reach(self.state.sheet, at_least=1.3))
                case _:
                    raise RunError(EXPLANATIONS[status], self.state)

    def _rebalance(self, capacity: int) -> None:
        grid = self.grid if self.solver.self_gravity else None
        self.state = self.state.replace(sheet=rebalanced(self.state.sheet, grid, self._imbalance, capacity))

    def _sort_if_scattered(self) -> None:
        sheet = self.state.sheet
        needed = memory.step_bytes(sheet.lattice, self.grid, sheet.capacity * self.team.size)
        if self.solver.refinement is None or needed > self._memory or not is_scattered(sheet):
            return
        if self.team.size > 1:
            self._rebalance(sheet.capacity)
        else:
            self.state = self.state.replace(sheet=in_curve_order(sheet))

    def _grow(self) -> None:
        sheet, needed = self.state.sheet, int(self.state.needed_capacity)
        if needed > self._largest:
            if self.team.size > 1:
                self._rebalance(sheet.capacity)  # which also mends a seam that has overflowed
            raise RunError(
                f"refinement needs {needed:,} simplices, and the memory limit of "
                f"{self._memory / memory.GIGABYTE:.3g} GB holds {self._largest:,}; allow more with memory_gb, or "
                "start again with a looser threshold or a budget",
                self.state,
            )
        if needed > sheet.capacity:
            enough = max(self._ceiling, needed + needed // 8)
            capacity = min(memory.grown_capacity(sheet.capacity, needed), self._largest, enough)
            if self.team.size > 1:
                self._rebalance(capacity)
            else:
                self.state = self.state.replace(sheet=memory.moved_into(sheet, capacity))

    def _check_threshold(self) -> None:
        if self._first is None or (refinement := self.solver.refinement) is None or refinement.criterion is not None:
            return
        violation, before = self._first
        if (after := max(self.simplices, int(self.state.needed_capacity))) >= 2 * before:
            self._first, threshold = None, float(refinement.threshold)
            better = max(2 * float(violation()), threshold * (after / before) ** (3 / self.state.sheet.dim))
            warnings.warn(
                f"the threshold {threshold:g} is too tight for this lattice: the first step takes it from "
                f"{before:,} to at least {self.simplices:,} simplices. Try threshold = {better:.0e}, or more cells",
                AccuracyWarning,
                stacklevel=5,
            )
