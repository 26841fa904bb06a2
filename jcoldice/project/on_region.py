"""The deposit's target for maps: any box of voxels, filled tile by tile from every periodic image that reaches it."""

import dataclasses
import math
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Columns, Mask, Number
from jcoldice.loops.blocks import rows_where
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.project.children import Child, sum_over, sum_over_children
from jcoldice.project.common.source import Simplices
from jcoldice.project.deposit import Contents, Layer
from jcoldice.project.options import Projection

#: A tile holds at most this many sums, one for each voxel and weight, unless two planes of voxels have more.
TILE = 2**24


class OnRegion(NamedTuple):
    """A grid of any place, size and resolution. Every device gets the whole of it, summed over all devices.

    Attributes:
        subdivisions: Each curved element is deposited as this many linear children a side.
    """

    grid: Grid
    subdivisions: int = 1

    def collect(self, contents: Contents) -> Float[Array, "*shape"]:
        sheet, grid, (first, *rest) = contents.sheet, self.grid, self.grid.shape
        weights = contents.weights
        count = 1 if weights is None else jax.eval_shape(lambda: weights(Child.whole(sheet))).values.shape[-1]
        tiles = -(-first // max(1, TILE // (count * math.prod(rest))))
        if tiles == 1:
            return sheet.devices.sum(self._tile_sums(contents, grid, 0.0))
        planes = 2 * -(-first // (2 * tiles))
        tile = Grid((planes, *rest), (planes * grid.spacing[0], *grid.box[1:]), grid.origin, periodic=False)
        starts = np.arange(0, first, planes).astype(sheet.u.dtype)
        sums = jax.lax.map(lambda start: self._tile_sums(contents, tile, start), starts)
        return sheet.devices.sum(sums.reshape(-1, *sums.shape[2:])[:first])

    def _tile_sums(self, contents: Contents, tile: Grid, start: Number) -> Float[Array, "*tile"]:
        """Return the sums in the tile that begins `start` voxels along the region's first axis."""
        lattice, options, corner = contents.sheet.lattice, contents.options, [start] + [0.0] * (tile.dim - 1)

        def of_layer(layer: Layer) -> Array:
            if lattice.periodic and not tile.periodic:
                return _over_images(layer, tile, corner, np.divide(lattice.box, tile.spacing).tolist(), options)
            shifts = [jnp.full(layer.source.capacity, -low, layer.source.dtype) for low in corner]
            source = layer.source if tile is self.grid else layer.source.changed(_shifted, shifts)
            return layer.spread(source, tile, options, None).mass

        def of_child(child: Child) -> Array:
            return reduce(add, map(of_layer, contents.layers_of(child, tile)))

        return sum_over_children(contents.sheet, self.subdivisions, of_child)


def _over_images(
    layer: Layer, tile: Grid, corner: list[Number], periods: list[float], options: Projection
) -> Float[Array, "*tile"]:
    """Sum a layer over its periodic images. The tile's low corner and the periods are in voxels.

    Each row starts as its lowest image that passes the low corner. Its bounding box counts as half a voxel larger on
    each side, which is the reach of a particle's cloud. A simplex that is longer than the periodic box may give NaN.
    """
    source, shifts, lowest = layer.source, [], []
    for middle, half, low, period in zip(*source.extents(tile.dim), corner, periods, strict=True):
        shifts.append(-low - period * jnp.floor((middle + half + 0.5 - low) / period))
        lowest.append(middle - half - 0.5 + shifts[-1])
    counts = [math.ceil((n + 1) / period) + 1 for n, period in zip(tile.shape, periods, strict=True)]

    def of_image(offset: Float[Array, " dim"]) -> Array:
        def reaches(lowest: Columns) -> Mask:
            # A row that holds NaN is kept by this form of the test, so that it shows in the result.
            return ~reduce(jnp.logical_or, [lowest[axis] + offset[axis] >= n for axis, n in enumerate(tile.shape)])

        image = source.changed(_shifted, [shift + offset[axis] for axis, shift in enumerate(shifts)])
        image = dataclasses.replace(image, count=rows_where(reaches, lowest, source.count))  # type: ignore[arg-type]
        return layer.spread(image, tile, options, None).mass

    sums = sum_over(of_image, jnp.asarray(np.indices(counts).reshape(tile.dim, -1).T * periods, source.dtype))
    missed = [low.min() + count * p < n for low, count, p, n in zip(lowest, counts, periods, tile.shape, strict=True)]
    return jnp.where(reduce(jnp.logical_or, missed), jnp.nan, sums)


def _shifted(simplices: Simplices, shifts: Columns) -> Simplices:
    return simplices._replace(points=[[x + by for x, by in zip(p, shifts, strict=True)] for p in simplices.points])
