"""A solver as the JSON text that a snapshot stores: each option class is an object with its constructor's arguments."""

import json
from dataclasses import fields
from typing import Any

import equinox as eqx

from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.forces.galactic import Galactic
from jcoldice.forces.patches.options import Zoom
from jcoldice.forces.potentials import ChaoticPotential
from jcoldice.measure.light_cone import LightCone
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Solver, Cosmology, TimeStep, ChaoticPotential, Galactic, Grid, Projection, Refinement, Zoom, LightCone)
}


def solver_as_text(solver: Solver) -> str:
    """Return the text, which is "null" if the solver holds a function of the user's, which a file cannot."""

    def plain(value: Any) -> Any:
        if eqx.is_array(value):
            return value.tolist()
        if type(value) not in _CLASSES.values():
            raise TypeError
        return {"class": type(value).__name__} | {f.name: getattr(value, f.name) for f in fields(value) if f.init}

    try:
        return json.dumps(solver, default=plain)
    except TypeError:
        return "null"


def solver_from_text(text: str) -> Solver | None:
    return json.loads(text, object_hook=lambda own: _CLASSES[own.pop("class")](**own) if "class" in own else own)
