"""From a run file to a sheet and a solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from jcoldice.cosmology import PARAMETERS
from jcoldice.dynamics.solver import STEP_LIMITS
from jcoldice.errors import InputError, require_complex128
from jcoldice.host.balance import distribute
from jcoldice.host.memory import Footprint, require_memory
from jcoldice.initial.analytic import patch, sine_waves
from jcoldice.initial.gaussian import gaussian_sheet
from jcoldice.initial.noise import white_noise, white_noise_planes
from jcoldice.initial.particles import ParticleLattice, read_gadget
from jcoldice.initial.spectra import Spectrum, eisenstein_hu
from jcoldice.initial.tabulated import read_spectrum
from jcoldice.io.files import read_noise
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.project.options import Projection
from jcoldice.project.tree import top_tier
from jcoldice.run.meaning import (
    cosmology_of,
    grid_of,
    refinement_of,
    start_time,
)
from jcoldice.run.runfile import RunFile
from jcoldice.run.settings import (
    CosmologySection,
    FromGadget,
    FromSpectrum,
    PhasedWave,
    Section,
    Settings,
    SeveralRectangles,
    SineWaves,
    Square,
)
from jcoldice.run.shapes import phased_wave, several_rectangles
from jcoldice.zoom.options import Zoom

AnySection = TypeVar("AnySection", bound=Section)


@dataclass(frozen=True)
class Setup:
    """A run file that has been checked, with every default filled in and its particles read."""

    run_file: RunFile
    settings: Settings
    lattice: Grid
    particles: ParticleLattice | None = None

    def spectrum(self) -> Spectrum:
        initial, section, cosmology = self.settings.initial, self.settings.cosmology, cosmology_of(self.settings)
        assert isinstance(initial, FromSpectrum) and section is not None and cosmology is not None
        shared: dict[str, Any] = {
            "sigma8": initial.sigma8,
            "n_s": initial.n_s,
            "h": section.h,
            "wdm_mass_kev": initial.wdm_mass_kev,
        }
        if initial.file is None:
            given = {key: value for key, value in shared.items() if value is not None}
            return eisenstein_hu(cosmology, omega_b=section.omega_b, A_s=initial.A_s, **given)
        table: dict[str, Any] = {key: getattr(initial, key) for key in _TABLE_KEYS}
        return read_spectrum(self.run_file.locate(initial.file), cosmology, A_s=initial.A_s, **table, **shared)

    def sheet(self, devices: DeviceGroup = ALONE) -> Sheet:
        initial: Any = self.settings.initial
        cosmology, a = cosmology_of(self.settings), start_time(self.settings)
        if self.particles is not None:
            return self.particles.sheet(initial.cells, devices=devices)
        if isinstance(initial, SineWaves):
            return sine_waves(initial.amplitudes, self.lattice.shape, cosmology, a, devices=devices)
        if isinstance(initial, SeveralRectangles):
            return (
                several_rectangles(initial) if devices.size == 1 else distribute(several_rectangles(initial), devices)
            )
        if isinstance(initial, PhasedWave) and cosmology is not None:
            return phased_wave(initial, cosmology, a, devices)
        if cosmology is None:
            return patch(initial.centre, initial.velocity, initial.size, initial.cells, initial.mass, devices=devices)
        spectrum = self.spectrum()
        noise: Any
        if initial.noise:
            noise = read_noise(self.run_file.locate(initial.noise))
        elif devices.size > 1:
            noise = white_noise_planes(initial.seed, 2 * initial.cells, initial.dim, devices)
        else:
            noise = white_noise(initial.seed, (2 * initial.cells,) * initial.dim)
        options = {key: getattr(initial, key) for key in ("cells", "order", "fixed", "paired")}
        return gaussian_sheet(noise, spectrum, initial.box, cosmology, a, devices=devices, **options)


_VOXELS_A_CELL = {"paper": {2: 2, 3: 2}, "accurate": {2: 4, 3: 3}}
_TABLE_KEYS = ("format", "column", "redshift", "k_unit")


def prepare(run_file: RunFile, check_memory: bool = True, devices: DeviceGroup = ALONE) -> Setup:
    """Check all that can be checked without making the sheet."""
    setup = devices.together(lambda: _prepared(run_file))
    if setup.settings.precision == "float64":
        _blaming(run_file, "precision", require_complex128)
    lattice, grid, memory_gb = setup.lattice, grid_of(setup.settings), setup.settings.run.memory_gb
    culprit = "gravity.grid" if math.prod(grid.shape) > 30 * math.prod(lattice.shape) else "initial.cells"
    footprint = Footprint.LEAN if devices.size == 1 else Footprint.COPIED
    if check_memory:
        _blaming(
            run_file, culprit, lambda: require_memory(lattice, grid, memory_gb, devices=devices, footprint=footprint)
        )
    return setup


def _prepared(run_file: RunFile) -> Setup:
    settings, particles = _in_scale_factors(run_file, run_file.settings()), None
    initial, cosmology = settings.initial, settings.cosmology
    if isinstance(initial, SineWaves):
        dim = len(initial.amplitudes)
        initial = _filled(initial, cells=64 if dim == 2 else 16)
        cosmology = cosmology and _filled(cosmology, omega_m=1.0, a_start=0.01)
    elif isinstance(initial, Square):
        dim = len(initial.centre)
        initial = _filled(
            initial, cells=128 if dim == 2 else 16, velocity=[0.0, 0.4 if settings.external else 0.0, 0.0][:dim]
        )
        if len(initial.velocity or ()) != dim:
            raise run_file.error("initial.velocity", f"must have {dim} numbers, like centre")
    elif isinstance(initial, SeveralRectangles):
        dim = len(initial.patches[0].centre)
        initial = _filled(initial, cells=64 if dim == 2 else 16)
        for index, one in enumerate(initial.patches, 1):
            if {len(one.centre), len(one.velocity or one.centre)} != {dim} or len(one.sides) not in (1, dim):
                raise run_file.error("initial.patches", f"patch {index} must have {dim} numbers in each of its lists")
    elif isinstance(initial, PhasedWave):
        if len(initial.k) != len(initial.epsilon):
            raise run_file.error("initial.epsilon", "must have as many numbers as k: one for 2D, and two for 3D")
        dim = 1 + len(initial.k)
        initial = _filled(initial, cells=64 if dim == 2 else 16)
        cosmology = _filled(cosmology or CosmologySection.model_validate({}), omega_m=1.0, a_start=0.05)
    elif isinstance(initial, FromSpectrum):
        initial, cosmology = _spectrum_defaults(run_file, initial, cosmology or CosmologySection.model_validate({}))
        dim = initial.dim or 3
    else:
        initial, cosmology, particles = _from_header(
            run_file, initial, cosmology or CosmologySection.model_validate({})
        )
        dim = 3
    if cosmology is not None and isinstance(initial, Square | SeveralRectangles):
        raise run_file.error("cosmology", "a patch has free boundaries and cannot expand; remove this section")
    if cosmology is not None and cosmology.omega_m is not None:
        cosmology = _filled(cosmology, omega_lambda=1 - cosmology.omega_m - cosmology.omega_r)
    settings = settings.model_copy(update={"initial": initial, "cosmology": cosmology})
    settings = _scheme_defaults(settings.model_copy(update={"gravity": _gravity_defaults(run_file, settings, dim)}))
    _check_times(run_file, settings)
    if settings.external is not None and dim != 2:
        raise run_file.error("external", "the chaotic potential is two-dimensional; remove this section, or run in 2D")
    periodic = settings.gravity.box is None
    lattice = _blaming(run_file, "initial.cells", lambda: Grid((initial.cells or 0,) * dim, periodic=periodic))
    grid = _blaming(run_file, "gravity.grid", lambda: grid_of(settings))
    if settings.projection.adaptive:
        _blaming(run_file, "projection.adaptive", lambda: top_tier(grid.shape))
    _check_refinement(run_file, settings, lattice)
    _check_zoom(run_file, settings, grid)
    return Setup(run_file, settings, lattice, particles)


def _in_scale_factors(run_file: RunFile, settings: Settings) -> Settings:
    """With no redshifts left."""
    cosmology, output = settings.cosmology, settings.output
    if cosmology is not None and cosmology.z_start is not None:
        if cosmology.a_start is not None:
            raise run_file.error("cosmology.z_start", "a_start and z_start both set the start; give one of them")
        cosmology = cosmology.model_copy(update={"a_start": 1 / (1 + cosmology.z_start), "z_start": None})
    if output.z is not None:
        if "at" in run_file.content["output"]:
            raise run_file.error("output.z", "at and z both set the output times; give one of them")
        if cosmology is None and isinstance(settings.initial, SineWaves | Square | SeveralRectangles):
            raise run_file.error("output.z", "a run without [cosmology] has no redshifts; give its times as at")
    return settings.model_copy(update={"cosmology": cosmology, "output": output.model_copy(update={"z": None})})


def _check_refinement(run_file: RunFile, settings: Settings, lattice: Grid) -> None:
    section = settings.refinement
    if len(section.region_centre or ()) != lattice.dim * (section.region_radius is not None):
        key = "region_radius" if section.region_centre is None else "region_centre"
        raise run_file.error(f"refinement.{key}", f"a region needs a radius and a centre of {lattice.dim} numbers")
    refinement = _blaming(run_file, "refinement.release", lambda: refinement_of(settings))
    if refinement and refinement.budget is not None and refinement.budget < (first := lattice_counts(lattice)[1]):
        raise run_file.error(
            "refinement.budget",
            f"does not hold the lattice's {first:,} simplices"
            + ", the grid and the particles" * isinstance(section.budget, str)
            + "; raise it, or use fewer cells",
        )


def _check_zoom(run_file: RunFile, settings: Settings, grid: Grid) -> None:
    if (section := settings.zoom) is None or not section.levels:
        return
    if not settings.gravity.self_gravity:
        raise run_file.error("zoom", "refines the sheet's own gravity, which is off; set gravity.self_gravity = true")
    if section.centre is not None and (unused := section.model_fields_set & {"patches", "contrast"}):
        raise run_file.error(f"zoom.{min(unused)}", "has no effect beside a centre; give one of them")
    zoom = Zoom(**dict(section))
    _blaming(run_file, "zoom.grid" if section.grid else "gravity.grid", lambda: zoom.shape_in(grid))
    _blaming(run_file, "zoom.centre", lambda: zoom.first_patches(grid, settings.precision))


def _filled(section: AnySection, **defaults: Any) -> AnySection:
    return section.model_copy(update={key: value for key, value in defaults.items() if getattr(section, key) is None})


def _blaming(run_file: RunFile, key: str, action: Callable[[], Any]) -> Any:
    try:
        return action()
    except InputError as error:
        raise run_file.error(key, str(error)) from None


def _spectrum_defaults(
    run_file: RunFile, initial: FromSpectrum, cosmology: CosmologySection
) -> tuple[FromSpectrum, CosmologySection]:
    cosmology = _filled(cosmology, omega_m=0.276, a_start=1 / 51)
    if initial.file is None:
        if key := next((key for key in _TABLE_KEYS if getattr(initial, key) is not None), None):
            raise run_file.error(f"initial.{key}", "applies only to a table; name one with file, or leave this out")
        initial = _filled(initial, sigma8=0.811 if initial.A_s is None else None, n_s=0.96)
        cosmology = _filled(cosmology, h=0.703)
    if initial.sigma8 is not None and initial.A_s is not None:
        raise run_file.error("initial.A_s", "sigma8 and A_s both set the amplitude; give one")
    if initial.noise is not None:
        shape = read_noise(run_file.locate(initial.noise)).shape
        if "seed" in initial.model_fields_set:
            raise run_file.error("initial.seed", "has no effect beside noise; give one of them")
        if initial.dim not in (None, len(shape)):
            raise run_file.error("initial.dim", f"the noise has {len(shape)} dimensions; leave dim out")
        initial = _filled(initial, dim=len(shape), cells=shape[0] // 2)
    return _filled(initial, dim=3, cells=32), cosmology


def _from_header(
    run_file: RunFile, initial: FromGadget, cosmology: CosmologySection
) -> tuple[FromGadget, CosmologySection, ParticleLattice]:
    given = {key: getattr(cosmology, key) for key in {*PARAMETERS, "h", "a_start"} & cosmology.model_fields_set}
    path = run_file.locate(initial.file)
    found = _blaming(
        run_file,
        "initial.file",
        lambda: read_gadget(
            path, box=initial.box, length_unit=initial.length_unit, velocities=initial.velocities, **given
        ),
    )
    cells = initial.cells or found.lattice.shape[0]
    header = {key: getattr(found, key) for key in (*PARAMETERS, "h")} | {"a_start": found.a}
    return initial.model_copy(update={"cells": cells, "box": found.box}), cosmology.model_copy(update=header), found


def _scheme_defaults(settings: Settings) -> Settings:
    accurate, centred = settings.scheme == "accurate", settings.projection.centred
    defaults: dict[str, dict[str, Any]] = {
        "time_step": STEP_LIMITS[settings.scheme][settings.cosmology is not None],
        "refinement": {"threshold": "auto"} if accurate else {},
        "projection": {"profile": Projection(centred=centred)._filled(accurate).profile},
    }
    for name, values in defaults.items():
        section = getattr(settings, name)
        left_out = {key: value for key, value in values.items() if key not in section.model_fields_set}
        settings = settings.model_copy(update={name: section.model_copy(update=left_out)})
    return settings


def _gravity_defaults(run_file: RunFile, settings: Settings, dim: int) -> Section:
    initial, gravity = settings.initial, settings.gravity
    if settings.cosmology is not None and "constant" in gravity.model_fields_set:
        raise run_file.error(
            "gravity.constant", "has no effect with expansion, where omega_m sets gravity; leave it out"
        )
    for key in ("grid", "box", "origin"):
        if (values := getattr(gravity, key)) is None:
            continue
        if key != "grid" and not isinstance(initial, Square | SeveralRectangles):
            raise run_file.error(
                f"gravity.{key}", "is only for free boundaries; a periodic grid fills the box, so leave it out"
            )
        if len(values) not in (1, dim):
            raise run_file.error(f"gravity.{key}", f"must be one number, or {dim} for this {dim}D run")
        gravity = gravity.model_copy(update={key: values * (dim // len(values))})
    voxels = _VOXELS_A_CELL[settings.scheme][dim]
    gravity = _filled(gravity, grid=[voxels * (initial.cells or 0)] * dim, self_gravity=settings.external is None)
    if isinstance(initial, SeveralRectangles):
        corners = np.array(
            [np.add(one.centre, np.multiply(one.sides, s)) for one in initial.patches for s in (-0.5, 0.5)]
        )
        middle, size = (corners.min(0) + corners.max(0)) / 2, float(np.ptp(corners, axis=0).max())
    elif isinstance(initial, Square):
        middle, size = np.array(initial.centre), initial.size
    else:
        return gravity
    centre = middle * (settings.external is None)
    gravity = _filled(gravity, box=[max(2 * size, 5 * math.dist(middle, centre))] * dim)
    return _filled(gravity, origin=(centre - np.array(gravity.box) / 2).tolist())


def _check_times(run_file: RunFile, settings: Settings) -> None:
    start, times = start_time(settings), settings.output.at
    if times[0] < start and "z" in run_file.content["output"]:
        raise run_file.error(
            "output.z", f"{1 / times[0] - 1:g} is before the start, z = {1 / start - 1:g}; list lower ones"
        )
    if times[0] < start:
        name = "a_start" if settings.cosmology else "t"
        raise run_file.error("output.at", f"{times[0]} is before the start, {name} = {start}; list later times")
    if (section := settings.cosmology) is not None:
        culprit = next(iter(section.model_fields_set & {"wa"} or section.model_fields_set & {"w0"}), "omega_lambda")
        culprit = "omega_r" if 20 * section.omega_r > (section.omega_m or 0) else culprit
        cosmology = _blaming(run_file, f"cosmology.{culprit}", lambda: cosmology_of(settings))
        for a in start, times[-1]:
            _blaming(run_file, "cosmology.omega_lambda", partial(cosmology.require_expansion, a))
