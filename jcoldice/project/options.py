"""The choices in how mass reaches a grid."""

from dataclasses import dataclass

from jcoldice.errors import InputError, per_axis, require_choice, require_positive

METHODS = ("orthant", "franklin")
PROFILES = ("linear", "rescaled", "constant")


@dataclass(frozen=True)
class Projection:
    """How the sheet's mass reaches a grid. These choices are compiled in.

    Args:
        method: "orthant" is the faster, with an error of a few ulp of each simplex's mass.
            "franklin" is the paper's, which holds each voxel to `tolerance` of its own mass.
        profile: The density within a simplex. "linear" is the paper's, linear between vertex
            densities, so that only the total mass is exact; "rescaled" has the same slope and keeps
            each simplex's mass; "constant" is uniform.
        tolerance: The relative error that "franklin" may leave in a voxel.
        compensated: Whether "orthant" adds up without rounding; by default only in float32.
            "franklin" always does.
        adaptive: Project onto a tree with cells as fine as the simplices, and spread each cell's
            mass evenly over its voxels.
    """

    method: str = "orthant"
    profile: str = "linear"
    tolerance: float = 1e-3
    compensated: bool | None = None
    adaptive: bool = False

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("profile", self.profile, PROFILES)
        object.__setattr__(self, "tolerance", per_axis("tolerance", self.tolerance, 1)[0])
        require_positive("tolerance", self.tolerance)
        if not (isinstance(self.adaptive, bool) and isinstance(self.compensated, bool | None)):
            raise InputError(f"adaptive and compensated are True or False, not {self.adaptive!r}, {self.compensated!r}")
