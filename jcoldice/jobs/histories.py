"""What is done with history.csv once it has been written."""

import csv
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from jcoldice.jobs.folder import Folder


def largest_energy_error(folder: Folder) -> float | None:
    """Return the largest magnitude of the energy error in any step of a run or a sweep, or None if there was none."""
    errors = []
    for run in folder.runs():
        with suppress(ValueError, KeyError):
            errors += [abs(float(row["energy_error"])) for row in _rows(run.history)]
    return float(np.max(errors)) if errors else None


def set_history_aside(folder: Folder) -> None:
    """Keep the history of a run that has left no snapshot, before a resume starts that run again."""
    if not folder.history.exists() or folder.history.read_bytes().count(b"\n") < 2:
        return
    kept = next(path for number in count(1) if not (path := folder.path / f"history_earlier_{number}.csv").exists())
    folder.history.rename(kept)
    warnings.warn(
        f"{folder.path}: has a history but no snapshot to resume from, so the run starts again. That history is kept "
        f"as {kept.name}, unless the run repeats it",
        stacklevel=2,
    )


def drop_repeated_histories(folder: Folder) -> None:
    """Delete each history that was set aside and with which the present one begins, apart from the wall times."""
    for path in folder.path.glob("history_earlier_[0-9]*.csv"):
        earlier, present = ([row | {"seconds": ""} for row in _rows(file)] for file in (path, folder.history))
        if earlier and earlier == present[: len(earlier)]:
            path.unlink()


def _rows(path: Path) -> list[dict[str, str]]:
    """Read the whole rows of a history. A run that was killed may have left a part of one more."""
    try:
        return list(csv.DictReader(path.read_text(errors="replace").split("\n")[:-1]))
    except (OSError, csv.Error):
        return []
