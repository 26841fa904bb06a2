"""Exact integrals over the voxels of any window, in tiles, with every periodic image that reaches it."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike, grid_for
from jcoldice.errors import InputError
from jcoldice.loops.blocks import columns
from jcoldice.measure.children import Child, require_subdivisions, sum_over, sum_over_children
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.clouds import IntoClouds, cloud_widths
from jcoldice.project.common.source import Simplices, Source
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.options import Projection
from jcoldice.project.orthant.deposit import product_sums
from jcoldice.project.projector import project
from jcoldice.project.sheet import require_suitable
from jcoldice.project.simplices import source_of

#: The most voxels that are projected at once, if one plane has no more.
TILE = 2**24
_WIDEST = 8

AtVertices = Float[Array, "rows vertices"]
#: The weights of a child, and perhaps a linear function to multiply them by.
Weigh = Callable[[Child], tuple[AtVertices, AtVertices | None]]


def window_for(sheet: Sheet, grid: GridLike, subdivisions: int) -> Grid:
    require_subdivisions(subdivisions)
    require_suitable(sheet, grid := grid_for(sheet, grid), may_be_window=True)
    if sheet.lattice.periodic and max(np.divide(grid.box, sheet.lattice.box)) > _WIDEST:
        raise InputError(
            f"a window may span {_WIDEST} periodic boxes; give its sides in the units of q, {sheet.lattice.box}"
        )
    return grid


def window_sums(sheet: Sheet, grid: Grid, parts: int, weigh: Weigh, options: Projection) -> Float[Array, "*shape"]:
    """Over all devices, each of which gets the whole window."""
    first, *rest = grid.shape
    tiles = -(-first // max(1, TILE // math.prod(rest)))
    if tiles == 1:
        return sheet.devices.sum(_tile_sums(sheet, grid, 0.0, parts, weigh, options))
    planes = 2 * -(-first // (2 * tiles))
    tile = Grid((planes, *rest), (planes * grid.spacing[0], *grid.box[1:]), grid.origin, periodic=False)
    offsets = np.outer(np.arange(tiles) * tile.box[0], np.eye(grid.dim)[0]).astype(sheet.q.dtype)
    sums = jax.lax.map(lambda offset: _tile_sums(sheet, tile, offset[None, None], parts, weigh, options), offsets)
    return sheet.devices.sum(sums.reshape(-1, *rest)[:first])


def _tile_sums(sheet: Sheet, tile: Grid, offset: Array | float, parts: int, weigh: Weigh, options: Projection) -> Array:
    def of_child(child: Child) -> Array:
        x, (weights, factors) = child.x - offset, weigh(child)
        if tile.periodic or not sheet.lattice.periodic:
            return _deposited(sheet, x, weights, factors, tile, sheet.span, options)
        # Each simplex starts as its lowest image that passes the tile's low corner. A particle is a voxel wide.
        box, low, side, voxel = (
            along_last_axis(v, x) for v in (sheet.lattice.box, tile.origin, tile.box, tile.spacing)
        )
        x -= box * jnp.floor((x.max(1, keepdims=True) + voxel / 2 - low) / box)
        lowest, live = x.min(1, keepdims=True) - voxel / 2, sheet.simplex_mask[:, None, None]
        images = np.ceil((side + voxel) / box).astype(int).ravel() + 1

        def of_image(image: Array) -> Array:
            shift = image[None, None] * box
            reaches = (live & (lowest + shift < low + side)).all(2).any()
            return _deposited(sheet, x + shift, weights, factors, tile, jnp.where(reaches, sheet.span, 0), options)

        sums = sum_over(of_image, jnp.asarray(np.indices(images).reshape(sheet.dim, -1).T, x.dtype))
        too_long = (live & (lowest + along_last_axis(images, x) * box < low + side)).any()
        return jnp.where(too_long, jnp.nan, sums)

    return sum_over_children(sheet, parts, of_child)


def _deposited(
    sheet: Sheet,
    x: Array,
    weights: AtVertices,
    factors: AtVertices | None,
    tile: Grid,
    rows: Array,
    options: Projection,
) -> Array:
    source, voxels = source_of(x, weights, tile, rows), Voxels(tile, np.dtype(x.dtype))
    if factors is None:
        sums = project(source, tile, options).mass
    else:
        sums, weights = voxels.without_rim(product_sums(source, factors, voxels))[0], weights * factors
    if sheet.particle_count is None:
        return sums
    particles = Source(_particles, sheet.particle_count, (tile.in_voxels(x[:, 0]), weights, cloud_widths(sheet, tile)))
    return sums + voxels.without_rim(particles.into(IntoClouds(voxels)))[0]


def _particles(rows: tuple[Array, AtVertices, list[Array] | None], *_: None) -> Simplices:
    return Simplices([columns(rows[0])], [rows[1][:, 0]], None, rows[2])
