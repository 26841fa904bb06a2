"""The choices in how mass reaches a grid."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from jcoldice.aliases import LEFT_OUT, LeftOut, given_or
from jcoldice.arguments import native
from jcoldice.errors import InputError, per_axis, require_choice, require_positive

Method = Literal["orthant", "franklin"]
Profile = Literal["linear", "rescaled", "constant"]


@dataclass(frozen=True)
class Projection:
    """The choices in how the sheet's mass reaches a grid. They are compiled in.

    Args:
        method: "orthant" is the faster, with an error of a few ulp of each simplex's mass.
            "franklin" is the paper's (section 3), which holds each voxel to `tolerance` of its own mass.
        profile: The density within a simplex. "linear" is the paper's, linear between the vertex
            densities of equation (33), so that only the total mass is exact; "rescaled" has the same slope
            and keeps each simplex's mass; "constant" is uniform. The default is "rescaled" where `centred`
            holds, and otherwise "linear".
        tolerance: The relative error that "franklin" may leave in a voxel.
        compensated: Whether "orthant" adds up without rounding. By default it does so only in float32.
            "franklin" always does.
        adaptive: Project onto a tree with cells as fine as the simplices, and spread each cell's
            mass evenly over its voxels, as in section 4.4.
        centred: Move the vertices so that the flat simplices have the curved ones' centres of mass. By default a
            run does so in the accurate scheme, and a measurement does as the sheet's last run did.
    """

    method: Method = "orthant"
    profile: Profile | LeftOut = LEFT_OUT
    tolerance: float = 1e-3
    compensated: bool | None = None
    adaptive: bool = False
    centred: bool | LeftOut | None = LEFT_OUT

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, native(value))
        object.__setattr__(self, "centred", LEFT_OUT if self.centred is None else self.centred)
        require_choice("method", self.method, get_args(Method))
        require_choice("profile", given_or(self.profile, "linear"), get_args(Profile))
        object.__setattr__(self, "tolerance", per_axis("tolerance", self.tolerance, 1)[0])
        require_positive("tolerance", self.tolerance)
        for name, kind in ("adaptive", bool), ("compensated", bool | None), ("centred", bool | LeftOut):
            value = getattr(self, name)
            if not isinstance(value, kind):
                raise InputError(f"{name} is True or False, not {value!r}")

    def _filled(self, centred: bool) -> "Projection":
        """Fill in what was left out, given whether the scheme or the sheet asks for a centred deposit."""
        centred = given_or(self.centred, centred)
        return replace(self, centred=centred, profile=given_or(self.profile, "rescaled" if centred else "linear"))
