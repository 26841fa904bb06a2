"""Turn a run file into complete, checked settings and a start."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jcoldice.aliases import with_values
from jcoldice.dynamics.start import require_smooth, with_bodies_resolved
from jcoldice.measure.centres import require_near
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.runfile.checks import check_machine, check_options, check_settings, check_times
from jcoldice.runfile.defaults import in_scale_factors, with_defaults
from jcoldice.runfile.meaning import grid_of, in_units_of_q, solver_of, units_of
from jcoldice.runfile.potentials import with_potential_completed
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.starts import STARTS
from jcoldice.runfile.starts.base import Start
from jcoldice.runfile.text import RunFile
from jcoldice.runfile.validation import given_settings
from jcoldice.universe import Universe


@dataclass(frozen=True)
class Setup:
    """A run file that has been checked, with every default filled in."""

    run_file: RunFile
    settings: Settings
    start: Start
    not_hybrid_because: str | None = None  # This is None if the run is hybrid, or if the run file names its scheme.

    def sheet(self, devices: DeviceGroup = ALONE) -> Sheet:
        """Build the initial sheet on these devices, with all that the run file knows of its universe."""
        sheet, section = self.start.sheet(devices), self.settings.cosmology
        if section is None:
            return sheet
        box, skew = units_of(self.settings).get("box_mpc_h"), sheet.universe and sheet.universe.skew
        universe = Universe(self.start.cosmology, box, skew)
        is_fresh = sheet.universe is None or sheet.universe.fresh
        return sheet.replace(universe=with_values(universe, untouched=np.bool_(is_fresh)))

    def checked_sheet(self, devices: DeviceGroup = ALONE) -> Sheet:
        """Build the initial sheet, and refuse it if the run's scheme or its grid cannot follow it."""
        sheet, solver = self.sheet(devices), solver_of(self.settings)
        chosen = "refinement" in self.run_file.content
        with self.run_file.blaming("scheme"):
            require_smooth(sheet, solver, None if chosen else self.not_hybrid_because)
        if self.settings.initial.kind == "snapshot":  # Its bodies may have collapsed, as they may in any run.
            return sheet
        with self.run_file.blaming("gravity.grid"):
            return with_bodies_resolved(sheet, solver, self.settings.output.at[-1])


def first_sheet(run_file: RunFile, settings: Settings) -> Sheet:
    """Build the sheet that a run with these settings began from. The run file only tells where its input files are."""
    start = STARTS[settings.initial.kind](run_file, settings.initial, settings.cosmology)
    return Setup(run_file, settings, start).sheet()


def input_files(run_file: RunFile, settings: Settings) -> list[Path]:
    """Return the files from which the run starts."""
    return [run_file.locate(name) for key in ("file", "noise") if (name := getattr(settings.initial, key, None))]


def prepare(run_file: RunFile, check_memory: bool = True, devices: DeviceGroup = ALONE) -> Setup:
    """Fill in the defaults, and check all that can be checked without building the sheet."""
    setup = devices.together(lambda: _prepared(run_file))
    check_machine(run_file, setup.settings, devices, check_memory)
    return setup


def _prepared(run_file: RunFile) -> Setup:
    settings = in_scale_factors(run_file, given_settings(run_file))
    check_options(run_file, settings)
    start = STARTS[settings.initial.kind](run_file, settings.initial, settings.cosmology)
    if start.cosmology_keys is None and "z" in run_file.content["output"]:
        raise run_file.error("output.z", "a run without [cosmology] has no redshifts; give its times as at")
    if start.cosmology_keys is not None and start.bodies() is not None:
        raise run_file.error("cosmology", "a sheet with free boundaries cannot expand; remove this section")
    settings = settings.model_copy(update={"initial": start.keys, "cosmology": start.cosmology_keys})
    settings = with_potential_completed(run_file, settings.model_copy(update=start.inherited(settings)), start.dim)
    check_times(run_file, settings)
    if settings.cosmology is not None and settings.cosmology.m_nu and "box_mpc_h" not in units_of(settings):
        raise run_file.error("cosmology.m_nu", 'needs a box in Mpc/h, as kind = "spectrum" or "gadget" gives')
    with run_file.blaming("initial.cells"):
        start.outline()
    settings, not_hybrid_because = with_defaults(run_file, settings, start)
    start.gravity = settings.gravity
    _check_region(run_file, settings)
    check_settings(run_file, settings, start)
    _check_centre(run_file, settings)
    return Setup(run_file, settings, start, not_hybrid_because)


def _check_region(run_file: RunFile, settings: Settings) -> None:
    if settings.refinement.region_unit != "box" and "box_mpc_h" not in units_of(settings):
        message = "this run has no box in Mpc/h; leave this key out, and give the region in the units of q"
        raise run_file.error("refinement.region_unit", message)
    if settings.refinement.region_centre is not None and set(getattr(settings.initial, "sheet_box", None) or ()) - {1}:
        message = "needs a periodic box of side 1, which this snapshot's is not; give Refinement a region in Python"
        raise run_file.error("refinement.region_centre", message)


def _check_centre(run_file: RunFile, settings: Settings) -> None:
    rule = settings.refinement
    if not rule.enabled or rule.region_centre is None:
        return
    cure = "give it as a share of the box"
    box = units_of(settings).get("box_mpc_h")
    if box:
        cure = (
            'if it is in Mpc/h, set region_unit = "Mpc/h"'
            if rule.region_unit == "box"
            else f"its side is {box:g} Mpc/h"
        )
    with run_file.blaming("refinement.region_centre"):
        require_near(in_units_of_q(settings, rule.region_centre), grid_of(settings), cure)
