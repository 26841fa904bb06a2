"""The sections and keys of a run file. None stands for a default that depends on the other settings."""

import math
import re
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, field_validator, model_validator

_STRICT = ConfigDict(strict=True, allow_inf_nan=False)
Positive = Annotated[float, Field(gt=0)]
Natural = Annotated[int, Field(gt=0)]
Coordinates = Annotated[list[float], Field(min_length=2, max_length=3)]


def _listed(value: object) -> list:
    return value if isinstance(value, list) else [value]


def bytes_in(text: str) -> float:
    if not (found := re.fullmatch(r"\s*(\d+\.?\d*(?:e\d\d?)?)\s*(?:([kmgt])(i?))?b\s*", text.lower())):
        raise ValueError('give a number of simplices, or bytes with their unit, such as "500 MB" or "2 GiB"')
    return float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")


def _budget(value: object) -> object:
    if isinstance(value, str):
        bytes_in(value)
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 2**62 or value % 1:
        raise ValueError('give a whole number of simplices above zero, or bytes such as "2 GB"')
    return int(value)


def _threshold(value: object) -> object:
    if isinstance(value, str) and value != "auto":
        raise ValueError('must be a number or "auto"')
    return value if value == "auto" else TypeAdapter(Positive, config=_STRICT).validate_python(value)


#: One value may stand for all axes, or for a list of one.
Listed = BeforeValidator(_listed)


class Section(BaseModel):
    model_config = _STRICT | ConfigDict(extra="forbid", frozen=True, defer_build=True)


class CosmologySection(Section):
    """Leave it out for a run without expansion. A particle file brings its own."""

    omega_m: Positive | None = Field(None, description="Matter today. Default 1; 0.276 for a spectrum.")
    omega_lambda: float | None = Field(None, description="Dark energy today. Default: flat.")
    w0: float = Field(-1.0, description="Its pressure over its density is w0 + wa (1 - a).")
    wa: float = Field(0.0, description="See `w0`.")
    omega_r: Annotated[float, Field(ge=0)] = Field(0.0, description="Radiation today, which stays smooth.")
    a_start: Positive | None = Field(None, description="The first scale factor. Default 0.01; 1/51 for a spectrum.")
    z_start: Annotated[float, Field(gt=-1)] | None = Field(None, description="A redshift, in place of `a_start`.")
    h: Positive | None = Field(None, description="H0 / (100 km/s/Mpc). Default 0.703 for the built-in spectrum.")
    omega_b: Positive = Field(0.045, description="Baryons today, for the built-in spectrum.")

    @field_validator("h")
    @classmethod
    def _not_hubbles_constant(cls, h: float | None) -> float | None:
        if h is not None and h >= 10:
            raise ValueError(f"is H0 / (100 km/s/Mpc), and so must be about {h / 100:g}")
        return h


class SineWaves(Section):
    """x = q + A / (2 pi) sin(2 pi q) on each axis of a periodic unit box; growing, or without expansion at rest."""

    kind: Literal["sine_waves"]
    cells: Annotated[int, Field(ge=3)] | None = Field(None, description="Cells a side. Default 64 in 2D, 16 in 3D.")
    amplitudes: Coordinates = Field([0.4, 0.3], description="A on each axis: two for 2D, three for 3D.")


class Square(Section):
    """A uniform square or cube with free boundaries, moving as one."""

    kind: Literal["patch"]
    cells: Natural | None = Field(None, description="Cells a side. Default 128 in 2D, 16 in 3D.")
    centre: Coordinates = Field([1.0, 0.0], description="Two numbers for 2D, three for 3D.")
    velocity: Coordinates | None = Field(
        None, description="Default: 0.4 along y in an external potential, else at rest."
    )
    size: Positive = Field(0.01, description="The length of a side.")
    mass: Positive = Field(1.0, description="The total mass.")


class OneRectangle(Section):
    """One of several: write `[[initial.patches]]` above each."""

    centre: Coordinates = Field(description="Two numbers for 2D, three for 3D.")
    sides: Annotated[list[Positive], Listed] = Field(description="One length, or one for each axis.")
    velocity: Coordinates | None = Field(None, description="Default: at rest.")
    spin: float = Field(0.0, description="The angular velocity about its centre, from x toward y.")
    mass: Positive = Field(1.0, description="Its mass.")


class SeveralRectangles(Section):
    """Uniform rectangles or boxes with free boundaries, each moving and spinning."""

    kind: Literal["patches"]
    cells: Natural | None = Field(None, description="Cells a side, in each. Default 64 in 2D, 16 in 3D.")
    patches: Annotated[list[OneRectangle], Field(min_length=1, max_length=64)] = Field(description="See below.")


class PhasedWave(Section):
    """A growing wave along x with the phase 2 pi kp x + epsilon (kp / k)^2 cos(2 pi k y), and in 3D the like in z."""

    kind: Literal["phased_wave"]
    cells: Annotated[int, Field(ge=3)] | None = Field(None, description="Cells a side. Default 64 in 2D, 16 in 3D.")
    box: Positive = Field(100.0, description="The side in Mpc/h.")
    a_cross: Positive = Field(0.15, description="The growth factor at which the plane wave alone would cross.")
    kp: Natural = Field(1, description="Its waves in the box.")
    k: Annotated[list[Natural], Listed, Field(min_length=1, max_length=2)] = Field(
        [1], description="The phase's waves in the box: one number for 2D, two for 3D."
    )
    epsilon: Annotated[list[float], Listed] = Field([0.5], description="Their strengths.")


class FromSpectrum(Section):
    """A Gaussian random field in a periodic box."""

    kind: Literal["spectrum"]
    cells: Annotated[int, Field(ge=3)] | None = Field(
        None, description="Cells a side. Default 32, or half the noise's."
    )
    dim: Annotated[int, Field(ge=2, le=3)] | None = Field(None, description="2 or 3. Default 3, or the noise's.")
    box: Positive = Field(20.0, description="The side in Mpc/h.")
    seed: Annotated[int, Field(ge=0, lt=2**63)] = Field(0, description="Gives the same long waves at every resolution.")
    noise: str | None = Field(None, description="A .npy file of unit white noise, in place of the seed.")
    fixed: bool = Field(False, description="Give every mode exactly its mean power.")
    paired: bool = Field(False, description="Reverse the sign of the field.")
    order: Annotated[int, Field(ge=1, le=3)] = Field(2, description="Of Lagrangian perturbation theory.")
    sigma8: Positive | None = Field(None, description="At a = 1. Default 0.811, or a table's own amplitude.")
    n_s: float | None = Field(None, description="The primordial slope. Default 0.96; a transfer table needs it given.")
    wdm_mass_kev: Positive | None = Field(None, description="The particle mass for a warm dark matter cut-off.")
    file: str | None = Field(None, description="A table, in place of the built-in spectrum of Eisenstein and Hu.")
    format: str | None = Field(None, description="What the table holds, where that cannot be told.")
    column: Annotated[int, Field(ge=2)] | None = Field(None, description="The table's matter column, counting from 1.")
    k_unit: Literal["h/Mpc", "1/Mpc", "h/kpc", "1/kpc"] | None = Field(
        None, description="The table's. Default: its header's, or h/Mpc."
    )
    redshift: Annotated[float, Field(ge=0)] | None = Field(
        None, description="The table's. Default: its header's, or 0."
    )
    A_s: Positive | None = Field(
        None, description="Normalises the built-in spectrum, or with `h` a transfer table, in place of `sigma8`."
    )


class FromGadget(Section):
    """Particles displaced from a cubic lattice, in a Gadget, AREPO or SWIFT file."""

    kind: Literal["gadget"]
    file: str = Field(description="The file, or any part or the base name of a set of files.")
    cells: Annotated[int, Field(ge=3)] | None = Field(
        None, description="Cells a side. Default: half the particles; else they are resampled in Fourier space."
    )
    box: Positive | None = Field(None, description="The side in Mpc/h, if the header lacks it.")
    length_unit: Literal["Mpc/h", "kpc/h", "Mpc", "kpc"] | None = Field(
        None, description="The file's, where that cannot be told."
    )
    velocities: Literal["gadget", "peculiar", "comoving", "momentum"] | None = Field(
        None,
        description="What it stores of the peculiar velocity v: v / sqrt(a), v, v / a or a v. Default: its format's.",
    )


class GravitySection(Section):
    """The grid for Poisson's equation and for the saved density."""

    grid: Annotated[list[Natural], Listed] | None = Field(
        None,
        description="Voxels a side, or on each axis. Default: twice the cells. Accurate scheme: 4 times; in 3D, 3.",
    )
    box: Annotated[list[Positive], Listed] | None = Field(
        None,
        description="A free grid's sides. Default: twice the patch, or in an external potential 5 times its distance.",
    )
    origin: Annotated[list[float], Listed] | None = Field(
        None,
        description="A free grid's lowest corner. Default: centred on the patch, or in an external potential on 0.",
    )
    self_gravity: bool | None = Field(None, description="Default: true, unless there is an external potential.")
    constant: Positive = Field(1.0, description="G, without expansion.")


class ZoomSection(Section):
    """Nested patches of finer voxels, for the force in the cores of haloes."""

    levels: Annotated[int, Field(ge=0, le=8)] = Field(description="How many; each is twice as fine as the last.")
    centre: Coordinates | None = Field(
        None, description="A fixed place, in the units of q: the box, if periodic. Default: patches follow the peaks."
    )
    grid: Annotated[list[Natural], Listed] | None = Field(
        None, description="A patch's voxels a side, or on each axis: even, from 16 up to the grid's, the default."
    )
    patches: Annotated[int, Field(ge=1, le=64)] = Field(4, description="The most on one level, without a centre.")
    contrast: Positive = Field(
        8.0,
        description="The density over the mean at which the first level begins to open. It doubles with each level.",
    )


class ExternalSection(Section):
    """A fixed potential: ln(Rc^2 + x^2 + y^2 / q^2 - (x^2 - y^2) r / Re) / 2, in 2D."""

    kind: Literal["chaotic"] = Field("chaotic", description="The only one built in; Python takes any function.")
    core_radius: Positive = Field(0.2, description="Rc.")
    flattening: Positive = Field(0.9, description="q.")
    chaos_radius: Positive = Field(2.0, description="Re; larger makes the orbits more regular.")


class ProjectionSection(Section):
    """How mass reaches the grid."""

    profile: Literal["linear", "rescaled", "constant"] = Field(
        "linear", description="The density within a simplex. Default rescaled, if it is centred."
    )
    method: Literal["orthant", "franklin"] = Field("orthant", description="The faster projector, or the paper's.")
    tolerance: Positive = Field(1e-3, description="The relative error that franklin may leave in a voxel.")
    compensated: bool | None = Field(None, description="Whether orthant adds up without rounding. Default: in float32.")
    adaptive: bool = Field(False, description="Project onto a tree whose cells are as fine as the simplices.")
    centred: bool | None = Field(
        None, description="Give flat simplices the curved ones' centres of mass. Default: in the accurate scheme."
    )


class RefinementSection(Section):
    """Bisection of the simplices."""

    enabled: bool = Field(True, description="False keeps the first mesh.")
    threshold: Annotated[float | Literal["auto"], BeforeValidator(_threshold)] = Field(
        1e-6, description='The paper\'s epsilon_I, with L_x L_u = 1; or "auto", the default of the accurate scheme.'
    )
    edge: Literal["invariant", "longest"] = Field(
        "invariant", description="Which edge splits: by the paper's rule, or the longest."
    )
    max_level: Annotated[int, Field(ge=0, le=1000)] | None = Field(
        None, description="The most bisections of a simplex."
    )
    region_centre: Coordinates | None = Field(None, description="With `region_radius`: refine only in this ball in q.")
    region_radius: Positive | None = Field(None, description="In the units of q: the box, if periodic.")
    coarsen: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="Undo a bisection when the whole simplex is under this share of the threshold, such as 0.25."
    )
    coarsen_every: Natural = Field(8, description="The steps between two coarsenings.")
    budget: Annotated[int | str, BeforeValidator(_budget)] | None = Field(
        None, description='The most simplices, or bytes such as "2 GB". Past it, the fullest cells become particles.'
    )
    release: bool = Field(False, description="Cells that pass `max_level` become particles. A budget turns it on.")
    particles: Annotated[int, Field(gt=0, le=32)] | None = Field(
        None, description="Particles a side in a released cell. Default 8 in 2D, 4 in 3D."
    )


class TimeStepSection(Section):
    """The step is the shortest of three limits, or fixed. With expansion it is supercomoving time."""

    cfl: Positive | None = Field(
        0.25, description="The share of a voxel that the fastest node may cross. Accurate scheme: no limit."
    )
    dynamical: Positive = Field(
        0.1, description="The share of the shortest dynamical time. Accurate scheme: 0.3 with expansion."
    )
    expansion: Positive = Field(0.1, description="The largest relative growth of a. Accurate scheme: 0.5.")
    fixed: Positive | None = Field(None, description="A step that replaces the limits.")
    longest: Positive | None = Field(None, description="A fourth limit, on the step itself.")


class OutputSection(Section):
    """What is written."""

    at: Annotated[list[float], Listed, Field(min_length=1)] = Field(
        description="The snapshots' a, or t without expansion. The run lands on each and ends at the last."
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
        # If they are no redshifts, their own check says so.
        sound = [z for z in _listed(given["z"]) if isinstance(z, int | float) and -1 < z < math.inf]
        return given | {"at": sorted({1 / (1 + z) for z in sound}) or [1.0]}

    @field_validator("at")
    @classmethod
    def _ascending(cls, times: list[float]) -> list[float]:
        if any(later <= earlier for earlier, later in pairwise(times)):
            raise ValueError("the times must rise, with none repeated")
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


class Settings(Section):
    """Keys that stand before the first section."""

    scheme: Literal["paper", "accurate"] = Field(
        "paper", description="The force and the steps. Settings left out take its defaults."
    )
    precision: Literal["float64", "float32"] = Field("float64", description="Of the whole solver and its snapshots.")
    cosmology: CosmologySection | None = None
    initial: SineWaves | Square | SeveralRectangles | PhasedWave | FromSpectrum | FromGadget = Field(
        discriminator="kind"
    )
    gravity: GravitySection = Field(default_factory=lambda: GravitySection.model_validate({}))
    zoom: ZoomSection | None = None
    external: ExternalSection | None = None
    projection: ProjectionSection = Field(default_factory=lambda: ProjectionSection.model_validate({}))
    refinement: RefinementSection = Field(default_factory=lambda: RefinementSection.model_validate({}))
    time_step: TimeStepSection = Field(default_factory=lambda: TimeStepSection.model_validate({}))
    output: OutputSection
    run: RunSection = Field(default_factory=lambda: RunSection.model_validate({}))


KINDS: dict[str, type[Section]] = {
    "sine_waves": SineWaves,
    "patch": Square,
    "patches": SeveralRectangles,
    "phased_wave": PhasedWave,
    "spectrum": FromSpectrum,
    "gadget": FromGadget,
}
SECTIONS: dict[str, type[Section]] = {
    "cosmology": CosmologySection,
    "gravity": GravitySection,
    "zoom": ZoomSection,
    "external": ExternalSection,
    "projection": ProjectionSection,
    "refinement": RefinementSection,
    "time_step": TimeStepSection,
    "output": OutputSection,
    "run": RunSection,
}
