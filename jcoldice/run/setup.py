"""Turn a run file into complete, checked settings and a start."""

from dataclasses import dataclass
from pathlib import Path

from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.run.checks import check_fits_in_memory, check_precision, check_settings
from jcoldice.run.defaults import default_gravity, in_scale_factors, with_overriding_times, with_solver_defaults
from jcoldice.run.runfile import RunFile
from jcoldice.run.settings import Settings
from jcoldice.run.starts import STARTS
from jcoldice.run.starts.base import Start
from jcoldice.run.validation import given_settings


@dataclass(frozen=True)
class Setup:
    """A run file that has been checked, with every default filled in."""

    run_file: RunFile
    settings: Settings
    start: Start

    def sheet(self, devices: DeviceGroup = ALONE) -> Sheet:
        """Build the initial sheet on these devices."""
        return self.start.sheet(devices)


def input_files(run_file: RunFile, settings: Settings) -> list[Path]:
    """Return the files from which the run starts."""
    return [run_file.locate(name) for key in ("file", "noise") if (name := getattr(settings.initial, key, None))]


def prepare(run_file: RunFile, check_memory: bool = True, devices: DeviceGroup = ALONE) -> Setup:
    """Fill in the defaults, and check all that can be checked without building the sheet."""
    run_file = with_overriding_times(run_file)
    setup = devices.together(lambda: _prepared(run_file))
    check_precision(run_file, setup.settings)
    if check_memory:
        check_fits_in_memory(run_file, setup.settings, devices)
    return setup


def _prepared(run_file: RunFile) -> Setup:
    settings = in_scale_factors(run_file, given_settings(run_file))
    start = STARTS[settings.initial.kind](run_file, settings.initial, settings.cosmology)
    if start.cosmology_keys is not None and start.extent() is not None:
        raise run_file.error("cosmology", "a sheet with free boundaries cannot expand; remove this section")
    settings = with_solver_defaults(
        settings.model_copy(update={"initial": start.keys, "cosmology": start.cosmology_keys})
    )
    settings = settings.model_copy(update={"gravity": default_gravity(run_file, settings, start)})
    check_settings(run_file, settings, start)
    return Setup(run_file, settings, start)
