"""The uniform grid that mass is projected onto."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from jcoldice.arguments import public
from jcoldice.errors import InputError, counts_per_axis, per_axis, require_positive

#: Voxels are addressed by int32, with a margin of this many on every side.
MARGIN = 3


@dataclass(frozen=True, init=False)
class Grid:
    """A uniform grid, in which voxel i of an axis spans `origin + [i, i + 1) * box / shape`.

    Args:
        shape: The number of voxels on each of 2 or 3 axes.
        box: The side length, or one for each axis.
        origin: The lowest corner.
        periodic: Whether mass that leaves on one side enters on the other.
    """

    shape: tuple[int, ...]
    box: tuple[float, ...]
    origin: tuple[float, ...]
    periodic: bool

    @public
    def __init__(
        self,
        shape: Sequence[int],
        box: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
        periodic: bool = True,
    ) -> None:
        if np.shape(shape) not in ((2,), (3,)):
            raise InputError(f"a grid's shape must list 2 or 3 sizes, such as (128, 128), not {shape!r}")
        object.__setattr__(self, "shape", counts_per_axis("the grid's shape", shape, len(shape)))
        object.__setattr__(self, "box", per_axis("box", box, self.dim))
        object.__setattr__(self, "origin", per_axis("origin", origin, self.dim))
        object.__setattr__(self, "periodic", bool(periodic))
        require_positive("box", self.box)
        require_addressable(self.shape, devices=4096)

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(side / n for side, n in zip(self.box, self.shape, strict=True))

    @property
    def voxel_volume(self) -> float:
        return math.prod(self.spacing)

    def in_voxels(self, x: Float[Array, "*points dim"]) -> Float[Array, "*points dim"]:
        """Positions in the units where voxel i spans [i, i + 1)."""
        return (x - along_last_axis(self.origin, x)) * along_last_axis(np.divide(self.shape, self.box), x)


def along_last_axis(values: Sequence[float] | np.ndarray, like: Array) -> np.ndarray:
    """A constant for each axis of space, with the rank and dtype of `like`."""
    return np.asarray(values, like.dtype).reshape((1,) * (like.ndim - 1) + (-1,))


def require_addressable(shape: Sequence[int], devices: int = 1) -> None:
    if math.prod(n + 2 * MARGIN for n in shape) >= 2**31 * devices:
        raise InputError(f"a grid of shape {tuple(shape)} passes the limit of 2^31 voxels a device; use a coarser one")
