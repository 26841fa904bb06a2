"""Fill in the settings that a run file leaves out, apart from those that its start fills in."""

import math
from typing import Any

import numpy as np

from jcoldice.dynamics.schemes import SCHEMES
from jcoldice.project.options import Projection
from jcoldice.run.runfile import RunFile
from jcoldice.run.sections import GravitySection
from jcoldice.run.settings import Settings
from jcoldice.run.starts import STARTS
from jcoldice.run.starts.base import Start

_VOXELS_A_CELL = {"paper": {2: 2, 3: 2}, "accurate": {2: 4, 3: 3}}


def in_scale_factors(run_file: RunFile, settings: Settings) -> Settings:
    """Return the settings with every redshift replaced by its scale factor."""
    cosmology, output = settings.cosmology, settings.output
    if cosmology is not None and cosmology.z_start is not None:
        if cosmology.a_start is not None:
            raise run_file.error("cosmology.z_start", "a_start and z_start both set the start; give one of them")
        cosmology = cosmology.model_copy(update={"a_start": 1 / (1 + cosmology.z_start), "z_start": None})
    if output.z is not None:
        if "at" in run_file.content["output"]:
            raise run_file.error("output.z", "at and z both set the output times; give one of them")
        if cosmology is None and not STARTS[settings.initial.kind].always_expands:
            raise run_file.error("output.z", "a run without [cosmology] has no redshifts; give its times as at")
    return settings.model_copy(update={"cosmology": cosmology, "output": output.model_copy(update={"z": None})})


def with_solver_defaults(settings: Settings) -> Settings:
    accurate, centred = settings.scheme == "accurate", settings.projection.centred
    defaults: dict[str, dict[str, Any]] = {
        "time_step": dict(
            zip(
                ("cfl", "dynamical", "expansion"),
                SCHEMES[settings.scheme](settings.cosmology is not None, True, False).limits,
                strict=True,
            )
        ),
        "refinement": {"threshold": "auto"} if accurate else {},
        "projection": {"profile": Projection(centred=centred)._filled(accurate).profile},
    }
    for name, values in defaults.items():
        section = getattr(settings, name)
        left_out = {key: value for key, value in values.items() if key not in section.model_fields_set}
        settings = settings.model_copy(update={name: section.model_copy(update=left_out)})
    return settings


def default_gravity(run_file: RunFile, settings: Settings, start: Start) -> GravitySection:
    """Return [gravity] with its defaults, and with a number for each axis in each of its lists."""
    gravity, dim, extent = settings.gravity, start.dim, start.extent()
    if settings.cosmology is not None and "constant" in gravity.model_fields_set:
        raise run_file.error(
            "gravity.constant", "has no effect with expansion, where omega_m sets gravity; leave it out"
        )
    for key in ("grid", "box", "origin"):
        if (values := getattr(gravity, key)) is None:
            continue
        if key != "grid" and extent is None:
            raise run_file.error(
                f"gravity.{key}", "is only for free boundaries; a periodic grid fills the box, so leave it out"
            )
        if len(values) not in (1, dim):
            raise run_file.error(f"gravity.{key}", f"must be one number, or {dim} for this {dim}D run")
        gravity = gravity.model_copy(update={key: values * (dim // len(values))})
    voxels = _VOXELS_A_CELL[settings.scheme][dim]
    gravity = gravity.with_defaults(grid=[voxels * start.cells] * dim, self_gravity=settings.external is None)
    if extent is None:
        return gravity
    # In an external potential the sheet orbits the origin, so the grid is centred there and holds the orbit.
    centre = np.array(extent.middle) * (settings.external is None)
    gravity = gravity.with_defaults(box=[max(2 * extent.side, 5 * math.dist(extent.middle, centre))] * dim)
    return gravity.with_defaults(origin=(centre - np.array(gravity.box) / 2).tolist())
