"""The loop on the host, where the capacity can grow between steps."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.aliases import Number, Row
from jcoldice.arguments import public
from jcoldice.dynamics.own_functions import with_closures
from jcoldice.dynamics.parts import dynamics_of
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.soundness import watched
from jcoldice.dynamics.start import runnable, settled
from jcoldice.dynamics.state import State
from jcoldice.dynamics.step import pruned
from jcoldice.errors import InputError, RunError, is_concrete
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.devices import Each, Result
from jcoldice.refine.options import Refinement
from jcoldice.status import EXPLANATIONS, Status
from jcoldice.stepper import capacity
from jcoldice.stepper.balance import balanced, recut
from jcoldice.stepper.memory import Footprint
from jcoldice.stepper.order import tidied
from jcoldice.stepper.programs import compiled_adapt, compiled_move
from jcoldice.stepper.report import Report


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

    This loop runs on the host; under `jit`, `grad` or `vmap`, use `evolve`. Without a cosmology, `until` may lie before
    the sheet's time, and the run goes backward.

    Args:
        start: An initial sheet, or the state that an earlier call returned.
        on_step: Called after each step with a dict of the columns of history.csv.
        memory_gb: The most memory to grow into; by default, what is free.

    Raises:
        RunError: With the last good state, after a NaN or at the memory limit.
    """
    if not is_concrete((start, solver, until)):
        raise InputError("simulate grows arrays on the host and cannot be traced; under jit, grad or vmap use evolve")
    expects_growth = isinstance(solver.refinement, Refinement)
    state, solver, until = runnable(start, solver, until)
    stepper = Stepper(state, solver, memory_gb, expects_growth=expects_growth)
    stepper.begin()
    while stepper.time != float(until):
        row = stepper.advance(float(until))
        if on_step is not None:
            on_step(row)
    return stepper.state.replace(watch=None)


_copied = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))
_pruned = jax.jit(lambda state, rule: pruned(state, rule, jnp.bool_(True))[0], donate_argnums=0)


class _Stopped(RunError):
    """The opening refinement was asked to stop."""


class Stepper:
    """Takes one step at a time. Each step reuses the arrays of `state`, which is a copy unless it may `consume`.

    Args:
        end: The time at which the run is to end, which sets the pace of a scheme with a given number of steps.
        expects_growth: Whether a tight sheet gets room before its first step, and not only once it needs some.
    """

    def __init__(
        self,
        state: State,
        solver: Solver,
        memory_gb: float | None = None,
        imbalance: float = 0.15,
        consume: bool = False,
        end: Number | None = None,
        expects_growth: bool = True,
    ) -> None:
        state, solver = settled(state, solver, state.sheet.time if end is None else end)
        with_closures(solver, state.sheet)  # This only checks the user's functions, since nothing here is traced.
        state = watched(state, solver)
        sheet, self.solver, self.devices, self._imbalance = state.sheet, solver, state.sheet.devices, imbalance
        self.report, self.dynamics = Report(state, solver), dynamics_of(solver, state)
        count, least = int(self.report.rows.sum()), sheet.least_capacity()
        self._bounds = bounds = capacity.Bounds.of(sheet, solver, count, memory_gb)
        if not (
            consume and Footprint.of(solver, sheet) in (Footprint.LEAN, Footprint.LATTICE) and count > capacity.LARGE
        ):
            sheet = _copied(sheet)
        sheet = sheet.replace(universe=_copied(sheet.universe))  # Its arrays are those of the caller's cosmology.
        if expects_growth and solver.refinement is not None and not state.started and sheet.capacity == least:
            room = min(capacity.starting_capacity(count) // self.devices.size, bounds.largest, bounds.ceiling)
            sheet = capacity.moved_into(sheet, max(least, room))
        if sheet.partition is not None and not state.started:
            sheet = within_reach(sheet, anew=True)
        self.state: State = self.devices.replicated(_copied(state.replace(sheet=None)).replace(sheet=sheet))
        self._stop: Callable[[], bool] = bool

    @property
    def time(self) -> float:
        return float(self.state.sheet.time)

    @property
    def status(self) -> Status:
        return Status(int(self.state.status))

    def begin(self, stop: Callable[[], bool] = bool) -> bool:
        """Refine the initial sheet and take its energy, or finish a refinement that lacked room.

        It asks whether to `stop` each time that the arrays must grow. If so, it returns False, and can go on later.
        """
        self._stop = stop
        try:
            while not self.state.started or self.status != Status.OK:
                self.step(self.time)
        except _Stopped as stopped:
            self.state = stopped.state
            return False
        finally:
            self._stop = bool
        return True

    def advance(self, until: float) -> Row:
        """Take one step toward `until`."""
        began, before = time.perf_counter(), self.report.rows
        self.step(until)
        rows = self.report.rows
        self._replace_sheet(balanced(self.state, self.solver, (before.sum(), rows.sum()), self._imbalance))
        self._replace_sheet(tidied(self.state, self.solver, self._bounds.memory))
        return self.report.row(self.state, time.perf_counter() - began)

    def step(self, until: float) -> Each:
        """Move, adapt, and prune if that is due. Return the voxel masses in the middle of the step."""
        rule = self.dynamics.refinement

        def move_and_adapt() -> tuple[Each, bool]:
            end, due = np.array(until, self.solver.precision), False
            self.state, masses, pending = compiled_move(self.state, self.dynamics, end)
            if self.status == Status.OUT_OF_REACH:
                self._replace_sheet(within_reach(self.state.sheet, at_least=1.3))
                return move_and_adapt()
            if rule is not None and (rule.prunes or pending.splits):
                self.state, rows, due = compiled_adapt(self.state, self.dynamics, pending)
                self.report.rows = np.asarray(rows, np.int64)
            self.report.warn(self.state)
            return masses, due

        def prune() -> None:
            self.state = _pruned(self.state.replace(status=self.state.status * 0), rule)
            self.report.count(self.state.sheet)

        masses, due = self._with_room(move_and_adapt)
        if due:
            self._with_room(prune)
        return masses

    def _with_room(self, action: Callable[[], Result]) -> Result:
        """Do something to the state. If the mesh overflows, enlarge its arrays and do it again."""

        def attempt(rows: int) -> tuple[State, Result]:
            sheet = self.state.sheet
            if rows > sheet.capacity:
                self._replace_sheet(
                    recut(sheet, self.solver, rows) if sheet.partition else capacity.moved_into(sheet, rows)
                )
            result = action()
            if self.status == Status.OUT_OF_CAPACITY and self._stop():
                raise _Stopped("stopped", self.state)
            return self.state, result

        try:
            result = capacity.with_enough_capacity(attempt, self.state.sheet.capacity, self._bounds)[1]
        except RunError as error:
            sheet = self.state.sheet
            if sheet.partition:  # A new cut mends a seam that has overflowed.
                error.state = self.state.replace(sheet=recut(sheet, self.solver, sheet.capacity))
            raise
        if self.status != Status.OK:
            raise RunError(EXPLANATIONS[self.status], self.state)
        return result

    def _replace_sheet(self, sheet: Sheet) -> None:
        self.state = self.state.replace(sheet=sheet)
