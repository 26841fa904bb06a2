"""Carry out a run file: step from output to output, and write checkpoints on the way."""

import re
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jcoldice.aliases import Row
from jcoldice.dynamics.state import State, as_state
from jcoldice.errors import InputError, RunError
from jcoldice.io import history
from jcoldice.io.snapshot import Snapshot, read_image, write_snapshot
from jcoldice.io.stamps import facts_in, save_figure
from jcoldice.jobs.derived import derived_files, require_free
from jcoldice.jobs.folder import Folder
from jcoldice.jobs.histories import drop_repeated_histories, set_history_aside
from jcoldice.jobs.measuring import Subject, files_of, kinds_asked, kinds_owed
from jcoldice.jobs.resume import given_keys, require_same_precision, resumed_settings, stored_settings
from jcoldice.jobs.saved_density import density_now
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import lattice_counts
from jcoldice.parallel.devices import ALONE, DeviceGroup, Each, Result
from jcoldice.plot.density import draw_density
from jcoldice.plot.view import time_title
from jcoldice.runfile.advice import cure_for_a_long_run, note_on_the_scheme
from jcoldice.runfile.assumptions import assumptions, warn_of_slips
from jcoldice.runfile.meaning import (
    cosmology_of,
    grid_of,
    is_hybrid,
    lattice_of,
    linear_power_at,
    memory_limit,
    solver_of,
    units_of,
    way_of,
)
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.setup import Setup, first_sheet, input_files, prepare
from jcoldice.runfile.snapshots import read_snapshot
from jcoldice.runfile.starts.base import grown
from jcoldice.runfile.text import RunFile
from jcoldice.status import Status
from jcoldice.stepper.capacity import on_cores, repays_moving, worth_sharing
from jcoldice.stepper.loop import Stepper


class Progress:
    """What a job tells its user as it goes. This base is silent, as a member of a sweep is."""

    def started(self, name: str, now: float, end: float, simplices: int, resumed: bool) -> None: ...
    def expects(self, nodes: int, cure: str) -> None:
        """`nodes` counts those of a lattice, and is zero for a mesh."""

    def noted(self, note: str) -> None: ...
    def stepped(self, row: Row) -> None: ...
    def wrote(self, path: Path) -> None: ...


@dataclass
class Requests:
    """What is asked of a running job. Signal handlers set these flags, and the job reads them after each step."""

    began: float = field(default_factory=time.monotonic)
    checkpoint: bool = False
    stop: bool = False


def run_job(
    run_file: RunFile,
    folder: Folder,
    progress: Progress,
    requests: Requests,
    devices: DeviceGroup,
    *,
    cores: DeviceGroup = ALONE,
    resume: bool,
    overwrite: bool,
    memory_gb: float | None = None,
    before_snapshot: Callable[[Stepper], None] | None = None,
) -> bool:
    """Run the job, and return whether it reached its last output. If it did not, it has left a checkpoint.

    The run moves from `devices` to `cores` once it is large enough, and has run long enough, to gain by them.
    `memory_gb` is a limit besides the run file's, such as a member's share of a sweep's memory.
    `before_snapshot` is called at each of the times in `at`.
    """

    def leading(action: Callable[[], Result]) -> Result:
        """Call the action in the leading process only, and give its result or its error to all the processes."""
        own: Any = action if devices.leads else lambda: None
        return devices.from_processes(devices.together(own))[0]

    if resume and leading(folder.holds_a_sweep):
        raise InputError(
            f"{folder.path}: holds a sweep; continue it with jcoldice sweep --resume, or resume one member, with "
            f"--out {folder.member(0).path}"
        )
    fresh = None
    if not (resume and leading(folder.run_files)):
        if not overwrite:
            leading(folder.require_no_run)
        fresh = _fresh_start(run_file, devices, cores, progress)
    with ExitStack() as stack:
        leading(lambda: stack.enter_context(folder.claimed()))
        if resume:
            leading(folder.require_own_files)
            leading(lambda: require_same_precision(run_file, folder))
        if resume and (snapshot := folder.newest(devices, cores)) is not None:
            job = _Job(run_file, resumed_settings(run_file, snapshot), snapshot, folder, progress, cores, memory_gb)
            del snapshot
            leading(job.require_free_names)
        else:
            if resume:
                leading(folder.require_no_results)
            job = _Job(
                run_file,
                *(fresh or _fresh_start(run_file, devices, cores, progress)),
                folder,
                progress,
                cores,
                memory_gb,
            )
            if not (resume or overwrite):
                leading(folder.require_no_run)
            inputs = input_files(run_file, job.settings)
            leading(job.require_free_names)
            leading(lambda: set_history_aside(folder) if resume else folder.clear(inputs))
        del fresh
        finished = job.run(requests, before_snapshot)
        leading(lambda: drop_repeated_histories(folder))
        return finished


def _fresh_start(
    run_file: RunFile, devices: DeviceGroup, cores: DeviceGroup, progress: Progress
) -> tuple[Settings, Snapshot]:
    setup = prepare(run_file, devices=devices)
    for note in devices.together(lambda: _notes_on(setup)):
        progress.noted(note)
    if _gains_by(cores, setup.settings, setup.start.counts(lattice_of(setup.settings))[1]):
        devices = cores
    settings, state = setup.settings, as_state(setup.checked_sheet(devices))
    theory = linear_power_at(settings, setup.start.linear_power(), float(state.sheet.time))
    return settings, Snapshot(state, settings.cosmology is not None, linear_power=theory, given=given_keys(run_file))


def _notes_on(setup: Setup) -> list[str]:
    warn_of_slips(setup)
    return [*assumptions(setup), *filter(None, [note_on_the_scheme(setup)])]


def _gains_by(cores: DeviceGroup, settings: Settings, simplices: int) -> bool:
    """Return whether a run of this size is faster on the cores. One with a memory limit stays."""
    if memory_limit(settings) is not None:
        return False
    return worth_sharing(*_meshes(settings), simplices, cores.size, is_hybrid(settings))


def _meshes(settings: Settings) -> tuple[Grid, Grid | None]:
    return lattice_of(settings), grid_of(settings) if settings.gravity.self_gravity else None


def _sheet_rows(row: Row) -> int:
    return int(row["simplices"] + row.get("particles", 0))


class _Job:
    def __init__(
        self,
        run_file: RunFile,
        settings: Settings,
        start: Snapshot,
        folder: Folder,
        progress: Progress,
        cores: DeviceGroup,
        memory_gb: float | None,
    ) -> None:
        self.settings, self.folder, self.progress, self.cores = settings, folder, progress, cores
        self.memory_gb = min(filter(None, [memory_limit(self.settings), memory_gb]), default=None)
        self.linear_power, self.given = start.linear_power, start.given
        if start.linear_power is not None and (cosmology := cosmology_of(settings)) is not None:
            self.linear_power = grown(start.linear_power, cosmology, float(start.state.sheet.time), back=True)
        self.first_sheet = (
            partial(first_sheet, run_file, settings) if self.settings.measure and self.settings.measure.biased else None
        )
        self._step_from(start.state)
        self.rows, self.expanding = start.history, start.expanding
        self.time_name, self.columns = history.time_name(self.expanding), history.columns(self.expanding)
        # A run goes on with the columns that it has.
        self.columns += [name for name in self.stepper.report.further_columns if not self.rows or name in self.rows[0]]
        self.rows_at_start, self.stepped = len(self.rows), sum(map(_sheet_rows, self.rows))
        self.saved_at, self.saving_takes = time.monotonic(), 0.0
        self.measuring_takes: float | None = None

    def require_free_names(self) -> None:
        """Refuse now any file of the user's that a picture or a measurement would replace."""
        settings = self.settings
        for index in range(len(settings.output.at)):
            stem = self.folder.snapshot(index).with_suffix("")
            for kind in kinds_asked(settings.measure, settings.light_cone):
                for path in files_of(stem, kind):
                    require_free(path)
        for picture in self.folder.path.glob("snapshot_*[0-9][0-9][0-9].png") if settings.output.pictures else ():
            if re.fullmatch(r"snapshot_(step_)?\d+", picture.stem):
                require_free(picture)

    def _step_from(self, state: State) -> None:
        settings, self.devices = self.settings, state.sheet.devices
        self.stepper = Stepper(
            state,
            solver_of(settings),
            self.memory_gb,
            settings.run.imbalance,
            consume=True,
            end=settings.output.at[-1],
        )

    def run(self, requests: Requests, before_snapshot: Callable[[Stepper], None] | None) -> bool:
        end, resumed = self.settings.output.at[-1], bool(self.stepper.state.started)
        nodes = lattice_counts(lattice_of(self.settings))[0] if is_hybrid(self.settings) else 0
        self.progress.expects(nodes, cure_for_a_long_run(self.settings))
        self.progress.started(self.time_name, self.stepper.time, end, self.stepper.report.simplices, resumed)
        if self.devices.leads:
            history.write_table(self.folder.history, self.columns, self.rows)
        try:
            return self._through_outputs(requests, before_snapshot)
        except RunError as error:
            self.stepper.state = error.state
            self._save(self.folder.checkpoint, None)
            raise RunError(
                f"the run stopped at {self.time_name} = {self.stepper.time:.6g}: {error}. "
                f"Its last good state is in {self.folder.checkpoint}",
                error.state,
            ) from None

    def _through_outputs(self, requests: Requests, before_snapshot: Callable[[Stepper], None] | None) -> bool:
        began, cut_short = time.monotonic(), self.stepper.status == Status.OUT_OF_CAPACITY
        if not self.stepper.begin(lambda: any(self.devices.from_processes(requests.stop))):
            self._save(self.folder.checkpoint, None)
            return False
        compiling_takes = time.monotonic() - began
        if cut_short and self.stepper.state.steps:
            # The step that met the memory limit has only now been finished, so the history lacks its row.
            self._record(self.stepper.report.row(self.stepper.state, compiling_takes))
        for index, until in enumerate(np.array(self.settings.output.at, self.settings.precision).tolist()):
            while way_of(self.settings) * (until - self.stepper.time) > 0:
                steps = int(self.stepper.state.steps)
                if steps and any(steps % count == 0 for count in self.settings.output.every or ()):
                    self._output(self.folder.snapshot_of_step(steps), is_now=True)
                stop = requests.stop or self._time_is_short(requests, compiling_takes)
                due = time.monotonic() - self.saved_at >= self.settings.run.checkpoint_seconds
                stop, save = np.any(self.devices.from_processes((stop, requests.checkpoint or due)), 0)
                if stop or save:
                    requests.checkpoint = False
                    self._save(self.folder.checkpoint, None)
                if stop:
                    return False
                if self._moves_with(int(self.stepper.report.rows.sum())):
                    self._step_from(on_cores(self.stepper.state, self.stepper.solver.refinement, self.cores))
                self._record(self.stepper.advance(until))
            if before_snapshot is not None and self.stepper.time == until:
                before_snapshot(self.stepper)
            self._output(self.folder.snapshot(index), is_now=self.stepper.time == until)
            measuring = partial(self._measure, self.folder.snapshot(index), until, requests)
            if not self.devices.from_processes(self.devices.together(measuring))[0]:
                return False
        return True

    def _moves_with(self, simplices: int) -> bool:
        """Return whether a run with so many simplices should move to the cores now.

        The answer depends on the history and not on the clock, so that a resumed run moves at the same step.
        """
        past = len(self.rows), self.stepped, self.cores.size
        # A hybrid snapshot has no cuts, so such a run opens on one core, and goes back to the others at once.
        due = is_hybrid(self.settings) or repays_moving(*_meshes(self.settings), *past)
        return due and self.devices.size == 1 and _gains_by(self.cores, self.settings, simplices)

    def _time_is_short(self, requests: Requests, compiling_takes: float) -> bool:
        """Return whether one more step and a checkpoint might pass `max_seconds`."""
        limit = self.settings.run.max_seconds
        if limit is None or not self._has_worked():
            return False
        sheet = self.stepper.state.sheet
        recent = sorted(row["seconds"] for row in self.rows[-3:]) or [0.0]
        may_grow = self.stepper.solver.refinement is not None and self.stepper.report.rows.max() > 0.9 * sheet.capacity
        saving = max(self.saving_takes, 3e-6 * int(self.stepper.report.rows.sum()))
        ahead = 2 * recent[len(recent) // 2] + 2 * saving + (compiling_takes if may_grow else 0) + min(2.0, 0.1 * limit)
        return time.monotonic() - requests.began + ahead >= limit

    def _has_worked(self) -> bool:
        """A job always takes one step or makes one measurement, so that a chain of short jobs comes to an end."""
        return len(self.rows) > self.rows_at_start or self.measuring_takes is not None

    def _record(self, row: Row) -> None:
        self.rows.append(row)
        self.stepped += _sheet_rows(row)
        if self.devices.leads:
            history.append_row(self.folder.history, self.columns, row)
        self.progress.stepped(row)

    def _output(self, path: Path, is_now: bool) -> None:
        """Write a snapshot and its picture, or whichever of them an interrupted run still owes."""
        picture, image = path.with_suffix(".png"), None
        draws = self.devices.leads and self.settings.output.pictures
        if self.devices.leads and path.exists() and (is_now or (draws and not picture.exists())):
            with suppress(InputError):
                image = read_image(path, checked=True)
        if is_now and self.devices.from_processes(image is None)[0]:
            self._save(path, density_now(self.stepper))
            image = read_image(path, checked=False) if draws else None
        if is_now and self.devices.leads:
            self.folder.checkpoint.unlink(missing_ok=True)
        if draws and image is not None and not picture.exists():
            (density, now, grid), box = image, units_of(self.settings).get("box_mpc_h")
            facts = {self.time_name: now, "box_mpc_h": box} | facts_in(self.settings.model_dump())
            save_figure(picture, draw_density(density, grid, time_title(self.expanding, now, box), box), facts)

    def _forget(self, path: Path) -> None:
        """Delete what was made of an earlier snapshot of this name."""
        for file in derived_files(path.parent, f"{path.stem}[._]*") if self.devices.leads else ():
            file.unlink()

    def _measure(self, path: Path, now: float, requests: Requests) -> bool:
        """Make the measurements that a snapshot lacks, and say whether there was time. One device makes them."""
        if not self.devices.leads:
            return True
        section, lensing, limit = self.settings.measure, self.settings.light_cone, self.settings.run.max_seconds
        subject, stem = None, path.with_suffix("")
        for kind in kinds_owed(stem, section, lensing, {self.time_name: now}):
            ahead = time.monotonic() - requests.began + (self.measuring_takes or 0) + min(2.0, 0.1 * (limit or 0))
            if requests.stop or (limit is not None and self._has_worked() and ahead >= limit):
                return False
            began = time.monotonic()
            try:
                subject = subject or Subject(read_snapshot(path), section, lensing, self.first_sheet)
            except InputError as error:
                if path.exists():
                    warnings.warn(
                        f"{str(error).removesuffix('; use an earlier one')}, so it is not measured", stacklevel=2
                    )
                break
            if subject.write(stem, kind):
                self.progress.wrote(files_of(stem, kind)[0])
                self.measuring_takes = max(self.measuring_takes or 0, time.monotonic() - began)
        return True

    def _save(self, path: Path, density: np.ndarray | Each | None) -> None:
        began, settings = time.monotonic(), self.settings
        if path != self.folder.checkpoint:
            self._forget(path)
        grid = self.stepper.solver.grid_now(self.stepper.state.sheet)
        facts = grid, stored_settings(settings, self.stepper.state), units_of(settings), self.rows
        theory = linear_power_at(settings, self.linear_power, self.stepper.time)
        write_snapshot(path, Snapshot(self.stepper.state, self.expanding, density, *facts, theory, given=self.given))
        self.saved_at = time.monotonic()
        self.saving_takes = self.saved_at - began
        self.progress.wrote(path)
