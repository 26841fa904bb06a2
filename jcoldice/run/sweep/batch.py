"""A sweep on accelerators, where all members advance together in one program, under `vmap`."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jcoldice.dynamics.evolve import evolve
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import settled
from jcoldice.dynamics.state import EXPLANATIONS, State, Status, as_state
from jcoldice.errors import AccuracyWarning, InputError, RunError
from jcoldice.host import memory
from jcoldice.host.capacity import Bounds, starting_capacity, with_enough_capacity
from jcoldice.io.history import time_name
from jcoldice.io.snapshot import Snapshot, write_snapshot
from jcoldice.measure.density import density
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY
from jcoldice.parallel.members import vmap_over_devices
from jcoldice.run.meaning import grid_of, lattice_of, linear_power_at, solver_of, units_of
from jcoldice.run.measuring import Subject, kinds_asked
from jcoldice.run.resume import given_keys, stored_settings
from jcoldice.run.setup import prepare
from jcoldice.run.snapshots import read_snapshot
from jcoldice.run.starts.base import Power
from jcoldice.run.sweep.energies import energies_of, note_energies
from jcoldice.run.sweep.members import Member, Sweep
from jcoldice.run.sweep.table import Results, Table, failure_message, results_of_state
from jcoldice.zoom.options import SHORTAGE


def run_batch(sweep: Sweep, say: Callable[[str], object], *, resume: bool) -> None:
    """Run all members to each output time in turn, and write their snapshots and the table."""
    members, settings = sweep.members, sweep.shared
    if resume and sweep.folder.holds_a_run():
        raise InputError(
            f"{sweep.folder.path}: a sweep on an accelerator cannot resume; continue it on the CPU with "
            "JAX_PLATFORMS=cpu, or one member at a time with jcoldice run --resume"
        )
    if settings.output.every:
        message = "a sweep on an accelerator writes snapshots only at the times in `at`; leave it out"
        raise members[0].run_file.error("output.every", message)
    batch, table = _Batch(members), Table(sweep)
    with sweep.folder.claimed():
        if not resume:
            sweep.folder.clear(sweep.inputs)
        say(f"starting {len(members)} runs over {', '.join(members[0].values)}")
        for output, until in enumerate(settings.output.at):
            batch.advance(until, say)
            for member in members:
                table.add(member, output, batch.write(member, output))
            table.write()
            time, largest = time_name(settings.cosmology is not None), int(batch.states.sheet.simplex_count.max())
            say(f"{time} = {until:g}: {largest:,} simplices in the largest run")
    if (patches := batch.states.sheet.patches) is not None and (short := np.flatnonzero(patches.short).tolist()):
        warnings.warn(f"in members {short}, {SHORTAGE}", AccuracyWarning, stacklevel=2)
    explanations = EXPLANATIONS | {Status.OUT_OF_CAPACITY: "the memory limit was met"}
    statuses = enumerate(map(Status, batch.states.status.tolist()))
    if reasons := {index: explanations[status] for index, status in statuses if status != Status.OK}:
        raise RunError(failure_message(sweep, reasons))


@vmap_over_devices
def _evolve_all(state: State, solver: Solver, until: Float[Array, ""]) -> State:
    return evolve(state, solver, until, max_steps=2**30, throw=False)


class _Batch:
    """The states and the solvers of all members, each stacked along a first axis. They share one capacity."""

    def __init__(self, members: list[Member]) -> None:
        settings, solvers = members[0].settings, [solver_of(member.settings) for member in members]
        lattice, grid = lattice_of(settings), grid_of(settings)
        _require_one_program(members, (lattice_of(member.settings) for member in members))
        _require_one_program(members, map(jax.tree.structure, solvers))
        share = memory.require_memory(lattice, grid, settings.run.memory_gb, runs=len(members)) / len(members)
        self.bounds = Bounds(share, memory.largest_capacity(lattice, grid, share), LARGEST_CAPACITY)
        self.linear_powers: list[Power | None] = []
        self.stopped: dict[int, Results] = {}
        states = []
        for member, solver in zip(members, solvers, strict=True):
            setup = prepare(member.run_file)
            states.append(settled(as_state(setup.checked_sheet()), solver, settings.output.at[-1])[0])
            self.linear_powers.append(setup.start.linear_power())
        _require_one_program(members, ((jax.tree.structure(state), state.sheet.capacity) for state in states))
        self.solvers, self.states = _stacked(solvers), _stacked(states)
        if settings.refinement.enabled:
            first = self.states.sheet.capacity
            self._enlarge(max(first, min(starting_capacity(first), self.bounds.largest)))

    def advance(self, until: float, say: Callable[[str], object]) -> None:
        """Run all members to this time. One that the memory cannot hold stays behind, and its status says so."""

        def attempt(capacity: int) -> tuple[State, None]:
            if capacity > self.states.sheet.capacity:
                self._enlarge(capacity)
                say(f"growing to {capacity:,} simplices a run")
            ended = _evolve_all(self.states, self.solvers, jnp.full(len(self.states.status), until, float))
            # The states go back to one device, as at the start, so that the next call compiles nothing.
            self.states = jax.tree.map(jnp.asarray, jax.device_get(ended))
            return self.states, None

        with suppress(RunError):
            with_enough_capacity(attempt, self.states.sheet.capacity, self.bounds)

    def _enlarge(self, capacity: int) -> None:
        sheets = jax.vmap(lambda sheet: sheet.with_capacity(capacity))(self.states.sheet)
        self.states = self.states.replace(sheet=sheets)

    def write(self, member: Member, output: int) -> Results:
        """Write a member's snapshot if it has reached this output, and return its results in any case."""
        state, settings = jax.tree.map(itemgetter(member.index), self.states), member.settings
        grid = (solver := solver_of(settings)).grid_now(state.sheet)
        field, energies = np.asarray(density(state.sheet, grid, solver.projection)), energies_of(state, solver)
        results = results_of_state(state, energies, field)
        if state.status != Status.OK.value:
            # Each later call tries the member again, but its rows keep the results with which it first stopped.
            return self.stopped.setdefault(member.index, results)
        member.folder.path.mkdir(exist_ok=True)
        note_energies(member.folder, state.energy, energies)
        theory = linear_power_at(settings, self.linear_powers[member.index], float(state.sheet.time))
        facts = grid, stored_settings(settings, state), units_of(settings)
        snapshot = Snapshot(
            state, settings.cosmology is not None, field, *facts, [], theory, given=given_keys(member.run_file)
        )
        write_snapshot(path := member.folder.snapshot(output), snapshot)
        asked = settings.measure, settings.light_cone, lambda: prepare(member.run_file).sheet()
        for kind in kinds_asked(*asked[:2]):
            Subject(read_snapshot(path), *asked).write(path.with_suffix(""), kind)
        return results


def _require_one_program(members: list[Member], structures: Iterable[object]) -> None:
    """Refuse a sweep unless all its members have the same static structure, and name the key that changes it."""
    first, *others = structures
    for member, structure in zip(members[1:], others, strict=True):
        if structure != first:
            # The first member that differs from member 0 does so in one key.
            key = next(key for key, value in member.values.items() if value != members[0].values[key])
            raise member.run_file.error(
                key,
                "changes the compiled program, so it cannot be swept on an accelerator; make one sweep for each "
                "value, or sweep on the CPU with JAX_PLATFORMS=cpu",
            )


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *trees)
