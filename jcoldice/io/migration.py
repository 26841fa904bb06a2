"""Bring a snapshot of any earlier release to the present form. No other code knows that there were other forms.

An old file leaves out every choice that its release could not make. Each is filled in here with what that release did,
and never with a default of today, so that the run goes on as it began. When a release renames or removes something
that snapshots store, it raises `FORMAT_VERSION` and adds one function to `_UPGRADES`.
"""

import json
from typing import Any

import numpy as np

from jcoldice.io.groups import Group

FORMAT_VERSION = 2


def migrated(file: Group) -> Group:
    for upgrade in _UPGRADES[int(file.attrs["format_version"]) - 1 :]:
        upgrade(file)
    return file


def is_of_a_run_file(settings: Any) -> bool:
    """Say whether a run file gave these settings. A snapshot that was written from Python may hold any others."""
    sections = "initial", "gravity", "refinement", "time_step", "output"
    return isinstance(settings, dict) and all(isinstance(settings.get(name), dict) for name in sections)


def _from_version_1(file: Group) -> None:
    """Releases 0.1.0 to 0.3.0 wrote this version, each with more fields than the last."""
    settings, state = json.loads(file.attrs["settings"]), file["state"].attrs
    if is_of_a_run_file(settings):
        file.attrs["settings"] = json.dumps(_settings_of_version_1(settings))
        if "universe" not in file and settings.get("cosmology"):
            file["universe"] = _universe(file, settings["cosmology"])
    if "solver" in file.attrs:
        solver = json.loads(file.attrs["solver"]) | {"strict": False}
        _without_unused_steps(solver["time_step"])
        file.attrs["solver"] = json.dumps(solver)
    file.attrs.update(given="[]", stamps=False)
    simplices = file["simplices"].attrs
    hybrid = bool(simplices.get("hybrid", False))
    file["simplices"].attrs = {"centred": False, "hybrid": False, "random_field": hybrid} | simplices
    for name in "orbits_lead", "self_push":
        state.pop(name, None)
    if "partition" in file and "closed_curve" not in file["partition"].attrs:
        del file["partition"]  # Its cuts lie on another curve, so they are made anew.


#: Each of these keys came with a later release than 0.1.0. A run that lacks one ran as it does with this value.
_BEFORE_THE_KEY: dict[str, dict[str, Any]] = {
    "cosmology": {"w0": -1.0, "wa": 0.0, "omega_r": 0.0},
    "gravity": {"conserve_momentum": False, "follow_centre": False},
    "projection": {"method": "orthant", "tolerance": 1e-3, "compensated": None, "adaptive": False},
    "refinement": {"coarsen": None, "coarsen_every": 8, "budget": None, "release": False, "region_unit": "box"},
    "time_step": {"longest": None, "steps": None},
    "external": {"kind": "chaotic"},
}


def _settings_of_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {"scheme": "paper", "precision": "float64", "strict": False, **stored}
    for name, keys in _BEFORE_THE_KEY.items():
        if settings.get(name) is not None:
            settings[name] = keys | settings[name]
    for body in settings["initial"].get("patches") or [settings["initial"]]:
        if settings["initial"]["kind"] in ("patch", "patches"):
            body.setdefault("shape", "box")
    if settings["initial"]["kind"] == "spectrum":
        settings["initial"]["f_nl"] = 0.0
    if settings["initial"]["kind"] == "spectrum" and settings["initial"].get("file") is None:
        settings["initial"]["transfer"] = "eisenstein_hu"
    elif (settings.get("cosmology") or {}).get("omega_b") == 0.045:  # This default was stored where it had no use.
        settings["cosmology"]["omega_b"] = None
    if settings["projection"].get("centred") is None:
        settings["projection"]["centred"] = settings["scheme"] != "paper"
    zoom = settings.get("zoom")
    if zoom is not None and zoom.get("substeps") is None:
        zoom["substeps"] = settings["scheme"] == "hybrid"
    _without_unused_steps(settings["time_step"])
    return settings


def _without_unused_steps(time_step: dict[str, Any]) -> None:
    """A hybrid run with a fixed step also stored a number of steps, which had no effect."""
    if time_step["fixed"] is not None:
        time_step["steps"] = None


def _universe(file: Group, section: dict[str, Any]) -> Group:
    """Make the sheet's record of its universe from the settings, since only release 0.3.0 wrote one."""
    numbers = _BEFORE_THE_KEY["cosmology"] | section | {"box": json.loads(file.attrs["units"]).get("box_mpc_h")}
    names, real = ("omega_m", "omega_lambda", "w0", "wa", "omega_r", "h", "box"), file["nodes"]["q"].dtype.type
    return Group(untouched=np.False_, **{name: real(numbers[name]) for name in names if numbers[name] is not None})


_UPGRADES = [_from_version_1]
