"""The output folder of a run: its files, and where to resume from."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from jcoldice.errors import InputError
from jcoldice.io.files import PARTIAL
from jcoldice.io.sheet_groups import was_written_by
from jcoldice.io.snapshot import Snapshot, open_snapshot, read_snapshot
from jcoldice.parallel.devices import ALONE, DeviceGroup

_OURS = re.compile(r"snapshot_(step_)?\d{3,}\.(h5|png)|checkpoint\.h5|history\.csv|sweep\.csv")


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

    def member(self, index: int) -> "Folder":
        return Folder(self.path / f"member_{index:03d}")

    def snapshot(self, index: int) -> Path:
        return self.path / f"snapshot_{index:03d}.h5"

    def snapshot_of_step(self, step: int) -> Path:
        return self.path / f"snapshot_step_{step:06d}.h5"

    def run_files(self) -> list[Path]:
        """Return the files that a run has written here. Any other file is the user's, and is never touched."""
        return sorted(file for file in self.path.iterdir() if _OURS.fullmatch(file.name)) if self.path.is_dir() else []

    def holds_a_run(self) -> bool:
        """Return whether a run or a sweep has written anything here."""
        return bool(self._files_with_members())

    def require_no_run(self) -> None:
        if self.holds_a_run():
            raise InputError(
                f"{self.path}: already holds a run; continue it with --resume, replace it "
                "with --overwrite, or choose another folder with --out"
            )

    def clear(self) -> None:
        for file in self._files_with_members():
            file.unlink()

    def _files_with_members(self) -> list[Path]:
        members = [Folder(path) for path in self.path.glob("member_[0-9][0-9][0-9]*")]
        return [file for folder in (self, *members) for file in folder.run_files()]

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
                leftover.unlink()
            yield
        finally:
            lock.release()

    def newest(self, devices: DeviceGroup = ALONE, cores: DeviceGroup = ALONE) -> Snapshot | None:
        """Read the latest whole snapshot or checkpoint, if any, onto `devices`, or onto `cores` if they wrote it."""
        steps, groups, failures = {}, {}, []
        for file in (file for file in self.run_files() if file.suffix == ".h5"):
            try:
                with open_snapshot(file) as content:
                    steps[file] = int(content["state"].attrs["steps"])
                    groups[file] = cores if was_written_by(content, cores) else devices
            except InputError as error:
                failures.append(error)
        for file in sorted(steps, key=lambda file: (steps[file], file.name), reverse=True):
            try:
                snapshot = read_snapshot(file, devices=groups[file])
            except InputError as error:
                failures.append(error)
                continue
            for failure in failures:
                warnings.warn(f"{failure}. Resuming from {file.name}", stacklevel=2)
            return snapshot
        if failures:
            raise InputError(f"{failures[0]}. There is none, so start again with --overwrite")
        return None
