"""Check that a run file continues the run that a snapshot holds."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from jcoldice.aliases import time_name
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.io.migration import is_of_a_run_file
from jcoldice.io.snapshot import Snapshot, open_snapshot
from jcoldice.jobs.folder import Folder
from jcoldice.runfile.checks import check_machine, check_measure, check_times
from jcoldice.runfile.coldice import is_coldice
from jcoldice.runfile.defaults import in_scale_factors
from jcoldice.runfile.meaning import lattice_of, start_time, way_of
from jcoldice.runfile.settings import Settings, is_written, shaping_settings
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import RunFile
from jcoldice.runfile.validation import given_settings


class _Past(NamedTuple):
    """What a snapshot says of the run that wrote it."""

    settings: dict[str, Any]
    time: float
    threshold_was_automatic: bool
    given: list[str]


def with_overriding_times(run_file: RunFile) -> RunFile:
    """Return a resume's run file without `at` if --set gives only `z`, and the other way round."""
    given = {"output.at", "output.z"} & run_file.overridden
    if len(given) != 1 or not isinstance(output := run_file.content.get("output"), dict):
        return run_file
    replaced = "z" if "output.at" in given else "at"
    return replace(run_file, content=run_file.content | {"output": {k: v for k, v in output.items() if k != replaced}})


def resumed_settings(run_file: RunFile, snapshot: Snapshot) -> Settings:
    """Return the settings with which the snapshot's run began, provided that the run file asks for no others.

    No default is consulted, so a later release resumes the run as it was. The output times are those that the run has
    passed, and then the run file's later ones.
    """
    state = snapshot.state
    past = _Past(snapshot.settings, float(state.sheet.time), state.threshold is not None, snapshot.given)
    settings = state.sheet.devices.together(lambda: _continued(run_file, past))
    check_times(run_file, settings)
    check_measure(run_file, settings, lattice_of(settings))
    check_machine(run_file, settings, state.sheet.devices)
    return settings


def require_continuation(run_file: RunFile, settings: Settings, folder: Folder) -> None:
    """Refuse settings for a sweep's member that differ from those of any of its snapshots, without reading a sheet."""
    for past in _pasts(folder):
        times = _continued(run_file, past).output.at
        if times != settings.output.at:
            key, listed = _as_written(run_file, "output.at", times)
            raise run_file.error(key, f"a sweep that resumes must list the times that it has passed too: {listed}")


def require_same_precision(run_file: RunFile, folder: Folder) -> None:
    """Refuse another precision before any sheet is read, since a run in float32 cannot read one in float64."""
    new = given_settings(run_file).precision
    for past in _pasts(folder):
        old = past.settings.get("precision", new)
        if old != new:
            raise _refusal(run_file, [f'precision was "{old}" and is now "{new}"'])


def settings_of_start(run_file: RunFile, path: Path) -> Settings:
    """Return the settings from which this snapshot grew, or the run file's if it has none. The two may not differ."""
    with open_snapshot(path) as file:
        stored, once_given = json.loads(file.attrs["settings"]), json.loads(file.attrs["given"])
    if not is_of_a_run_file(stored):
        return prepare(run_file, check_memory=False).settings
    old = Settings.model_validate(stored)
    for change in _changes(run_file, old, once_given):
        if change.startswith(("initial.", "cosmology.")):
            raise InputError(f"{run_file.path}: bias needs the start of {path.name}, but {change}; change it back")
    return _with_own_files(old, given_settings(run_file))


def _with_own_files(old: Settings, new: Settings) -> Settings:
    """A run may move to another folder or machine, and its input files with it."""
    return _with_keys(
        old, "initial", **{key: name for key in ("file", "noise") if (name := getattr(new.initial, key, None))}
    )


def _pasts(folder: Folder) -> list[_Past]:
    pasts = []
    for path in folder.saved_states():
        try:
            with open_snapshot(path) as file:
                time = float(file.attrs[time_name("a" in file.attrs)])
                pasts.append(
                    _Past(
                        json.loads(file.attrs["settings"]),
                        time,
                        "threshold" in file["state"].attrs,
                        json.loads(file.attrs["given"]),
                    )
                )
        except InputError:
            continue  # The job that resumes will report this file.
    return pasts


def _continued(run_file: RunFile, past: _Past) -> Settings:
    """Return the settings of the resumed run, or refuse a run file that would have changed its past."""
    try:
        old = Settings.model_validate(past.settings)
    except ValidationError:
        raise InputError(
            f"{run_file.path}: the snapshot to resume from was not written from a run file; continue it in Python, "
            'or start a new run from it, with kind = "snapshot" under [initial] and another folder for --out'
        ) from None
    if past.threshold_was_automatic:  # The snapshot stores the number that "auto" came to.
        number, old = old.refinement.threshold, _with_keys(old, "refinement", threshold="auto")
    new = in_scale_factors(run_file, given_settings(run_file))
    is_the_number = past.threshold_was_automatic and new.refinement.threshold == number
    changes = _changes(run_file, _with_keys(old, "refinement", threshold=number) if is_the_number else old, past.given)
    way = way_of(old)

    def is_past(time: float) -> bool:
        return way * float(np.array(time, old.precision)) <= way * past.time

    passed = [time for time in old.output.at if is_past(time)]
    further = [time for time in new.output.at if time not in passed]
    if is_coldice(run_file.path, run_file.text):  # Its dump of the initial mesh belongs to a first job alone.
        further = [time for time in further if time != start_time(old)]
    if is_written(run_file, "output.z"):
        # A redshift of six digits stands for the scale factor that the run was first given.
        unlisted = [time for time in passed if time not in new.output.at]
        further = [time for time in further if not any(math.isclose(time, a, rel_tol=1e-5) for a in unlisted)]
    if any(map(is_past, further)) or not (further or past.time in np.array(passed[-1:], old.precision).tolist()):
        by_redshift = is_written(run_file, "output.z") and past.time > 0
        name, now = ("z", 1 / past.time - 1) if by_redshift else (time_name(old.cosmology is not None), past.time)
        change = _change(run_file, "output.at", old.output.at, new.output.at)
        ahead = "later" if way > 0 else "earlier"
        changes.append(f"{change}, but the run is at {name} = {now:.6g}, and can only gain {ahead} times")
    if changes:
        raise _refusal(run_file, changes)
    free: dict[str, Any] = {
        "output": new.output.model_copy(update={"at": passed + further}),
        "run": new.run,
        "measure": new.measure,
    }
    free |= {} if new.strict is None else {"strict": new.strict}
    return _with_own_files(old, new).model_copy(update=free)


def _with_keys(settings: Settings, section: str, **keys: Any) -> Settings:
    return settings.model_copy(update={section: getattr(settings, section).model_copy(update=keys)})


def _changes(run_file: RunFile, old: Settings, once_given: list[str]) -> list[str]:
    """Describe each setting that the run file gives, or no longer gives, and that then differs from the run's."""
    before, now = shaping_settings(old), _as_given(run_file)
    doubted = {
        key for key, value in now.items() if before.get(key) not in (value, _on_each_axis(value, before.get(key)))
    }
    doubted |= set(once_given) - now.keys()
    if not doubted:
        return []
    # A value may be another way to write the old one, or a key that has gone may have had its default.
    after = shaping_settings(prepare(run_file, check_memory=False).settings)
    keys = [key for key in before | after if key in doubted and before.get(key) != after.get(key)]
    keys = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    # A key that has gone may only follow from one that the user wrote, if any such key has changed.
    keys = [key for key in keys if key in now] or keys
    return [_change(run_file, key, before.get(key), after.get(key)) for key in keys]


def _on_each_axis(value: Any, like: Any) -> Any:
    return value * len(like) if isinstance(value, list) and len(value) == 1 and isinstance(like, list) else value


def given_keys(run_file: RunFile) -> list[str]:
    """Return the keys that shape the result and that the run file gives."""
    return list(_as_given(run_file))


def _as_given(run_file: RunFile) -> dict[str, Any]:
    values = shaping_settings(in_scale_factors(run_file, given_settings(run_file)))
    return {
        key: value
        for key, value in values.items()
        if value is not None and is_written(run_file, _as_written(run_file, key, None)[0])
    }


def _refusal(run_file: RunFile, changes: list[str]) -> InputError:
    return InputError(
        f"{run_file.path}: cannot resume with changed settings: {'; '.join(changes)}. Change them back, or start a "
        'new run with --out; with kind = "snapshot" under [initial], it starts from where this one is'
    )


def _change(run_file: RunFile, key: str, before: Any, after: Any) -> str:
    (name, old), (_, new) = (_as_written(run_file, key, value) for value in (before, after))
    return f"{name} was {json.dumps(old)} and is now {json.dumps(new)}"


def _as_written(run_file: RunFile, key: str, value: Any) -> tuple[str, Any]:
    """Return a key and its value as the run file has them, which for a scale factor may be as a redshift."""
    other = {"cosmology.a_start": "cosmology.z_start", "output.at": "output.z"}.get(key)
    if key == "initial.cells" and is_written(run_file, "initial.nodes"):
        return "initial.nodes", value and 2 * value
    if other is None or not is_written(run_file, other):
        return key, value
    if value is None or np.min(value) <= 0:
        return other, None
    return other, np.round(1 / np.array(value) - 1, 10).tolist()


def stored_settings(settings: Settings, state: State) -> dict[str, Any]:
    """Return the settings for a snapshot, in which an automatic threshold is the number that it came to."""
    stored = settings.model_dump()
    if settings.refinement.threshold == "auto" and state.threshold is not None:
        stored["refinement"]["threshold"] = float(f"{float(state.threshold):.2g}")
    return stored
