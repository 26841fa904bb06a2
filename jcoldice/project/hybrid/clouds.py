"""Cloud in cell: points share their mass among the 2^d voxels around them, and take a field from the same voxels."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jcoldice.loops.blocks import add_at, apart, take
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.project.hybrid.cells import Field


class Clouds(NamedTuple):
    """The voxels of a periodic grid, or of a window on a periodic box, as one flat array with a rim.

    Attributes:
        nodes: The lattice of nodes. Positions and widths are given in its spacings, and from its origin.
    """

    grid: Grid
    nodes: Grid

    @property
    def voxels_a_node(self) -> list[float]:
        return np.divide(self.nodes.spacing, self.grid.spacing).tolist()

    @property
    def wraps(self) -> list[bool]:
        """Whether the grid spans exactly the periodic box, on each axis."""
        return np.isclose(self.grid.box, self.nodes.box, rtol=1e-12, atol=0).tolist()

    @property
    def sides(self) -> list[int]:
        """The voxels on each axis with their rim, which is one above on an axis that wraps, and three on another."""
        return [n + (1 if wraps else 3) for n, wraps in zip(self.grid.shape, self.wraps, strict=True)]

    def empty(self, dtype: DTypeLike, weights: tuple[int, ...] = ()) -> Field:
        return jnp.zeros((math.prod(self.sides), *weights), dtype)

    def add(self, total: Field, x: Sequence[Field], mass: Field, widths: Sequence[Field] | None = None) -> Field:
        """Add points with this mass, or with several weights. A cloud is as wide as a voxel, or as `widths` if less."""
        x, widths = jax.tree.map(jnp.ravel, (list(x), widths))
        mass, strides = mass.reshape(-1, *total.shape[1:]), _strides(self.sides)

        def add_image(total: Field, image: Float[Array, " dim"] | None) -> tuple[Field, None]:
            # The fence keeps XLA from working out the positions and the mass again for each voxel.
            lowest, upper, *parts = apart(lambda *a: (*self._located(strides, *a[:3]), a[3]), x, widths, image, mass)
            for share in (share.reshape(-1, *[1] * (mass.ndim - 1)) for share in upper):
                parts = [half for part in parts for half in (part * (1 - share), part * share)]
            for steps, part in zip(product((0, 1), repeat=len(x)), parts, strict=True):
                total = add_at(total, lowest + int(np.dot(steps, strides)), part)
            return total, None

        if math.prod(counts := self._image_counts()) == 1:
            return add_image(total, None)[0]
        return jax.lax.scan(add_image, total, jnp.indices(counts, total.dtype).reshape(len(x), -1).T)[0]

    def without_rim(self, total: Field) -> Field:
        total = total.reshape(*self.sides, *total.shape[1:])
        for axis in np.flatnonzero(self.wraps).tolist():
            before = (slice(None),) * axis
            total = total.at[*before, 0].add(total[*before, -1])
        return total[tuple(slice(0, -1) if wraps else slice(1, -2) for wraps in self.wraps)]

    def interpolated(self, field: Float[Array, "*with_rim dim"], x: Sequence[Field]) -> Float[Array, "points dim"]:
        """Interpolate a vector field, which has one more voxel on each side of a periodic grid, to the points."""
        strides, table = _strides(field.shape[:-1]), field.reshape(-1, field.shape[-1])
        lowest, upper = apart(lambda x: self._located(strides, x, None, None), [along.ravel() for along in x])
        corners = [take(table, lowest + int(np.dot(steps, strides))) for steps in product((1, 2), repeat=len(x))]
        for share in upper[::-1]:
            corners = [
                low + share[:, None] * (high - low) for low, high in zip(corners[::2], corners[1::2], strict=True)
            ]
        return corners[0]

    def _periods(self) -> list[float]:
        return np.divide(self.nodes.box, self.grid.spacing).tolist()

    def _image_counts(self) -> list[int]:
        sides = zip(self.grid.shape, self._periods(), self.wraps, strict=True)
        return [1 if wraps else math.ceil((n + 1) / period) for n, period, wraps in sides]

    def _located(
        self, strides: list[int], x: list[Field], widths: list[Field] | None, image: Float[Array, " dim"] | None
    ) -> tuple[Int[Array, " points"], list[Field]]:
        """Return the address of each cloud's lowest voxel, and its share in the upper voxel on each axis."""
        lowest, upper, grid = jnp.int32(0), [], self.grid
        for axis, (n, scale, period) in enumerate(zip(grid.shape, self.voxels_a_node, self._periods(), strict=True)):
            place = x[axis] * scale + ((self.nodes.origin[axis] - grid.origin[axis]) / grid.spacing[axis] - 0.5)
            if self.wraps[axis]:
                low = jnp.floor(place)
                voxel = jnp.clip(low - n * jnp.floor((low + 0.5) * (1 / n)), 0, n - 1)
            else:
                place -= period * (jnp.floor((place + 1) / period) - (0 if image is None else image[axis]))
                low = jnp.floor(place)
                voxel = jnp.clip(low + 1, 0, n + 1)
            share = place - low
            if widths is not None:
                share = jnp.clip(0.5 + (share - 0.5) / jnp.minimum(widths[axis] * scale, 1), 0, 1)
            lowest += voxel.astype(jnp.int32) * strides[axis]
            upper.append(share)
        return lowest, upper


def _strides(sides: Sequence[int]) -> list[int]:
    return [math.prod(sides[axis + 1 :]) for axis in range(len(sides))]
