"""What a run assumes beyond its files, the settings that it cannot use, and those that look like slips."""

import json
import warnings
from typing import Any

from pydantic import ValidationError

from jcoldice.arguments import slip_in
from jcoldice.errors import AccuracyWarning
from jcoldice.runfile.settings import Settings, is_written, shaping_settings
from jcoldice.runfile.setup import Setup

#: The cosmology and the spectrum check their own parameters for slips, so most of their keys are not listed.
_CHECKED_HERE = {
    "cosmology": ["z_start"],
    "initial": ["amplitudes"],
    "time_step": ["cfl", "dynamical", "expansion"],
    "projection": ["tolerance"],
    "run": ["imbalance", "memory_gb"],
}


def assumptions(setup: Setup) -> list[str]:
    """Return the notes on what was assumed, and on the keys that have no effect."""
    notes = [*setup.run_file.notes, *setup.start.assumptions()]
    dropped = _not_taken_over(setup)
    if dropped:
        listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in dropped.items())
        notes.append(f"these settings of the snapshot's run are not taken over: {listed}")
    return notes + [f"{', '.join(keys)}: no effect {why}" for why, keys in _unused(setup).items() if keys]


def _not_taken_over(setup: Setup) -> dict[str, Any]:
    """Return the settings of the run that this one follows which the run file leaves out, and which then differ."""
    try:
        old = shaping_settings(Settings.model_validate(setup.start.earlier_settings()))
    except ValidationError:
        return {}  # There is no such run, or it had no run file.
    new = shaping_settings(setup.settings)
    return {
        key: value
        for key, value in old.items()
        if value not in (None, new.get(key))
        and not (key.startswith(("initial.", "cosmology.", "external.")) or is_written(setup.run_file, key))
    }


def _unused(setup: Setup) -> dict[str, list[str]]:
    """Return the keys that were given and have no effect, under the reason why."""
    settings, rule, method = setup.settings, setup.settings.refinement, setup.settings.projection.method

    def given(idle: object, section: str, *keys: str) -> list[str]:
        return [f"{section}.{key}" for key in keys if idle and key in setup.run_file.content.get(section, {})]

    return {
        "without the built-in spectrum": given(not setup.start.reads_baryons(), "cosmology", "omega_b"),
        "without dark energy": given(
            settings.cosmology and not settings.cosmology.omega_lambda, "cosmology", "w0", "wa"
        ),
        "beside a fixed step": given(settings.time_step.fixed, "time_step", "cfl", "dynamical", "expansion", "longest"),
        "on a grid that follows the sheet": given(settings.gravity.follow_centre, "gravity", "origin"),
        "without expansion": given(not (settings.cosmology or settings.time_step.fixed), "time_step", "expansion"),
        "without refinement": given(not rule.enabled, "refinement", *list(type(rule).model_fields)[1:]),
        "without a region": given(rule.enabled and rule.region_centre is None, "refinement", "region_unit"),
        "without coarsening": given(rule.enabled and not rule.coarsen, "refinement", "coarsen_every"),
        "without release": given(rule.enabled and not (rule.release or rule.budget), "refinement", "particles"),
        f"with the {method} projector": given(
            True, "projection", "tolerance" if method == "orthant" else "compensated"
        ),
    }


def warn_of_slips(setup: Setup) -> None:
    for slip in likely_slips(setup):
        warnings.warn(slip, AccuracyWarning, stacklevel=2)


def likely_slips(setup: Setup) -> list[str]:
    """Return a message for each value that is allowed but looks like a slip, such as a percentage for a share."""
    content, times = setup.run_file.content, setup.settings.output.at
    slips = {
        f"{name}.{key}": slip_in(key, content.get(name, {}).get(key))
        for name, keys in _CHECKED_HERE.items()
        for key in keys
    }
    if setup.settings.cosmology is not None and times[-1] >= 2 and "at" in content["output"]:
        slips["output.at"] = f"a = {times[-1]:g} lies far in the future; for redshifts, write z in place of at"
    slips |= setup.start.slips()
    return [str(setup.run_file.error(key, message)) for key, message in slips.items() if message is not None]
