"""A start from the snapshot of another run."""

import json
import math
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field, ValidationError

from jcoldice.aliases import time_name
from jcoldice.cosmology import PARAMETERS, Cosmology
from jcoldice.dynamics.defaults import Outline
from jcoldice.io.groups import Group
from jcoldice.io.migration import is_of_a_run_file
from jcoldice.io.sheet_groups import read_grid, read_rows
from jcoldice.io.snapshot import open_snapshot, read_snapshot
from jcoldice.mesh_arrays.bodies import Bodies
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.runfile.keys import Positive
from jcoldice.runfile.sections import CosmologySection, ExternalSection, GravitySection, ZoomSection
from jcoldice.runfile.starts.base import Power, Start, StartKeys, grown
from jcoldice.stepper.balance import distribute


class SnapshotKeys(StartKeys):
    """A snapshot or checkpoint of any run. It brings its time, its cosmology, its box and its forces."""

    kind: Literal["snapshot"]
    file: str = Field(description="The snapshot, from the command or from Python.")
    box: Positive | None = Field(None, description="The side in Mpc/h, if the snapshot lacks it.")
    # The file fills in these two, and `cells`: the sheet's time, and the sides of a periodic box in the units of q.
    sheet_time: float | None = None
    sheet_box: list[Positive] | None = None


class FromSnapshot(Start[SnapshotKeys]):
    """The sheet of a snapshot begins a new run, whose steps, history and energy account start from zero."""

    Keys = SnapshotKeys

    @property
    def path(self) -> Path:
        return self.run_file.locate(self.keys.file)

    def complete(self) -> None:
        with self.run_file.blaming("initial.file"), open_snapshot(self.path) as file:
            expanding, self._dtype = "a" in file.attrs, file["nodes"]["q"].dtype
            # The shortest decimal that names a float32 is the time that was meant: 0.1, and not 0.10000000149.
            time = float(str(self._dtype.type(file.attrs[time_name(expanding)])))
            lattice, self._settings = read_grid(file["lattice"]), json.loads(file.attrs["settings"])
            self._counts = (
                len(file["nodes"]["q"]),
                len(file["simplices"]["nodes"]) + len(file.get("particles", {}).get("mass", ())),
            )
            self._bodies = None if lattice.periodic else _as_one_body(read_rows(file["nodes"]["x"]))
            self._several, self._solver = SHEET in file["nodes"].get("fields", ()), file.attrs.get("solver")
            self.is_random_field = bool(file["simplices"].attrs["random_field"])
            self._power = read_rows(file["linear_power"]) if "linear_power" in file else None
            self._universe, self._hybrid = _universe_in(file), file["simplices"].attrs["hybrid"]
        self.dim, cells = lattice.dim, round(math.prod(lattice.shape) ** (1 / lattice.dim))
        facts = {"cells": cells, "sheet_time": time, "sheet_box": list(lattice.box) if lattice.periodic else None}
        facts |= {"box": box} if (box := self._universe.pop("box", None)) else {}
        for key, value in facts.items():
            if getattr(self.keys, key) not in (None, value):
                raise self.run_file.error(f"initial.{key}", f"the snapshot has {json.dumps(value)}; leave this key out")
        self.keys = self.keys.model_copy(update=facts)
        if expanding:
            self._complete_cosmology(time)
        elif self.cosmology_keys is not None:
            raise self.run_file.error("cosmology", "the snapshot is of a run without expansion; remove this section")

    def _complete_cosmology(self, a: float) -> None:
        section = self.cosmology_keys or CosmologySection.model_validate({})
        given = {key: value for key, value in section.given().items() if value is not None}
        if not math.isclose(given.get("a_start", a), a, rel_tol=1e-5):
            key = "z_start" if "z_start" in self.run_file.content["cosmology"] else "a_start"
            raise self.run_file.error(f"cosmology.{key}", f"the snapshot is at a = {a:.6g}; leave this key out")
        values = self._universe | given | {"a_start": a}
        if "omega_m" not in values:
            message = "the snapshot expands and does not name its cosmology; give it under [cosmology]"
            raise self.run_file.error("cosmology.omega_m", message)
        # A flat universe stays flat when its matter or its radiation is changed.
        shares = [self._universe.get(key, 0.0) for key in ("omega_m", "omega_r", "omega_lambda")]
        changed = [values["omega_m"], values.get("omega_r", 0.0)] != shares[:2]
        if changed and "omega_lambda" not in given and math.isclose(sum(shares), 1, rel_tol=1e-6):
            values.pop("omega_lambda", None)
        try:
            self.cosmology_keys = CosmologySection.model_validate(values)
        except ValidationError as error:
            message = f"the snapshot's {error.errors()[0]['loc'][0]} is out of range; give it under [cosmology]"
            raise self.run_file.error("initial.file", message) from None

    def sheet(self, devices: DeviceGroup) -> Sheet:
        precision = np.dtype(self.run_file.content.get("precision", "float64"))
        if precision == self._dtype and not self._hybrid:
            return read_snapshot(self.path, devices=devices).state.sheet
        with jax.enable_x64(True):
            sheet = read_snapshot(self.path).state.sheet
            sheet = sheet.replace(time=jnp.asarray(self.time), hybrid=False)  # The new run has its own scheme.
            sheet = jax.tree.map(lambda x: x.astype(precision) if eqx.is_inexact_array(x) else x, sheet)
        return sheet if devices.size == 1 else distribute(sheet, devices)

    @property
    def time(self) -> float:
        return self.keys.sheet_time or 0.0

    def bodies(self) -> Bodies | None:
        return self._bodies

    def outline(self) -> Outline:
        outline = super().outline()
        lattice = Grid(outline.lattice.shape, self.keys.sheet_box or 1.0, periodic=outline.lattice.periodic)
        return outline._replace(lattice=lattice, several=self._several)

    def inherited(self, settings: Any) -> dict[str, Any]:
        if self._solver == "null" and not (settings.external or "self_gravity" in settings.gravity.model_fields_set):
            raise self.run_file.error(
                "initial.file",
                "its run had functions of your own, which a file cannot hold; give its forces under [external], or "
                'kind = "none" there, or go on in Python',
            )
        earlier = self._settings if is_of_a_run_file(self._settings) else _forces_of(json.loads(self._solver or "null"))
        gravity = {key: value for key, value in earlier.get("gravity", {}).items() if value is not None}
        if self.cosmology_keys is not None:
            gravity.pop("constant", None)
        given = settings.gravity.given()
        scheme = settings.scheme or ("hybrid" if self.is_random_field else "accurate")
        keeps_grid = scheme == earlier.get("scheme") or self._bodies is not None
        if not keeps_grid:
            gravity = {key: gravity[key] for key in ("constant", "self_gravity") if key in gravity}
        if given.keys() & {"box", "origin", "follow_centre"} or settings.zoom:
            gravity.pop("follow_centre", None)
            gravity.pop("origin", None)
        if settings.zoom or not gravity.get("conserve_momentum"):
            gravity.pop("conserve_momentum", None)
        found: dict[str, Any] = {"gravity": GravitySection.model_validate(gravity | given)}
        if settings.external is None and earlier.get("external"):
            found["external"] = ExternalSection.model_validate(earlier["external"])
        if settings.zoom is None and keeps_grid and earlier.get("zoom"):
            found["zoom"] = ZoomSection.model_validate(earlier["zoom"])
        return found

    def counts(self, lattice: Grid) -> tuple[int, int]:
        return self._counts

    def earlier_settings(self) -> dict[str, Any]:
        return self._settings

    def linear_power(self) -> Power | None:
        if self._power is None or self.cosmology_keys is None or self.slips():
            return None
        return grown(self._power, self.cosmology, self.time, back=True)

    def slips(self) -> dict[str, str]:
        if "omega_m" not in self._universe:
            return {}
        made_for = Cosmology.of(self._universe)
        values = {key: (getattr(made_for, key) or 0, getattr(self.cosmology_keys, key) or 0) for key in PARAMETERS[:6]}
        return {
            f"cosmology.{key}": f"the snapshot was made with {old:g}, and the run goes on with {new:g}"
            for key, (old, new) in values.items()
            if not math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-7)
        }


def _as_one_body(x: np.ndarray) -> Bodies:
    return Bodies(x.min(0)[None], x.max(0)[None], np.zeros_like(x[:1]), np.ones(1))


def _forces_of(solver: dict[str, Any] | None) -> dict[str, Any]:
    """Return the sections of a run file that give the forces of a solver which was stored from Python."""
    if solver is None:
        return {}
    constant, external, grid = solver["gravitational_constant"], solver["external"], solver["grid"]
    gravity = {key: solver[key] for key in ("self_gravity", "conserve_momentum", "follow_centre")}
    if isinstance(grid, dict):
        gravity |= {"grid": grid["shape"]} | ({} if grid["periodic"] else {key: grid[key] for key in ("box", "origin")})
    else:
        gravity["grid"] = grid
    if external is not None and external.pop("class") == "Galactic":
        for kind, part in zip(external["kinds"], external["parameters"], strict=True):
            part |= {"kind": kind} | ({"mass": part.pop("strength") / constant} if "strength" in part else {})
        external = {"parts": external["parameters"]}
    elif external is not None:
        external["kind"] = "chaotic"
    zoom = solver["zoom"] and {key: value for key, value in solver["zoom"].items() if key != "class"}
    return {"scheme": solver["scheme"], "gravity": gravity | {"constant": constant}, "external": external, "zoom": zoom}


def _universe_in(file: Group) -> dict[str, float]:
    """Return whichever of the cosmology's parameters, h and the box the snapshot records."""
    found = dict(file["universe"].attrs) if "universe" in file else {}
    # A run file's settings have every digit, whatever the run's precision.
    stated = (json.loads(file.attrs["settings"]).get("cosmology") or {}) | {
        "box": json.loads(file.attrs["units"]).get("box_mpc_h")
    }
    found |= {key: value for key, value in stated.items() if value is not None}
    return {key: float(str(found[key])) for key in (*PARAMETERS, "box") if key in found}
