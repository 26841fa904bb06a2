"""The output folder of a run: its files, and where to resume from."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
from filelock import FileLock, Timeout

from jcoldice.errors import InputError
from jcoldice.files import PARTIAL
from jcoldice.io.sheet_groups import was_written_by
from jcoldice.io.snapshot import Snapshot, open_snapshot, read_snapshot
from jcoldice.jobs.derived import derived_files
from jcoldice.parallel.devices import ALONE, DeviceGroup

_OURS = re.compile(r"snapshot_(step_)?\d{3,}\.h5|checkpoint\.h5|history\.csv|sweep\.csv|\.energies\.json")
_NUMBERED = re.compile(r"snapshot_(\d{3,5})\.h5")


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def history(self) -> Path:
        return self.path / "history.csv"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.h5"

    @property
    def sweep_table(self) -> Path:
        return self.path / "sweep.csv"

    @property
    def energies(self) -> Path:
        return self.path / ".energies.json"

    def member(self, index: int) -> "Folder":
        return Folder(self.path / f"member_{index:03d}")

    def members(self) -> list["Folder"]:
        """Return the folders of a sweep's members that hold any of a run's files, in order."""
        paths = sorted(self.path.glob("member_[0-9][0-9][0-9]*"), key=lambda path: (len(path.name), path.name))
        return [member for member in map(Folder, paths) if member.run_files()]

    def runs(self) -> list["Folder"]:
        """Return this folder, and those of its members."""
        return [self, *self.members()]

    def snapshot(self, index: int) -> Path:
        return self.path / f"snapshot_{index:03d}.h5"

    def snapshot_of_step(self, step: int) -> Path:
        return self.path / f"snapshot_step_{step:06d}.h5"

    def run_files(self) -> list[Path]:
        """Return the files that a run has written here. Any other file is the user's."""
        return sorted(file for file in self.path.iterdir() if _OURS.fullmatch(file.name)) if self.path.is_dir() else []

    def saved_states(self) -> list[Path]:
        """Return the snapshots and the checkpoint."""
        return [file for file in self.run_files() if file.suffix == ".h5"]

    def lacking(self) -> list[Path]:
        """Return the snapshots before the last one of each run here that are missing or do not open."""
        paths = []
        for run in self.runs():
            numbers = [int(found[1]) for file in run.saved_states() if (found := _NUMBERED.fullmatch(file.name))]
            paths += [run.snapshot(index) for index in range(max(numbers, default=0))]
        return [path for path in paths if not opens(path)]

    def holds_a_run(self) -> bool:
        """Return whether a run or a sweep has written anything here."""
        return bool(self.run_files() or self.members() or derived_files(self.path, "snapshot_???.png"))

    def holds_a_sweep(self) -> bool:
        return self.sweep_table.exists() or bool(self.members())

    def require_no_run(self) -> None:
        if self.holds_a_run():
            raise InputError(
                f"{self.path}: already holds a run; continue it with --resume, replace it "
                "with --overwrite, or choose another folder with --out"
            )

    def require_no_results(self) -> None:
        """Refuse to start a run again beside pictures or exports, whose snapshots must have been moved away."""
        pictures = derived_files(self.path)
        if pictures:
            raise InputError(
                f"{self.path}: holds {pictures[0].name} of a run, but no snapshot or checkpoint to resume from; put "
                "the newest one back, or start again in another folder with --out"
            )

    def clear(self, inputs: Iterable[Path] = ()) -> None:
        """Delete the run or the sweep that is here, with its exports, unless the new run has `inputs` among them."""
        files = [file for run in self.runs() for file in (*run.run_files(), *derived_files(run.path))]
        files = files if self.holds_a_run() else []
        needed = {file.resolve() for file in inputs} & {file.resolve() for file in files}
        if needed:
            raise InputError(
                f"{self.path}: replacing its run would delete {min(needed).name}, from which the new run starts; "
                "choose another folder with --out"
            )
        for run in self.runs():
            run.require_own_files()
        for file in files:
            file.unlink()

    def require_own_files(self) -> None:
        """Refuse a whole file of another program that has one of a run's names."""
        for file in self.run_files():
            if _is_foreign(file):
                raise InputError(f"{file}: jcoldice did not write this, so it is not replaced; move it, or give --out")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it. The system frees the lock if this run is killed."""
        lock = FileLock(self.path / ".lock", blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path}: another run is writing here; wait for it, or choose another folder with --out"
            ) from None
        except NotImplementedError:
            pass  # Some cluster file systems have no locks.
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot write here ({error.strerror}); choose another folder with --out"
            ) from None
        try:
            for leftover in self.path.glob(f".*{PARTIAL}"):
                if _OURS.fullmatch(leftover.name[1:].removesuffix(PARTIAL)):
                    leftover.unlink()
            yield
        finally:
            lock.release()

    def newest(self, devices: DeviceGroup = ALONE, cores: DeviceGroup = ALONE) -> Snapshot | None:
        """Read the latest whole snapshot or checkpoint, if any, onto `devices`, or onto `cores` if they wrote it."""
        steps, groups, failures = {}, {}, []
        for file in self.saved_states():
            try:
                with open_snapshot(file) as content:
                    steps[file] = int(content["state"].attrs["steps"])
                    groups[file] = cores if was_written_by(content, cores) else devices
            except InputError as error:
                failures.append(_damage(error))
        for file in sorted(steps, key=lambda file: (steps[file], file.name), reverse=True):
            try:
                snapshot = read_snapshot(file, devices=groups[file])
            except InputError as error:
                failures.append(_damage(error))
                continue
            for failure in failures:
                warnings.warn(f"{failure}. Resuming from {file.name}", stacklevel=2)
            return snapshot
        if failures:
            worthless = self.run_files() == self.saved_states() and not derived_files(self.path)
            cure = "with --overwrite" if worthless else "in another folder with --out"
            raise InputError(f"{failures[0]}. There is none, so start again {cure}")
        return None


def _damage(error: InputError) -> InputError:
    """Return the error of a damaged snapshot. Raise any other, since that snapshot may be whole and the newest."""
    if "this snapshot is cut off or damaged" not in str(error):
        raise InputError(f"{error}. The run is as it was, and --resume can then continue it") from None
    return error


def opens(path: Path) -> bool:
    try:
        with open_snapshot(path):
            return True
    except InputError:
        return False


def _is_foreign(path: Path) -> bool:
    if path.suffix == ".csv":
        with path.open("rb") as table:
            first = table.readline(20)
        return bool(first) and not first.startswith((b"step,a", b"step,t", b"member,"))
    with suppress(OSError, RuntimeError), h5py.File(path, "r", locking=False) as file:
        return "format_version" not in file.attrs
    return False  # What does not open is a damaged snapshot.
