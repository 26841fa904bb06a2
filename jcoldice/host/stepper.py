"""Stepping from the host, where the capacity can grow."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jcoldice.aliases import Number
from jcoldice.arguments import public
from jcoldice.dynamics.evolve import runnable
from jcoldice.dynamics.forces import prepare_gravity
from jcoldice.dynamics.pruned import pruned
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import settled
from jcoldice.dynamics.state import EXPLANATIONS, State, Status
from jcoldice.errors import InputError, RunError, is_concrete
from jcoldice.host import capacity
from jcoldice.host.balance import balanced
from jcoldice.host.memory import Footprint
from jcoldice.host.order import tidied
from jcoldice.host.programs import Programs
from jcoldice.host.report import Report
from jcoldice.io.history import Row
from jcoldice.measure.density import density_from_masses, density_parts
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.devices import DeviceGroup, Each


@public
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


@jax.jit
def _copied(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.copy, tree)


@partial(jax.jit, donate_argnames="state")
def _prune(state: State, solver: Solver) -> State:
    return pruned(state, solver.for_sheet(state.sheet), jnp.bool_(True), None)[0]


@eqx.filter_jit
def _as_density(masses: Each, grid: Grid, devices: DeviceGroup) -> Each:
    return devices.run(lambda masses: Each(density_from_masses(masses.value, grid, devices)), masses)


class Stepper:
    """Takes one step at a time. It owns `state`, whose arrays each step reuses: a copy, unless it may `consume`.

    Args:
        traces: A folder to keep its traces in, if the solver holds no code of the user's.
    """

    def __init__(
        self,
        state: State,
        solver: Solver,
        memory_gb: float | None = None,
        imbalance: float = 0.15,
        consume: bool = False,
        traces: Path | None = None,
    ) -> None:
        state, solver = settled(state, solver)
        sheet, self.solver, self.devices, self._imbalance = state.sheet, solver, state.sheet.devices, imbalance
        self.report, self._green = Report(state, solver), prepare_gravity(sheet, solver)
        count, least = int(self.report.rows.sum()), sheet.least_capacity()
        self._bounds = bounds = capacity.Bounds.of(sheet, solver, count, memory_gb)
        if not (consume and Footprint.of(solver, sheet) == Footprint.LEAN and count > capacity.LARGE):
            sheet = _copied(sheet)
        if solver.refinement is not None and not state.started and sheet.capacity == least:
            room = min(capacity.starting_capacity(count) // self.devices.size, bounds.largest, bounds.ceiling)
            sheet = capacity.moved_into(sheet, max(least, room))
        if sheet.partition is not None and not state.started:
            sheet = within_reach(sheet, anew=True)
        self.state: State = self.devices.replicated(_copied(state.replace(sheet=None)).replace(sheet=sheet))
        self._programs = Programs(solver, self._green, self.devices, traces)

    @property
    def time(self) -> float:
        return float(self.state.sheet.time)

    @property
    def status(self) -> Status:
        return Status(int(self.state.status))

    def begin(self) -> None:
        """Refine the initial sheet and take its energy, or finish a refinement that lacked room."""
        if self.status == Status.OUT_OF_CAPACITY:
            self.state = capacity.grown(self.state, self.solver, self._bounds)
        while not self.state.started or self.status != Status.OK:
            self._step(self.time)

    def advance(self, until: float, end: float | None = None) -> Row:
        """One step toward `until`. It prepares for the growth that it foresees by then, or by the `end`."""
        began, before, start = time.perf_counter(), self.report.rows, self.time
        self._step(until)
        steps_left = ((until if end is None else end) - self.time) / (self.time - start or 1)
        self._programs.foresee(self.state, self._bounds, (before.max(), self.report.rows.max()), steps_left)
        rows = before.sum(), self.report.rows.sum()
        self.state = self.state.replace(sheet=balanced(self.state, self.solver, rows, self._imbalance))
        self.state = self.state.replace(sheet=tidied(self.state, self.solver, self._bounds.memory))
        return self.report.row(self.state, time.perf_counter() - began)

    def density(self) -> Float[np.ndarray, "*shape"] | Each:
        """On the solver's grid, now; on several devices, in slabs. A step of no length gives it without compiling."""
        grid = self.solver.grid_over(self.state.sheet)
        assert grid is not None
        # In patches, the particles' clouds are smaller than those that the step deposits on the grid.
        smaller_clouds = self.solver.zoom is not None and self.state.sheet.particle_count is not None
        if self.solver.self_gravity and self.status == Status.OK and not smaller_clouds:
            masses = self._step(self.time)
            if self.devices.size > 1:
                return _as_density(masses, grid, self.devices)
            return np.asarray(density_from_masses(np.asarray(masses.value), grid, self.devices))  # type: ignore[arg-type]
        sheet = self.state.sheet if self.devices.size == 1 else within_reach(self.state.sheet)
        parts = density_parts(sheet, grid, self.solver.projection)
        return np.asarray(parts.value) if self.devices.size == 1 else parts

    def _step(self, until: float) -> Each:
        """Again and again, until it has the room that it needs."""
        while True:
            self.state, masses, (rows, due) = self._programs.step(self.state, until)
            self.report.rows = np.asarray(rows, np.int64)
            self.report.check_threshold(self.state)
            if due and self.status == Status.OK:
                self.state = _prune(self.state, self.solver)
                self.report.count(self.state.sheet)
            match self.status:
                case Status.OK:
                    return Each(masses)
                case Status.OUT_OF_CAPACITY:
                    self.state = capacity.grown(self.state, self.solver, self._bounds)
                case Status.OUT_OF_REACH:
                    self.state = self.state.replace(sheet=within_reach(self.state.sheet, at_least=1.3))
                case _:
                    raise RunError(EXPLANATIONS[self.status], self.state)
