"""Cloud in cell: points share their mass among the 2^d voxels around them, and take a field from the same voxels."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise, product
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.aliases import Flag
from jcoldice.lattice.cells import Field, slab_planes
from jcoldice.loops.blocks import add_runs, apart, take
from jcoldice.loops.forms import on_accelerator
from jcoldice.mesh_arrays.grid import MARGIN, Grid, require_addressable
from jcoldice.mesh_arrays.window import Window


class Clouds(NamedTuple):
    """The voxels of a periodic grid, or of a window on a periodic box, as one flat array with a rim.

    Attributes:
        nodes: The lattice of nodes. Positions and widths are given in its spacings, and from its origin.
        reach: The most voxels that a cloud may be wide, on each axis. It then touches one voxel more than that.
        part: On several devices, the part of a periodic grid that this one fills.
    """

    grid: Grid
    nodes: Grid
    reach: tuple[int, ...]
    part: Window | None = None

    @classmethod
    def in_cell(cls, grid: Grid, nodes: Grid, part: Window | None = None) -> "Clouds":
        return cls(grid, nodes, (1,) * grid.dim, part)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.part or self.grid).shape

    @property
    def voxels_a_node(self) -> list[float]:
        return np.divide(self.nodes.spacing, self.grid.spacing).tolist()

    @property
    def wraps(self) -> list[bool]:
        """Whether the grid spans exactly the periodic box, on each axis."""
        return np.isclose(self.grid.box, self.nodes.box, rtol=1e-12, atol=0).tolist()

    @property
    def sides(self) -> list[int]:
        """The voxels on each axis with their rim. Clouds that miss a window fall into the top of its rim."""
        sides = zip(self.shape, self.reach, self.wraps, strict=True)
        return [n + (reach if wraps else 2 * reach + 1) for n, reach, wraps in sides]

    def empty(self, dtype: DTypeLike, weights: tuple[int, ...] = ()) -> Field:
        require_addressable(self.shape)
        return jnp.zeros((math.prod(self.sides), *weights), dtype)

    def add(self, total: Field, x: Sequence[Field], mass: Field, widths: Sequence[Field] | None = None) -> Field:
        """Add points with this mass, or with several weights. A cloud is as wide as `widths`, within its reach.

        A cloud is added row by row, and the voxels of a row follow each other in memory.
        """
        x, widths = jax.tree.map(jnp.ravel, (list(x), widths))
        mass, strides, weights = mass.reshape(-1, 1, *total.shape[1:]), _strides(self.sides), [1] * (total.ndim - 1)
        rows = jnp.array(list(product(*(range(reach + 1) for reach in self.reach[:-1]))), jnp.int32)

        def add_image(total: Field, image: Float[Array, " dim"] | None) -> tuple[Field, None]:
            lowest, below = self._located(strides, x, widths, image)
            along = _shares([edge[:, None] for edge in below[-1]], np.arange(self.reach[-1] + 1)[None])
            along = along.reshape(*along.shape, *weights) * mass

            def row_of_all(row: Int[Array, " axes"]) -> tuple[Array, Field]:
                share = reduce(jnp.multiply, map(_shares, below, row))
                return lowest + sum(map(mul, row, strides)), share.reshape(-1, 1, *weights) * along

            if on_accelerator():  # It then passes over the grid once.
                return add_runs(total, *jax.vmap(row_of_all)(rows)), None
            return jax.lax.scan(lambda total, row: (add_runs(total, *row_of_all(row)), None), total, rows)

        counts = self._image_counts()
        if math.prod(counts) == 1:
            return add_image(total, None)[0]
        return jax.lax.scan(add_image, total, jnp.indices(counts, total.dtype).reshape(len(x), -1).T)[0]

    def without_rim(self, total: Field) -> Field:
        total = total.reshape(*self.sides, *total.shape[1:])
        for axis, (n, reach, wraps) in enumerate(zip(self.shape, self.reach, self.wraps, strict=True)):
            layers, first = partial(jax.lax.slice_in_dim, total, axis=axis), 0 if wraps else reach
            total = layers(first, first + n)
            for start in range(n, n + reach, n) if wraps else ():
                rim = layers(start, min(start + n, n + reach))
                total += jnp.pad(rim, [(0, whole - own) for whole, own in zip(total.shape, rim.shape, strict=True)])
        return total

    def held(self, total: Field) -> Flag:
        """Say whether this device's part of the grid has held all clouds. Any that missed it have reached its rim."""
        total = total.reshape(*self.sides, -1)
        cut = [axis for axis, (n, whole) in enumerate(zip(self.shape, self.grid.shape, strict=True)) if n < whole]
        rims = [jax.lax.slice_in_dim(total, self.shape[axis], None, axis=axis) for axis in cut]
        return ~jnp.any(jnp.array([(rim != 0).any() for rim in rims], bool))

    def pull(self, potential: Float[Array, "*with_margin"], x: Sequence[Field]) -> Float[Array, "points dim"]:
        """Interpolate minus the 4-point gradient of a periodic potential to the points.

        The potential is taken as one long row, in which a neighbour on any axis is so many places further on.
        """
        strides, row = _strides(potential.shape), potential.ravel()
        first, length = MARGIN * sum(strides), row.size - (2 * MARGIN - 1) * sum(strides)

        def along(stride: int, spacing: float) -> Field:
            before, after = ([row[first + way * stride * i :][:length] for i in (1, 2)] for way in (-1, 1))
            return (8 * (before[0] - after[0]) - (before[1] - after[1])) * (1 / (12 * spacing))

        table = jnp.stack(list(map(along, strides, self.grid.spacing)), -1)
        offsets = (np.array(list(product((0, 1), repeat=len(x)))) @ strides).astype(np.int32)

        def of_slab(x: list[Field]) -> Field:
            lowest, below = apart(lambda x: self._located(strides, x, None, None), x)
            corners = list(take(table, offsets[:, None] + lowest[None]))
            for (share,) in below[::-1]:
                corners = [b + share[:, None] * (a - b) for a, b in zip(corners[::2], corners[1::2], strict=True)]
            return corners[0]

        slabs = [along.reshape(len(along) // slab_planes(along.shape), -1) for along in x]
        return jax.lax.map(jax.checkpoint(of_slab, prevent_cse=False), slabs).reshape(-1, len(x))

    def _periods(self) -> list[float]:
        return np.divide(self.nodes.box, self.grid.spacing).tolist()

    def _image_counts(self) -> list[int]:
        sides = zip(self.grid.shape, self.reach, self._periods(), self.wraps, strict=True)
        return [1 if wraps else math.ceil((n + reach) / period) for n, reach, period, wraps in sides]

    def _located(
        self, strides: list[int], x: list[Field], widths: list[Field] | None, image: Float[Array, " dim"] | None
    ) -> tuple[Int[Array, " points"], list[list[Field]]]:
        """Return the address of each cloud's lowest voxel, and on each axis its share below each face that follows."""
        lowest, below, grid = jnp.int32(0), [], self.grid
        axes = zip(grid.shape, self.reach, self.voxels_a_node, self._periods(), strict=True)
        for axis, (n, reach, scale, period) in enumerate(axes):
            place = x[axis] * scale + ((self.nodes.origin[axis] - grid.origin[axis]) / grid.spacing[axis] - reach / 2)
            if self.wraps[axis]:
                low = jnp.floor(place)
                voxel = low if self.part is None else low - self.part.origin[axis].astype(low.dtype)
                voxel = jnp.clip(voxel - n * jnp.floor((voxel + 0.5) * (1 / n)), 0, self.shape[axis] - 1)
            else:
                place -= period * (jnp.floor((place + reach) / period) - (0 if image is None else image[axis]))
                low = jnp.floor(place)
                voxel = jnp.clip(low + reach, 0, n + reach)
            lowest += voxel.astype(jnp.int32) * strides[axis]
            if widths is None:
                t = place - low  # With a reach of 3, a point is a cubic spline.
                below.append(
                    [1 - t] if reach == 1 else [(1 - t) ** 3 / 6, (5 - t * (3 + t * (3 - 2 * t))) / 6, 1 - t**3 / 6]
                )
            else:
                middle, width = place - low + reach / 2, jnp.minimum(widths[axis] * scale, reach)
                below.append([jnp.clip(0.5 + (face - middle) / width, 0, 1) for face in range(1, reach + 1)])
        return lowest, below


def _shares(below: list[Field], voxel: Int[ArrayLike, "..."]) -> Field:
    """Return the share of each cloud in these of its voxels on one axis, given its share below each face."""
    shares = [below[0], *(high - low for low, high in pairwise(below)), 1 - below[-1]]
    return reduce(lambda chosen, i: jnp.where(voxel == i, shares[i], chosen), range(1, len(shares)), shares[0])


def _strides(sides: Sequence[int]) -> list[int]:
    return [math.prod(sides[axis + 1 :]) for axis in range(len(sides))]
