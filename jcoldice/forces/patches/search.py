"""The search for the places of a level's patches, in the density on the level above.

The places depend on the present density alone, and smoothly. So a resumed run needs no memory of them, a fast halo
cannot outrun them, and the force does not jump when one opens or moves.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Columns, Count, Flag, Lanes, Scalar
from jcoldice.loops.blocks import choose, columns, only_if
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.patches import Level, Patches, ramp
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import slab_margin, slab_shape
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.parallel.slabs import own_planes

#: The density is summed in `_TILES` tiles along a patch. A peak stands above the tiles that are `_REACH` away.
_TILES, _REACH = 16, 3
#: A patch serves a peak that lies this many buffers from its edge. Any nearer, the peak's own force would fade.
_WELL_INSIDE = 3


class Peaks(NamedTuple):
    """The candidates for peaks, one for each tile.

    Attributes:
        x: The place of the tile's densest part, in the grid's voxels.
        weight: How much the tile counts when a patch is centred.
        height: The density over that at which the next level begins to open, or zero if the tile is no peak.
    """

    x: Float[Array, "tiles dim"]
    weight: Float[Array, " tiles"]
    height: Float[Array, " tiles"]


def tile_count(shape: Sequence[int], patches: Patches) -> int:
    return math.prod(-(-n // side) for n, side in zip(shape, _tile_sides(patches), strict=True))


class Search(NamedTuple):
    """The peaks on the grid, the mass in a voxel at which the first level begins to open, and whether to search now.

    Without substeps, every force searches, and `due` is None.
    """

    peaks: Peaks
    threshold: Scalar
    due: Flag | None

    @classmethod
    def of(
        cls, sheet: Sheet, mass: Float[Array, "*slab"], patches: Patches, contrast: Scalar, due: Flag | None
    ) -> "Search":
        grid, devices = patches.grid, sheet.devices

        def on_grid(mass: Array, contrast: Scalar) -> tuple[Peaks, Scalar]:
            threshold = contrast * devices.sum(mass.sum()) / float(math.prod(grid.shape))
            voxels = [jnp.arange(n, dtype=jnp.int32) for n in mass.shape]
            if sheet.partition is not None:
                voxels = [i - slab_margin(grid) for i in (own_planes(slab_shape(grid)[0], devices), *voxels[1:])]
            return _peaks(mass / threshold, voxels, grid.shape, _tile_sides(patches), grid.periodic, devices), threshold

        peaks, threshold = only_if(due, on_grid, *jax.lax.stop_gradient((mass, contrast)))
        return cls(peaks, threshold, due)

    def on_patch(self, mass: Float[Array, "*shape"], patches: Patches, level: Level, slot: Count) -> Peaks:
        def peaks_in(mass: Array) -> Peaks:
            height = mass * (level.scale ** (mass.ndim - 1) / self.threshold)
            voxels = [jnp.arange(n, dtype=jnp.int32) for n in mass.shape]
            peaks = _peaks(height, voxels, mass.shape, _tile_sides(patches), False, ALONE)
            x = (peaks.x + jnp.stack(level.origin(slot))[None]) / level.scale
            return Peaks(x, peaks.weight * level.share(columns(x), slot), peaks.height * level.coverage(columns(x)))

        return only_if(self.due, peaks_in, mass)

    def placed(self, patches: Patches, index: Count, peaks: Peaks) -> Patches:
        found = only_if(self.due, _placed, patches, index, peaks)
        return found if self.due is None else choose(self.due, found, patches)


def following(patches: Patches, sheet: Sheet) -> Patches:
    """Give each open patch the mean velocity of the nodes in its middle, so that it keeps up with its halo."""
    x, u = jax.lax.stop_gradient((columns(patches.grid.in_voxels(sheet.x)), sheet.u))
    counted = sheet.node_mask.astype(u.dtype)
    counted /= jnp.maximum(sheet.over_copies(counted, "add"), 1)

    def one_level(index: Count, velocity: Array) -> Array:
        level = patches.level(index)

        def one_patch(slot: Count, velocity: Array) -> Array:
            weight = counted * level.faded(x, level.centre[slot], _WELL_INSIDE)
            return velocity.at[index, slot].set(
                sheet.devices.sum(jnp.dot(weight, u, precision="highest")) / _or_one(sheet.devices.sum(weight.sum()))
            )

        open_ones = unvmap_max(jnp.sum(level.strength > 0, dtype=jnp.int32))
        return jax.lax.fori_loop(jnp.int32(0), open_ones, one_patch, velocity)

    velocity = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(patches.centre)), one_level, 0 * patches.centre)
    return dataclasses.replace(patches, velocity=jnp.where(patches.strength[..., None] > 0, velocity, 0))


def _placed(patches: Patches, index: Count, peaks: Peaks) -> Patches:
    """Place the patches of level `index` one after another, each on the highest peak that is not yet covered."""
    level, x, grid = patches.level(index), columns(peaks.x), patches.grid

    def add(loop: tuple[Count, Array, Array, Lanes]) -> tuple[Count, Array, Array, Lanes]:
        slot, centres, strengths, free = loop
        height = peaks.height * free
        # If peaks differ only by rounding, as in a symmetric run, the first is always taken.
        centre = peaks.x[jnp.argmax(height >= (1 - float(jnp.finfo(height.dtype).eps) ** 0.5) * height.max())]
        centre = jax.lax.fori_loop(0, 12, lambda _, centre: _centred(level, x, peaks.weight * free, centre), centre)
        strengths = strengths.at[slot].set(ramp(height.max() - 1))
        return slot + 1, centres.at[slot].set(centre), strengths, free * (1 - level.faded(x, centre, _WELL_INSIDE))

    def goes_on(loop: tuple[Count, Array, Array, Lanes]) -> Array:
        return (loop[0] < len(level.strength)) & ((peaks.height * loop[3]).max() > 1)

    start = jnp.int32(0), jnp.zeros_like(level.centre), jnp.zeros_like(level.strength), jnp.ones_like(peaks.height)
    _, centres, strengths, _ = jax.lax.while_loop(goes_on, add, start)
    uncovered = 1 - level._replace(centre=centres, strength=strengths).coverage(x)
    if grid.periodic:
        centres %= along_last_axis(grid.shape, centres)
    centres = along_last_axis(grid.origin, centres) + centres * along_last_axis(grid.spacing, centres)
    short = patches.short | (strengths[-1] > 0) & ((peaks.height * uncovered).max() >= 2)
    found = patches.centre.at[index].set(centres), patches.strength.at[index].set(strengths), short
    return eqx.tree_at(lambda patches: (patches.centre, patches.strength, patches.short), patches, found)


def _centred(level: Level, x: Columns, weight: Lanes, centre: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """Move the centre to the weighted mean of the tiles that a patch there would cover."""
    weight *= level.faded(x, centre, _WELL_INSIDE)
    return centre + (jnp.stack(level.offset(x, centre)) * weight[None]).sum(1) / _or_one(weight.sum())


def _tile_sides(patches: Patches) -> list[int]:
    return [n // _TILES for n in patches.shape]


def _peaks(
    height: Array,
    voxels: list[Int[Array, " _"]],
    shape: Sequence[int],
    sides: list[int],
    wraps: bool,
    devices: DeviceGroup,
) -> Peaks:
    """Sum voxels into tiles. Each counts as the cube of its height, so that a tile stands for its densest part."""
    members = [
        ((index // side)[:, None] == np.arange(-(-n // side), dtype=np.int32)[None]) & (index < n)[:, None]
        for index, side, n in zip(voxels, sides, shape, strict=True)
    ]
    sums = [member.astype(height.dtype) for member in members]
    moments = [member * (index.astype(height.dtype) + 0.5)[:, None] for member, index in zip(sums, voxels, strict=True)]

    def total(values: Array, matrices: list[Array]) -> Array:
        return reduce(
            lambda values, matrix: jnp.tensordot(values, matrix, (0, 0), precision="highest"), matrices, values
        )

    height = jnp.clip(height, 0, 1e6)
    firsts = [total(height**3, [*sums[:axis], moments[axis], *sums[axis + 1 :]]) for axis in range(height.ndim)]
    totals = devices.sum(jnp.stack([total(height**3, sums), total(height**4, sums), *firsts]))
    weight, (top, *x) = totals[0], totals[1:] / _or_one(totals[:1])
    return Peaks(jnp.stack(x, -1).reshape(-1, len(x)), weight.ravel(), top.ravel() * _prominence(top, wraps))


def _prominence(top: Float[Array, "*tiles"], wraps: bool) -> Float[Array, " tiles"]:
    """Rate each tile from 0 to 1 as a peak.

    A tile gets 0 beside a higher one. So does a tile on a wall or a filament, which is as high on two opposite sides.
    """
    wide = jnp.pad(top, _REACH, "wrap" if wraps else "constant")
    near = wide[(slice(_REACH - 1, 1 - _REACH),) * top.ndim]
    for axis, n in enumerate(top.shape):
        near = reduce(jnp.maximum, (jax.lax.slice_in_dim(near, i, i + n, axis=axis) for i in range(3)))
    ring = [step for step in np.ndindex(*[2 * _REACH + 1] * top.ndim) if {0, 2 * _REACH} & set(step)]

    def higher(ridge: Array, step: Array) -> tuple[Array, None]:
        sides = (jax.lax.dynamic_slice(wide, corner, top.shape) for corner in (step, 2 * _REACH - step))
        return jnp.maximum(ridge, jnp.minimum(*sides)), None

    ridge = jax.lax.scan(higher, jnp.zeros_like(top), jnp.array(ring[: len(ring) // 2], np.int32))[0]
    return (ramp(5 * top / _or_one(near) - 4) * ramp(4 - 5 * ridge / _or_one(top))).ravel()


def _or_one(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)
