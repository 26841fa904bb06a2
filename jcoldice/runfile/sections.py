"""The sections of a run file and their keys. Those of [initial] depend on its kind, and are in `starts/`.

A default of None means that the value depends on the other settings, or that the solver chooses it.
"""

import math
import re
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.forces.patches.options import Zoom
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement
from jcoldice.runfile.keys import Coordinates, Listed, Natural, Positive, Section, keys_of, listed


def bytes_in(text: str) -> float:
    """Return the number of bytes that a text such as "2 GB" stands for."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d\d?)?)\s*(?:([kmgt])(i?))?b\s*", text.lower())
    if not found:
        raise ValueError('give a number of simplices, or bytes with their unit, such as "500 MB" or "2 GiB"')
    return float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")


def _budget(value: object) -> object:
    if isinstance(value, str):
        bytes_in(value)
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 2**62 or value % 1:
        raise ValueError('give a whole number of simplices above zero, or bytes such as "2 GB"')
    return int(value)


_Gravity: Any = keys_of(Solver, "self_gravity", "softening", "conserve_momentum", "follow_centre")
_Zoom: Any = keys_of(Zoom)
_Projection: Any = keys_of(Projection)
_TimeStep: Any = keys_of(TimeStep)
_Refinement: Any = keys_of(Refinement, but=("criterion", "region", "budget"))


class CosmologySection(Section):
    """Leave this section out for a run without expansion. A particle file brings its own."""

    omega_m: Positive | None = Field(None, description="Matter today. Default 1; 0.276 for a spectrum.")
    omega_lambda: float | None = Field(None, description="Dark energy today. Default: flat.")
    w0: float = Field(-1.0, description="Dark energy's pressure over its density is w0 + wa (1 - a).")
    wa: float = Field(0.0, description="See `w0`.")
    omega_r: Annotated[float, Field(ge=0)] = Field(0.0, description="Radiation today, which stays smooth.")
    a_start: Positive | None = Field(None, description="The first scale factor. Default 0.01; 0.02 for a spectrum.")
    z_start: Annotated[float, Field(gt=-1)] | None = Field(None, description="A redshift, in place of `a_start`.")
    h: Positive | None = Field(None, description="H0 / (100 km/s/Mpc). Default 0.703 for the built-in spectrum.")
    omega_b: Positive | None = Field(None, description="Baryons today. Default 0.045 for the built-in spectrum.")
    m_nu: Annotated[float, Field(ge=0)] | None = Field(
        None, description="The sum of three equal masses of neutrinos, in eV. `omega_m` includes them. It needs `h`."
    )

    @field_validator("h")
    @classmethod
    def _not_hubbles_constant(cls, h: float | None) -> float | None:
        if h is not None and h >= 10:
            raise ValueError(f"is H0 / (100 km/s/Mpc), and so must be about {h / 100:g}")
        return h


class GravitySection(_Gravity):
    """The grid for Poisson's equation and for the saved density."""

    grid: Annotated[list[Natural], Listed] | None = Field(
        None,
        description="Voxels a side, or on each axis. A default free grid suits [the bodies](galaxies.md#the-grid).",
    )
    box: Annotated[list[Positive], Listed] | None = Field(
        None,
        description="A free grid's sides. Default: around the bodies, or around the orbit of a tracer.",
    )
    origin: Annotated[list[float], Listed] | None = Field(
        None,
        description="A free grid's lowest corner. Default: it follows the bodies, or for a tracer is centred on 0.",
    )
    constant: Positive = Field(1.0, description="G, without expansion. It is 4.30091e-6 in kpc, km/s and solar masses.")


class ZoomSection(_Zoom):
    """Nested patches of finer voxels, for the force in the cores of haloes. Places are in the units of q."""


GalacticKind = Literal["point_mass", "plummer", "nfw", "logarithmic", "miyamoto_nagai"]


class OnePotential(Section):
    """Each term of a sum has a `kind` and its keys, under a line `[[external.parts]]` of its own."""

    kind: GalacticKind
    mass: Positive | None = Field(None, description="M. For nfw it is 4 pi rho_s r_s^3, not the virial mass.")
    radius: Positive | None = Field(None, description="The scale length of plummer, nfw and miyamoto_nagai.")
    height: Positive | None = Field(None, description="The scale height of miyamoto_nagai.")
    speed: Positive | None = Field(None, description="The circular speed of logarithmic, far from its core.")
    core_radius: Annotated[float, Field(ge=0)] | None = Field(
        None, description="Rc. Default 0.2 for chaotic, 0 for logarithmic."
    )
    flattening: Positive | None = Field(None, description="q. Default 0.9 for chaotic, 1 for logarithmic.")
    centre: Coordinates | None = Field(None, description="Default: the origin, where chaotic always is.")


class ExternalSection(OnePotential):
    """A fixed potential, or a sum of them. [Galaxies and streams](galaxies.md) has their formulas."""

    kind: Literal["chaotic", GalacticKind, "none"] | None = Field(  # type: ignore[assignment]
        None, description="Default: chaotic, the paper's equation 39, in 2D."
    )
    chaos_radius: Positive | None = Field(None, description="Re of chaotic; larger is more regular. Default 2.")
    parts: Annotated[list[OnePotential], Field(min_length=1, max_length=64)] | None = Field(
        None, description="The terms of a sum, each with a `kind` and its keys under a line `[[external.parts]]`."
    )


class ProjectionSection(_Projection):
    """How mass reaches the grid (the paper's section 3)."""


class RefinementSection(_Refinement):
    """When simplices are bisected (the paper's section 4.5), merged again, or released as particles."""

    enabled: bool = Field(True, description="False keeps the first mesh, as the hybrid scheme always does.")
    region_centre: Coordinates | None = Field(None, description="With `region_radius`: refine only in this ball in q.")
    region_radius: Positive | None = Field(
        None, description="The ball's radius. By default both are in the units of q: the box, if periodic."
    )
    region_unit: Literal["box", "Mpc/h"] = Field("box", description="The unit of the ball's centre and radius.")
    budget: Annotated[int | str, BeforeValidator(_budget)] | None = Field(
        None, description='The most simplices, or bytes such as "2 GB". Past it, the fullest cells become particles.'
    )


class TimeStepSection(_TimeStep):
    """The step is fixed, or the least of three limits (the paper's section 4.3). With expansion it is supercomoving."""


class OutputSection(Section):
    """The times of the snapshots, and what is written with them."""

    at: Annotated[list[float], Listed, Field(min_length=1)] = Field(
        description="The snapshots' a, or t without expansion. The run lands on each and ends at the last. If they lie "
        "before the start and fall, a run without expansion goes backward."
    )
    z: Annotated[list[Annotated[float, Field(gt=-1)]], Listed, Field(min_length=1)] | None = Field(
        None, description="Their redshifts, in any order, in place of `at`."
    )
    every: Annotated[list[Natural], Listed] | None = Field(
        None, description="Also write a snapshot after each multiple of so many steps, or of any of a list."
    )
    pictures: bool = Field(True, description="A PNG of the density beside each snapshot.")

    @model_validator(mode="before")
    @classmethod
    def _from_redshifts(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("z") is None or "at" in given:
            return given
        # A value that is not a redshift is skipped here, and the check of `z` reports it.
        sound = [z for z in listed(given["z"]) if isinstance(z, int | float) and -1 < z < math.inf]
        return given | {"at": sorted({1 / (1 + z) for z in sound}) or [1.0]}

    @field_validator("at")
    @classmethod
    def _in_order(cls, times: list[float]) -> list[float]:
        if not any(all(way * (later - earlier) > 0 for earlier, later in pairwise(times)) for way in (1, -1)):
            raise ValueError("the times must rise, or fall in a run backward, with none repeated")
        return times


class RunSection(Section):
    """Limits of the machine. They do not change the result, and may differ when a run resumes."""

    max_seconds: Positive | None = Field(None, description="Stop with a checkpoint before this much wall time.")
    checkpoint_seconds: Positive = Field(1800.0, description="The wall time between checkpoints.")
    imbalance: Positive = Field(
        0.15, description="Cut the sheet anew when one device has this much more work than the mean."
    )
    memory_gb: Positive | None = Field(
        None, description="The most memory to grow into, on each host or accelerator. Default: 90% of what is free."
    )
