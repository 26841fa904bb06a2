"""One ball both softens the force and splits it. Its density goes as (1 - r^2 / R^2)^2, in 2D as in 3D.

The grid gives the pull of wide balls. A pair adds the pull of a narrow ball, less that of a wide one, and so nothing
beyond the wide ball's radius.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jcoldice.aliases import Lanes
from jcoldice.errors import InputError
from jcoldice.fft_poisson.potential import periodic_green, sharpening
from jcoldice.mesh_arrays.grid import Grid

#: The wide ball's radius is so many voxels.
_CUT = 3.2
#: A ball whose radius is so many times Plummer's softening has the same potential at its centre, in 2D and in 3D.
_RADIUS = {2: math.exp(11 / 12), 3: 35 / 16}
_MOST_NODES = 2**27


class Kernel(NamedTuple):
    """The radii of the two balls, and the sides of the periodic box, in mean spacings of the nodes."""

    narrow: float
    wide: float
    box: tuple[float, ...]

    @classmethod
    def of(cls, softening: float, nodes: Grid, grid: Grid) -> "Kernel":
        spacing = nodes.voxel_volume ** (1 / nodes.dim)
        narrow, wide = _RADIUS[grid.dim] * softening, _CUT * max(grid.spacing) / spacing
        if narrow >= wide:
            raise InputError(
                f"softening = {softening:g} is no finer than this grid's own force; it is in spacings of the nodes, "
                f"and must be under {wide / _RADIUS[grid.dim]:.2g}, or left out"
            )
        if min(grid.box) < 4.999 * wide * spacing:
            raise InputError(f"a softening needs a grid of at least {5 * _CUT:g} voxels on its shortest side; give one")
        if math.prod(nodes.shape) > _MOST_NODES:
            raise InputError("a softening needs all nodes on each device, and so at most 512^3 of them; use fewer")
        return cls(narrow, wide, tuple(side / spacing for side in grid.box))

    def pull(self, squared: Lanes) -> Lanes:
        """Return the short-range pull of one node over the distance, given its square. The Laplacian is the density."""
        dim = len(self.box)

        def ball(radius: float) -> Lanes:
            series = (35 / 8, -21 / 4, 15 / 8) if dim == 3 else (3, -3, 1)
            a, b, c = (term / (self._solid_angle * radius ** (dim + 2 * n)) for n, term in enumerate(series))
            return a + squared * (b + squared * c)

        outside = jnp.maximum(squared, self.narrow**2)
        point = (1 / self._solid_angle) / (outside * jnp.sqrt(outside) if dim == 3 else outside)
        short = jnp.where(squared < self.narrow**2, ball(self.narrow), point) - ball(self.wide)
        return jnp.where(squared < self.wide**2, short, 0)

    def potential(self, squared: Lanes) -> Lanes:
        outside = jnp.maximum(squared, self.narrow**2)
        point = -1 / jnp.sqrt(outside) if len(self.box) == 3 else jnp.log(outside) / 2
        narrow, wide = (self._within(squared * radius**-2, radius) for radius in (self.narrow, self.wide))
        short = jnp.where(squared < self.narrow**2, narrow, point) - wide
        return jnp.where(squared < self.wide**2, short, 0) * (1 / self._solid_angle)

    @property
    def own_potential(self) -> float:
        """The potential that a node would give itself, through the grid and as its own partner."""
        return self._within(0.0, self.narrow) / self._solid_angle

    @property
    def mean_potential(self) -> float:
        """The short-range potential in the mean density, which Poisson's equation does not count as a source."""
        return (self.narrow**2 - self.wide**2) / (2 * (len(self.box) + 6))

    def _within(self, s: Any, radius: float) -> Any:
        if len(self.box) == 3:
            return (s * (35 + s * (5 * s - 21)) - 35) * (1 / (16 * radius))
        return math.log(radius) - 11 / 12 + s * (3 / 2 + s * (s / 6 - 3 / 4))

    @property
    def _solid_angle(self) -> float:
        return 2 * np.pi * (len(self.box) - 1)


def green_of_the_change(grid: Grid, index: Sequence[Any], dtype: DTypeLike) -> Float[Array, "*modes"]:
    """Return the Green's function of the wide balls, less the hybrid scheme's own, for the modes with these indices."""
    from scipy.special import roots_gegenbauer  # This import takes a quarter of a second.

    green = periodic_green(grid, index, dtype)
    phase = _CUT * max(grid.spacing) * jnp.sqrt(-1 / jnp.where(green < 0, green, -1))
    # The ball's transform is that of its projection onto a line, which is a weight of Gegenbauer's quadrature.
    places, weights = roots_gegenbauer(20, 2 + grid.dim / 2)
    ball = sum(
        w * jnp.cos(t * phase)
        for t, w in zip(places[10:].tolist(), (weights[10:] / weights[10:].sum()).tolist(), strict=True)
    )
    # This is the optimal influence function of Hockney and Eastwood (1988), for cloud in cell and the 4-point gradient.
    angles = [2 * np.pi * jnp.minimum(i, n - i).astype(dtype) / n for i, n in zip(index, grid.shape, strict=True)]
    windows = math.prod(jnp.sinc(t / (2 * np.pi)) ** 4 / (1 - 2 / 3 * jnp.sin(t / 2) ** 2) ** 2 for t in angles)
    axes = [(t / h, (8 * jnp.sin(t) - jnp.sin(2 * t)) / (6 * h)) for t, h in zip(angles, grid.spacing, strict=True)]
    along, squared = sum(k * d for k, d in axes), jnp.asarray(sum(d**2 for _, d in axes))
    gradient = along / jnp.maximum(squared, -0.1 / jnp.where(green < 0, green, -1))
    return green * ball * windows * gradient - sharpening(grid, index, dtype, "clouds")
