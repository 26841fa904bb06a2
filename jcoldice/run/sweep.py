"""Many runs from one run file with lists of values, side by side under vmap."""

import math
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, get_args, get_origin

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jcoldice.dynamics.evolve import evolve
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import settled
from jcoldice.dynamics.state import EXPLANATIONS, State, Status, as_state
from jcoldice.errors import AccuracyWarning, InputError, RunError
from jcoldice.host import memory
from jcoldice.host.capacity import grown_capacity, starting_capacity
from jcoldice.io.history import time_name, write_table
from jcoldice.io.snapshot import Snapshot, write_snapshot
from jcoldice.measure.density import density
from jcoldice.parallel.members import vmap_over_devices
from jcoldice.run.assumptions import assumptions
from jcoldice.run.folder import Folder
from jcoldice.run.meaning import grid_of, lattice_of, linear_power_at, solver_of, units_of
from jcoldice.run.resume import stored_settings
from jcoldice.run.runfile import RunFile
from jcoldice.run.settings import KINDS, SECTIONS
from jcoldice.run.setup import Setup, prepare
from jcoldice.zoom.options import SHORTAGE

MOST_MEMBERS = 4096


def swept_values(run_file: RunFile) -> dict[str, list[Any]]:
    """The keys that hold a list where a run takes one value, or a list of lists where it takes a list."""
    swept = {}
    for name, section in run_file.content.items():
        if not isinstance(section, dict):
            continue
        model = KINDS.get(str(section.get("kind"))) if name == "initial" else SECTIONS.get(name)
        for key, field in model.model_fields.items() if model else ():
            value = section.get(key)
            if isinstance(value, list) and value and (isinstance(value[0], list) or not _takes_list(field.annotation)):
                swept[f"{name}.{key}"] = value
    return swept


def _takes_list(annotation: Any) -> bool:
    return get_origin(annotation) is list or any(map(_takes_list, get_args(annotation)))


def run_sweep(run_file: RunFile, folder: Folder, say: Callable[[str], object], *, overwrite: bool) -> Path:
    """Run every combination of the listed values, and return the table of results."""
    if not (swept := swept_values(run_file)):
        raise InputError(f"{run_file.path}: has no list of values to sweep; give one, such as threshold = [1e-5, 1e-6]")
    if (count := math.prod(map(len, swept.values()))) > MOST_MEMBERS:
        raise InputError(
            f"{run_file.path}: its lists make {count:,} runs, and the limit is {MOST_MEMBERS:,}; shorten them"
        )
    if not overwrite:
        folder.require_no_run(resumable=False)
    choices = [dict(zip(swept, values, strict=True)) for values in product(*swept.values())]
    setups = [prepare(run_file.with_values(values)) for values in choices]
    _require_one_program(run_file, choices, setups)
    if setups[0].settings.output.every:
        raise run_file.error("output.every", "a sweep writes snapshots only at the times in `at`; leave it out")
    for note in dict.fromkeys(note for setup in (setups[0], setups[-1]) for note in assumptions(setup)):
        say(f"note: {note}")
    batch, settings, rows = _Batch(setups), setups[0].settings, []
    name = time_name(settings.cosmology is not None)
    with folder.claimed():
        folder.clear()
        say(f"starting {count} runs over {', '.join(swept)}")
        for index, until in enumerate(settings.output.at):
            batch.advance(until, say)
            for member, (values, setup) in enumerate(zip(choices, setups, strict=True)):
                state = jax.tree.map(lambda leaf, member=member: leaf[member], batch.states)
                results = _results(state, setup, folder.member(member).snapshot(index))
                rows.append({"member": member, **_columns(values), name: float(state.sheet.time), **results})
            write_table(folder.sweep_table, list(rows[0]), rows)
            say(f"{name} = {until:g}: {int(batch.states.sheet.simplex_count.max()):,} simplices in the largest run")
    if (patches := batch.states.sheet.patches) is not None and (short := np.flatnonzero(patches.short).tolist()):
        warnings.warn(f"in members {short}, {SHORTAGE}", AccuracyWarning, stacklevel=2)
    if failed := np.flatnonzero(batch.states.status).tolist():
        status = Status(int(batch.states.status[failed[0]]))
        cause = "the memory limit was met" if status == Status.OUT_OF_CAPACITY else EXPLANATIONS[status]
        raise RunError(f"members {failed} stopped short; in the first, {cause}. {folder.sweep_table} has all results")
    return folder.sweep_table


def _require_one_program(run_file: RunFile, choices: list[dict[str, Any]], setups: list[Setup]) -> None:
    def program(setup: Setup) -> tuple:
        settings = setup.settings
        placing = getattr(settings.initial, "size", None)
        return jax.tree.structure(solver_of(settings)), lattice_of(settings), placing, settings.output, settings.run

    for values, setup in zip(choices, setups, strict=True):
        # The first member that differs from member 0 does so in one key.
        if program(setup) != program(setups[0]):
            key = next(key for key in values if values[key] != choices[0][key])
            raise run_file.error(
                key, "changes the compiled program, so it cannot be swept; make one sweep for each value"
            )


@vmap_over_devices
def _evolve_all(state: State, solver: Solver, until: Array) -> State:
    return evolve(state, solver, until, max_steps=2**30, throw=False)


class _Batch:
    def __init__(self, setups: list[Setup]) -> None:
        settings, lattice = setups[0].settings, lattice_of(setups[0].settings)
        grid = grid_of(settings)
        allowed = memory.require_memory(lattice, grid, settings.run.memory_gb, runs=len(setups))
        self.largest = memory.largest_capacity(lattice, grid, allowed / len(setups))
        self.solvers = _stacked([solver_of(setup.settings) for setup in setups])
        self.states = _stacked([settled(as_state(setup.sheet()), solver_of(setup.settings))[0] for setup in setups])
        if settings.refinement.enabled:
            self._resize(starting_capacity(self.states.sheet.capacity))

    def advance(self, until: float, say: Callable[[str], object]) -> None:
        while True:
            ended = _evolve_all(self.states, self.solvers, jnp.full(len(self.states.status), until, float))
            # Back on one device, as at the start, so that the next call compiles nothing.
            self.states = jax.tree.map(jnp.asarray, jax.device_get(ended))
            needs = np.where(self.states.status == Status.OUT_OF_CAPACITY.value, self.states.needed_capacity, 0)
            if not (needed := int(needs[needs <= self.largest].max(initial=0))):
                return
            self._resize(grown_capacity(self.states.sheet.capacity, needed))
            say(f"growing to {self.states.sheet.capacity:,} simplices a run")

    def _resize(self, capacity: int) -> None:
        capacity = max(self.states.sheet.capacity, min(capacity, self.largest))
        self.states = self.states.replace(
            sheet=jax.vmap(lambda sheet: sheet.with_capacity(capacity))(self.states.sheet)
        )


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *trees)


def _columns(values: dict[str, Any]) -> dict[str, Any]:
    """A column for each number: the list under `key` becomes key_0, key_1, ..."""
    columns: dict[str, Any] = {}
    for key, value in values.items():
        columns |= {f"{key}_{i}": item for i, item in enumerate(value)} if isinstance(value, list) else {key: value}
    return columns


def _results(state: State, setup: Setup, path: Path) -> dict[str, Any]:
    """A member's row of the table. If it reached the output time, its snapshot is written too."""
    settings, grid = setup.settings, grid_of(setup.settings)
    field = np.asarray(density(state.sheet, grid, solver_of(settings).projection))
    if state.status == Status.OK.value:
        path.parent.mkdir(exist_ok=True)
        theory = linear_power_at(settings, setup.start.linear_power(), float(state.sheet.time))
        facts = grid, stored_settings(settings, state), units_of(settings)
        write_snapshot(path, Snapshot(state, settings.cosmology is not None, field, *facts, [], theory))
    return {
        "status": Status(int(state.status)).name.lower(),
        "steps": int(state.steps),
        "simplices": int(state.sheet.simplex_count - (state.sheet.particle_count or 0)),
        "kinetic": float(state.energy.kinetic),
        "potential": float(state.energy.potential),
        "energy_error": float(state.energy.error),
        "peak_density": float(field.max()),
        "density_rms": float(field.std()),
    }
