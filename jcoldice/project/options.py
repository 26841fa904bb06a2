"""The choices in how mass reaches a grid."""

from dataclasses import dataclass, replace

from jcoldice.arguments import native
from jcoldice.errors import InputError, per_axis, require_choice, require_positive

METHODS = ("orthant", "franklin")
PROFILES = ("linear", "rescaled", "constant")


class _LeftOut(str):
    """A default that gives way to that of the accurate scheme."""


@dataclass(frozen=True)
class Projection:
    """How the sheet's mass reaches a grid. These choices are compiled in.

    Args:
        method: "orthant" is the faster, with an error of a few ulp of each simplex's mass.
            "franklin" is the paper's, which holds each voxel to `tolerance` of its own mass.
        profile: The density within a simplex. "linear" is the paper's, linear between vertex
            densities, so that only the total mass is exact; "rescaled" has the same slope and keeps
            each simplex's mass; "constant" is uniform. Left out, it is "rescaled" where `centred` holds.
        tolerance: The relative error that "franklin" may leave in a voxel.
        compensated: Whether "orthant" adds up without rounding; by default only in float32.
            "franklin" always does.
        adaptive: Project onto a tree with cells as fine as the simplices, and spread each cell's
            mass evenly over its voxels.
        centred: Move the vertices so that the flat simplices have the curved ones' centres of mass. By default a
            run does so in the accurate scheme, and a measurement does as the sheet's last run did.
    """

    method: str = "orthant"
    profile: str = _LeftOut("linear")
    tolerance: float = 1e-3
    compensated: bool | None = None
    adaptive: bool = False
    centred: bool | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, native(value))
        require_choice("method", self.method, METHODS)
        require_choice("profile", self.profile, PROFILES)
        object.__setattr__(self, "tolerance", per_axis("tolerance", self.tolerance, 1)[0])
        require_positive("tolerance", self.tolerance)
        for name, kind in ("adaptive", bool), ("compensated", bool | None), ("centred", bool | None):
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(f"{name} is True or False, not {value!r}")

    def _settled(self, centred: bool) -> "Projection":
        """With the profile chosen, given whether it is centred by default."""
        rescaled = isinstance(self.profile, _LeftOut) and (centred if self.centred is None else self.centred)
        return replace(self, profile="rescaled" if rescaled else str(self.profile))
