"""The sections of a run file that say what to measure."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, field_validator

from jcoldice.runfile.keys import Coordinates, Listed, Natural, Positive, Section


class Measurement(NamedTuple):
    """The ending of a measurement's file, and the keys of [measure] on which it depends."""

    ending: str
    keys: tuple[str, ...] = ()


_TRACER = "redshift_axis", "b1", "b2", "b_tidal", "b_laplacian", "smoothing"
MEASUREMENTS = {
    "density": Measurement(".hdf5", ("grid", *_TRACER)),
    "velocity": Measurement(".hdf5", ("grid", "over")),
    "power": Measurement(".csv", ("grid", *_TRACER)),
    "bispectrum": Measurement(".csv", ("grid", *_TRACER)),
    "profile": Measurement(".csv", ("grid", *_TRACER, "centre", "radii")),
    "haloes": Measurement(".hdf5", ("linking_length", "least_members")),
    "nodes": Measurement(".hdf5"),
    "convergence": Measurement(".hdf5", (*_TRACER[1:], "linking_length", "least_members")),
}
Bias = Annotated[float, Field(ge=-1e6, le=1e6)]
NotNegative = Annotated[float, Field(ge=0)]


class MeasureSection(Section):
    """What to measure of each snapshot. Lengths are in Mpc/h if the run has a size, and else in the units of q."""

    take: Annotated[
        list[Literal["density", "velocity", "power", "bispectrum", "profile", "haloes", "nodes"]], Listed
    ] = Field(["power"], description="Any of density, velocity, power, bispectrum, profile, haloes and nodes.")
    grid: Annotated[int, Field(ge=6, le=16384)] | None = Field(
        None, description="The maps' voxels a side. Default: the nodes."
    )
    redshift_axis: Literal["x", "y", "z"] | None = Field(
        None, description="The line of sight, for redshift space and, in 3D, the multipoles of the power."
    )
    b1: Bias = Field(0.0, description="Lagrangian bias by the linear contrast. The Eulerian bias is 1 more.")
    b2: Bias = Field(0.0, description="Bias by the square of that contrast.")
    b_tidal: Bias = Field(0.0, description="Bias by the square of its tidal tensor.")
    b_laplacian: Bias = Field(0.0, description="Bias by its Laplacian.")
    smoothing: NotNegative = Field(
        0.0, description="The standard deviation of a Gaussian that smooths it for the bias."
    )
    over: Literal["volume", "mass"] = Field("mass", description="What the velocity is averaged over.")
    centre: Coordinates | None = Field(
        None, description="The profile's centre. Default: that of the deepest patch, or the densest voxel."
    )
    radii: Annotated[list[NotNegative], Field(min_length=2, max_length=1025)] | None = Field(
        None,
        description="The edges of its shells. Default: from half a voxel to half the box, and inward with the patches.",
    )
    linking_length: Annotated[float, Field(gt=0, lt=1)] = Field(0.2, description="For haloes, in mean spacings.")
    least_members: Natural = Field(20, description="The fewest nodes in a halo.")
    initial: str | None = Field(
        None, description="For another code's snapshot: the file that its run started from, for the order and the bias."
    )
    length_unit: Literal["Mpc/h", "kpc/h", "Mpc", "kpc"] | None = Field(
        None, description="That snapshot's unit of length, where it cannot be told."
    )

    @field_validator("radii")
    @classmethod
    def _rising(cls, radii: list[float] | None) -> list[float] | None:
        if radii is not None and radii != sorted(set(radii)):
            raise ValueError("must rise, with none repeated")
        return radii

    @property
    def bias(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("b1", "b2", "b_tidal", "b_laplacian", "smoothing")}

    @property
    def biased(self) -> bool:
        return any((self.b1, self.b2, self.b_tidal, self.b_laplacian))


class LightConeSection(Section):
    """Record the light cone of a 3D box in Mpc/h, and map its lensing convergence. The run must reach z = 0."""

    z: Annotated[list[Positive], Listed, Field(min_length=1)] = Field(description="The redshifts of the sources.")
    shares: Annotated[list[NotNegative], Listed] | None = Field(
        None, description="The number of sources at each redshift. Default: the same at all."
    )
    z_max: Positive | None = Field(
        None,
        description="Where the cone ends. Default: at the farthest source, or at the run's start if that is nearer.",
    )
    catalogue: Annotated[float, Field(gt=0, le=180)] | None = Field(
        None, description="Also list tracers and haloes within so many degrees of the x axis; 180 is the whole sky."
    )
    shells: Natural | None = Field(None, description="Default: one for each box of distance, and 8 or more.")
    grid: Natural | None = Field(
        None, description="The voxels on a side of the box. Default: twice the nodes; with `nside`, the nodes."
    )
    nside: Natural | None = Field(None, description="For HEALPix shells over the whole sky, in place of flat planes.")
    degrees: Positive | None = Field(None, description="A flat map's side. Default: the box's, halfway to the sources.")
    pixels: Annotated[int, Field(gt=0, le=16384)] | None = Field(
        None, description="Its pixels a side. Default: `grid`."
    )
