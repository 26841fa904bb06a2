"""Fill in the settings that a run file leaves out, apart from those that its start fills in."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jcoldice.aliases import LEFT_OUT
from jcoldice.dynamics.defaults import Outline, grid_around, grid_of_cells, suited, why_not_hybrid
from jcoldice.dynamics.schemes import SCHEMES
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.refine.options import Refinement
from jcoldice.runfile.meaning import solver_with
from jcoldice.runfile.sections import GravitySection
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.starts.base import Start
from jcoldice.runfile.text import RunFile


def in_scale_factors(run_file: RunFile, settings: Settings) -> Settings:
    """Return the settings with every redshift replaced by its scale factor."""
    cosmology, output = settings.cosmology, settings.output
    if cosmology is not None and cosmology.z_start is not None:
        if cosmology.a_start is not None:
            raise run_file.error("cosmology.z_start", "a_start and z_start both set the start; give one of them")
        cosmology = cosmology.model_copy(update={"a_start": 1 / (1 + cosmology.z_start), "z_start": None})
    if output.z is not None and "at" in run_file.content["output"]:
        raise run_file.error("output.z", "at and z both set the output times; give one of them")
    return settings.model_copy(update={"cosmology": cosmology, "output": output.model_copy(update={"z": None})})


def with_defaults(run_file: RunFile, settings: Settings, start: Start) -> tuple[Settings, str | None]:
    """Return the settings with the solver's choice for each option that was left out.

    The second result says why the scheme is not the hybrid one, if the run file left that open.
    """
    gravity, rule = _checked_gravity(run_file, settings, start), settings.refinement
    settings = settings.model_copy(update={"gravity": gravity})
    outline, grid = start.outline(), _given_grid(run_file, settings, start)
    wanted = Refinement() if rule.enabled and rule.model_fields_set else LEFT_OUT
    with run_file.blaming(_culprit(settings)):
        # A free grid with no origin is a default one, which follows the bodies.
        asked = solver_with(settings, LEFT_OUT if grid is None or _may_follow(settings, outline) else grid, wanted)
        solver = suited(asked, outline, grid)
    if not solver.parts.on_lattice:  # A run without refinement stores the same defaults as one with it.
        solver = replace(solver, refinement=Refinement())
    filled: dict[str, Any] = {"scheme": solver.scheme, "strict": solver.strict}
    for name in "time_step", "refinement", "projection", "zoom":
        section = getattr(settings, name)
        if section is None:
            continue
        options = getattr(solver, name)
        left_out = type(section).model_fields.keys() - section.model_fields_set
        chosen = {key: _plain(getattr(options, key)) for key in left_out if hasattr(options, key)}
        filled[name] = section.model_copy(update={"enabled": False} if name == "refinement" and not options else chosen)
    grid = grid or grid_of_cells(solver.parts, outline.lattice)
    place = {} if start.bodies() is None else {"box": list(grid.box), "origin": list(grid.origin)}
    forces = {"conserve_momentum": solver.conserve_momentum, "follow_centre": solver.follow_centre}
    filled["gravity"] = gravity.with_defaults(grid=list(grid.shape), **place, **forces)
    return settings.model_copy(update=filled), None if settings.scheme else why_not_hybrid(asked, outline)


def _culprit(settings: Settings) -> str:
    """Return the key that is likeliest to be at fault if the solver refuses its options."""
    suspects = {
        "time_step.steps": settings.time_step.steps and settings.time_step.fixed,
        "gravity.softening": settings.gravity.softening,
        "gravity.follow_centre": settings.gravity.follow_centre,
        "gravity.conserve_momentum": settings.gravity.conserve_momentum,
        "zoom": settings.zoom and not settings.gravity.self_gravity,
    }
    return next((key for key, suspect in suspects.items() if suspect), "scheme")


def _may_follow(settings: Settings, outline: Outline) -> bool:
    is_default = not outline.lattice.periodic and settings.gravity.origin is None
    return is_default and bool(settings.gravity.self_gravity) and settings.scheme != "paper"


def _given_grid(run_file: RunFile, settings: Settings, start: Start) -> Grid | None:
    """Return the grid as far as [gravity] gives it, with the rest of a free one suited to the bodies."""
    gravity, outline = settings.gravity, start.outline()
    with run_file.blaming("gravity.grid"):
        bodies = start.bodies()
        if bodies is None:
            return Grid(gravity.grid, outline.lattice.box) if gravity.grid else None
        if not outline.lattice.periodic and gravity.self_gravity and settings.scheme != "paper":
            grid = grid_around(bodies, start.cells, gravity.grid, gravity.box)
            return Grid(grid.shape, grid.box, gravity.origin or grid.origin, periodic=False)
        # A tracer orbits the origin of its potential, so the grid of its saved density is centred there.
        middle, side = (bodies.low.min(0) + bodies.high.max(0)) / 2, (bodies.high.max(0) - bodies.low.min(0)).max()
        centre = middle * (settings.external is None or bool(gravity.follow_centre))
        box = gravity.box or [max(2 * side, 5 * math.dist(middle, centre))] * start.dim
        parts = SCHEMES[settings.scheme or "accurate"](False, True, 0)
        shape = gravity.grid or grid_of_cells(parts, outline.lattice).shape
        return Grid(shape, box, gravity.origin or (centre - np.divide(box, 2)).tolist(), periodic=False)


def _plain(option: Any) -> Any:
    """Return a solver's option as a run file would give it."""
    if isinstance(option, jax.Array):
        # The shortest decimal that names a float32 is the one that was meant: 0.1, and not 0.10000000149.
        return float(str(np.asarray(option)[()]))
    return str(option) if isinstance(option, str) else option


def _checked_gravity(run_file: RunFile, settings: Settings, start: Start) -> GravitySection:
    """Return [gravity] with a number for each axis in each of its lists, and with `self_gravity` settled."""
    gravity, dim = settings.gravity, start.dim
    if settings.cosmology is not None and "constant" in gravity.model_fields_set:
        raise run_file.error(
            "gravity.constant", "has no effect with expansion, where omega_m sets gravity; leave it out"
        )
    for key in ("grid", "box", "origin"):
        values = getattr(gravity, key)
        if values is None:
            continue
        if key != "grid" and start.bodies() is None:
            raise run_file.error(
                f"gravity.{key}", "is only for free boundaries; a periodic grid fills the box, so leave it out"
            )
        if len(values) not in (1, dim):
            raise run_file.error(f"gravity.{key}", f"must be one number, or {dim} for this {dim}D run")
        gravity = gravity.model_copy(update={key: values * (dim // len(values))})
    is_tracer = settings.external is not None and not start.has_mass()
    if gravity.self_gravity is None and settings.external is not None and not is_tracer and settings.scheme == "paper":
        raise run_file.error(
            "gravity.self_gravity", "is missing; say whether the sheet's own mass pulls, beside [external]"
        )
    return gravity.with_defaults(self_gravity=not is_tracer)
