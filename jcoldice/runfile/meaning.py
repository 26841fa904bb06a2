"""The objects that a run file's settings stand for, once their defaults are filled in."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.forces.patches.options import Zoom
from jcoldice.measure.light_cone import LightCone
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.project.options import Projection
from jcoldice.refine.options import Ball, Refinement
from jcoldice.runfile.potentials import potential_of
from jcoldice.runfile.sections import bytes_in
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.starts.base import Power, grown
from jcoldice.runfile.survey_sections import LightConeSection
from jcoldice.stepper.capacity import budget_in_simplices
from jcoldice.stepper.memory import GIGABYTE


def cosmology_of(settings: Settings) -> Cosmology | None:
    section = settings.cosmology
    return None if section is None else Cosmology.of(dict(section))


def start_time(settings: Settings) -> float:
    return (settings.cosmology and settings.cosmology.a_start) or getattr(settings.initial, "sheet_time", None) or 0.0


def way_of(settings: Settings) -> int:
    """Return -1 for a run that goes backward in time, and else 1."""
    return -1 if settings.output.at[-1] < start_time(settings) else 1


def grid_of(settings: Settings) -> Grid:
    gravity = settings.gravity
    box = gravity.box or getattr(settings.initial, "sheet_box", None) or 1.0
    if getattr(settings.initial, "periodic", False):
        return Grid(gravity.grid or (), box)
    return Grid(gravity.grid or (), box, gravity.origin or 0.0, periodic=gravity.box is None)


def lattice_of(settings: Settings) -> Grid:
    """Return a lattice with the sheet's cells and boundaries. Its box is the unit box, whatever the sheet's size."""
    grid = grid_of(settings)
    return Grid((settings.initial.cells or 0,) * grid.dim, periodic=grid.periodic)


def refinement_of(settings: Settings) -> Refinement | None:
    section = settings.refinement
    if not section.enabled:
        return None
    lattice = lattice_of(settings)
    options = section.options() | {"budget": section.budget}
    if section.region_centre is not None and section.region_radius is not None:
        centre, radius = (jnp.array(in_units_of_q(settings, x)) for x in (section.region_centre, section.region_radius))
        options["region"] = Ball(centre, radius, lattice.periodic)
    if isinstance(section.budget, str):
        trial, memory = Refinement(particles=section.particles), bytes_in(section.budget)
        options["budget"] = max(1, budget_in_simplices(lattice, grid_of(settings), trial, memory))
    return Refinement(**options)


def in_units_of_q(settings: Settings, length: float | list[float]) -> Any:
    """Convert the region's centre or its radius from the unit in which the run file gives them."""
    if settings.refinement.region_unit == "box":
        return length
    return (np.array(length) / units_of(settings)["box_mpc_h"]).tolist()


def memory_limit(settings: Settings) -> float | None:
    """Return the lesser of `memory_gb` and a budget in bytes, in GB, or None if the run has neither."""
    budget = settings.refinement.budget
    limits = [settings.run.memory_gb, bytes_in(budget) / GIGABYTE if isinstance(budget, str) else None]
    return min(filter(None, limits), default=None)


def solver_of(settings: Settings) -> Solver:
    """Return the solver of settings whose defaults have been filled in."""
    return solver_with(settings, grid_of(settings), refinement_of(settings), observer=light_cone_of(settings))


def solver_with(settings: Settings, grid: Any, refinement: Any, **others: Any) -> Solver:
    """Return a solver with these parts, and with as many of its other options as the settings give."""
    gravity = settings.gravity
    return Solver(
        grid,
        cosmology_of(settings),
        refinement,
        TimeStep(**settings.time_step.options()),
        external=potential_of(settings),
        self_gravity=gravity.self_gravity,
        gravitational_constant=gravity.constant,
        projection=Projection(**settings.projection.options()),
        precision=settings.precision,
        scheme=settings.scheme,
        zoom=Zoom(**settings.zoom.options()) if settings.zoom else None,
        conserve_momentum=gravity.conserve_momentum,
        follow_centre=gravity.follow_centre,
        strict=settings.strict,
        softening=gravity.softening,
        **others,
    )


def is_hybrid(settings: Settings) -> bool:
    return settings.scheme == "hybrid"


def light_cone_of(settings: Settings) -> LightCone | None:
    """Return the observer that records the cone as far as the farthest source, or None without [light_cone]."""
    keys: Any = cone_sizes(settings)
    if keys is None or (cosmology := cosmology_of(settings)) is None:
        return None
    return LightCone(
        cosmology,
        units_of(settings)["box_mpc_h"],
        _depth(settings),
        keys.shells,
        keys.grid,
        nside=keys.nside,
        catalogue=keys.catalogue,
    )


def cone_sizes(settings: Settings) -> LightConeSection | None:
    """Return [light_cone] with its numbers of shells and voxels filled in."""
    keys = settings.light_cone
    if keys is None or settings.cosmology is None:
        return None
    shells = keys.shells or max(8, math.ceil(_depth(settings) / units_of(settings)["box_mpc_h"]))
    grid = keys.grid or (2 if keys.nside else 4) * (settings.initial.cells or 0)
    return keys.model_copy(update={"shells": shells, "grid": grid})


def _depth(settings: Any) -> int:
    """A little is added, so that the sources lie within the cone in either precision."""
    cosmology: Any = cosmology_of(settings)
    keys = settings.light_cone
    first = 1 / (1 + keys.z_max) if keys.z_max else max(1 / (1 + max(keys.z)), start_time(settings))
    return math.ceil(float(cosmology.distance(first)) + 0.01)


def linear_power_at(settings: Settings, power: Power | None, a: float) -> Power | None:
    """Grow a start's linear spectrum to this scale factor. Snapshots keep it, so that a plot needs no input file.

    Only 24 bits of each power are used, so that a resumed run, which divides the growth out again, has the very same.
    """
    if power is None or (cosmology := cosmology_of(settings)) is None:
        return None
    digits, exponents = np.frexp(power[:, 1])
    rounded = np.ldexp(digits.astype(np.float32).astype(float), exponents)
    return grown(np.stack([power[:, 0], rounded], 1), cosmology, a)


def units_of(settings: Settings) -> dict[str, Any]:
    """Return the units of a run's quantities. With expansion they are those of equations (F.1) to (F.4)."""
    if settings.cosmology is None:
        return {"system": f"the run file's own, with G = {settings.gravity.constant:g}"}
    units: dict[str, Any] = {
        "system": "supercomoving",
        "q, x": "comoving, in units of the box side L",
        "u": "a v / (H0 L), with v the peculiar velocity",
        "mass": "share of the total",
        "dt": "H0 dt / a^2",
        "density": "over the mean",
    }
    return units | ({"box_mpc_h": box} if (box := getattr(settings.initial, "box", None)) else {})
