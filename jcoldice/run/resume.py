"""Check that a run file continues the run that a snapshot holds."""

import json
from pathlib import PureWindowsPath
from typing import Any

from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.io.snapshot import Snapshot, open_snapshot
from jcoldice.run.defaults import with_solver_defaults
from jcoldice.run.folder import Folder
from jcoldice.run.runfile import RunFile
from jcoldice.run.settings import Settings
from jcoldice.run.setup import Setup, prepare


def resumed_setup(run_file: RunFile, snapshot: Snapshot) -> Setup:
    """Return the run file's setup, provided that every setting which shaped the snapshot is unchanged."""
    setup = prepare(run_file, devices=snapshot.state.sheet.devices)
    _require_unchanged(run_file, setup.settings, snapshot.settings, snapshot.state.threshold is not None)
    return setup


def require_continuation(run_file: RunFile, settings: Settings, folder: Folder) -> None:
    """Refuse settings that differ from those of any snapshot in the folder, without reading a sheet."""
    for path in (file for file in folder.run_files() if file.suffix == ".h5"):
        try:
            with open_snapshot(path) as file:
                stored, automatic = json.loads(file.attrs["settings"]), "threshold" in file["state"].attrs
        except InputError:
            continue  # The job that resumes will report this damaged file.
        _require_unchanged(run_file, settings, stored, automatic)


def _require_unchanged(run_file: RunFile, new: Settings, stored: dict[str, Any], was_automatic: bool) -> None:
    if not stored:
        raise InputError(
            f"{run_file.path}: the snapshot to resume from was not written from a run file; continue it in Python"
        )
    # An earlier release stored fewer keys, and ran as the defaults of the others do.
    old = with_solver_defaults(Settings.model_validate(stored))
    before, after = _physics(old), _physics(new)
    if was_automatic and new.refinement.threshold == "auto":
        before["refinement.threshold"] = "auto"  # The snapshot stores the number that "auto" came to.
    changes = [
        f"{key} was {json.dumps(before.get(key))} and is now {json.dumps(after.get(key))}"
        for key in before | after
        if before.get(key) != after.get(key)
    ]
    if new.output.at[: len(old.output.at)] != old.output.at:
        changes.append(f"output.at was {old.output.at} and is now {new.output.at}, but may only gain later times")
    if changes:
        raise InputError(
            f"{run_file.path}: cannot resume with changed settings: {'; '.join(changes)}. "
            "Change them back, or start a new run with --out"
        )


def stored_settings(settings: Settings, state: State) -> dict[str, Any]:
    """Return the settings for a snapshot, in which an automatic threshold is the number that it came to."""
    stored = settings.model_dump()
    if settings.refinement.threshold == "auto" and state.threshold is not None:
        stored["refinement"]["threshold"] = float(f"{float(state.threshold):.2g}")
    return stored


def _physics(settings: Settings) -> dict[str, Any]:
    """Return the settings that shape the result, each under a name such as "gravity.grid"."""
    sections = settings.model_dump(exclude={"run", "output", "precision", "scheme"})
    values = {f"{name}.{key}": value for name, section in sections.items() for key, value in (section or {}).items()}
    values |= {"precision": settings.precision, "scheme": settings.scheme}
    # A run may move to another folder or machine, and its input files with it.
    return values | {
        key: PureWindowsPath(values[key]).name for key in ("initial.file", "initial.noise") if values.get(key)
    }
