"""The correction that patches add to the force, in the form of Villumsen (1989).

A patch solves for its own mass twice: at its resolution, and at that of the level above. Far mass and images cancel
in the difference, so it needs no boundary values. All patches pass through one loop, which skips the closed ones.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jcoldice.aliases import Count, Mask, Scalar, Vectors, with_values
from jcoldice.fft_poisson.force import interpolated, pull_of
from jcoldice.fft_poisson.potential import Kind, green_function, in_voxel_means, solve_poisson, without_margin
from jcoldice.forces.patches.options import Zoom
from jcoldice.forces.patches.search import Search, tile_count
from jcoldice.loops.blocks import Carry, Chosen, padded, rows_where
from jcoldice.loops.derivatives import call_with_derivatives, varying
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.patches import InPatch, Level, Patches
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.clouds import PointMasses
from jcoldice.project.common.source import Extents
from jcoldice.project.deposit import deposit
from jcoldice.project.flat import Flat
from jcoldice.project.on_patch import OnPatch, extents_on, halved, unit_grid
from jcoldice.project.options import Projection


class Gain(NamedTuple):
    """What patches add to the acceleration of each node and to the potential energy."""

    acceleration: Vectors
    energy: Scalar


class Gravity(eqx.Module):
    """The arrays that the patches' force is differentiated with respect to, and the choices in how it is found."""

    sheet: Sheet
    flat: Flat | PointMasses
    coupling: Scalar  # A unit of mass in a voxel of the grid gives the potential this Laplacian.
    green: tuple[Array | None, Array | None]
    options: Projection = eqx.field(static=True)
    sharp: bool = eqx.field(static=True)
    widest: int | None = eqx.field(static=True, default=None)  # See `OnPatch`.
    unit: Scalar | None = None  # The masses are in this unit, if it is not the sheet's.


def green_functions(zoom: Zoom, grid: Grid, dtype: DTypeLike, kind: Kind) -> tuple[Array | None, ...]:
    """Return the Green's functions that all patches share, at their own resolution and at half of it."""
    return tuple(green_function(own, dtype, kind) for own in _grids(grid, zoom.shape_in(grid)))


def correction(
    gravity: Gravity, patches: Patches, weights: Float[Array, " levels"], search: Search | None
) -> tuple[Gain, Scalar, Patches]:
    """Place the patches if there is a search, and solve for their gravity, with each level's force times its weight.

    The results are what the patches add, the highest density in them as a mass per voxel of the grid, and the patches.
    Each level's density counts times the square of its weight, as it does in the limit on the step.
    """
    sheet = gravity.sheet
    inputs = with_values(gravity, sheet=sheet.replace(patches=None)), patches, weights, search
    return call_with_derivatives(
        _forward, _push, _pull, inputs, lambda inputs: ((found := _forward(inputs)), found), sheet.devices.effects
    )


def _forward(inputs: tuple[Gravity, Patches, Array, Search | None]) -> tuple[Gain, Scalar, Patches]:
    gravity, patches, weights, search = inputs
    extents, slots = extents_on(gravity.sheet, gravity.flat, patches.grid), patches.strength.shape[1]
    each, dim = tile_count(patches.shape, patches), patches.grid.dim
    tiles = max(slots * each, tile_count(patches.grid.shape, patches))

    def one_level(index: Count, loop: tuple[Gain, Scalar, Patches, Any]) -> tuple[Gain, Scalar, Patches, Any]:
        total, peak, patches, peaks = loop
        patches = patches if search is None else search.placed(patches, index, peaks)
        level, weight = patches.level(index), weights[index]

        def one_patch(slot: Count, loop: tuple[Gain, Scalar, Any]) -> tuple[Gain, Scalar, Any]:
            total, peak, peaks = loop
            gain, (mass, counted) = _gain(gravity, extents, level, slot, weight, onto=total.acceleration)
            if search is not None:
                own = search.on_patch(mass, patches, level, slot)
                peaks = jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, slot * each, 0), peaks, own)
            total = Gain(gain.acceleration, total.energy + gain.energy)
            return total, jnp.maximum(peak, counted.max() * level.scale**dim * weight**2), peaks

        total, peak, peaks = _over_open(level, one_patch, (total, peak, jax.tree.map(jnp.zeros_like, peaks)))
        return total, peak, patches, peaks

    peaks = search and jax.tree.map(lambda array: padded(array, tiles), search.peaks)
    start = _nothing(gravity), jnp.zeros_like(gravity.coupling), patches, peaks
    return _over_levels(weights, one_level, start)[:3]


def _push(inputs: tuple, found: tuple[Gain, Scalar, Patches], tangents: tuple) -> PyTree:
    def add(total: Gain, gain: Callable[[Gravity], Gain]) -> Gain:
        function, moving = varying(gain, inputs[0], tangents[0])
        return _sum(total, jax.jvp(function, (moving,), (tangents[0],))[1])

    held = jax.tree.map(jnp.zeros_like, eqx.filter(found[1:], eqx.is_inexact_array))
    return _over_all(inputs[0], found[2], inputs[2], add, _nothing(inputs[0])), held


def _pull(inputs: tuple, found: tuple[Gain, Scalar, Patches], cotangents: tuple, varied: tuple) -> PyTree:
    def add(total: Gravity, gain: Callable[[Gravity], Gain]) -> Gravity:
        return _sum(total, jax.vjp(*varying(gain, inputs[0], varied[0]))[1](cotangents[0])[0])

    nothing = jax.tree.map(jnp.zeros_like, varied)
    return _over_all(inputs[0], found[2], inputs[2], add, nothing[0]), nothing[1:]


def _gain(
    gravity: Gravity,
    extents: list[Extents] | None,
    level: Level,
    slot: Count,
    weight: Scalar,
    onto: Vectors | None = None,
) -> tuple[Gain, tuple[Array, Array]]:
    """Return what one patch adds, with all the mass in its voxels and the share of that mass which it counts.

    The patch solves Poisson's equation (2) as if its voxels were the grid's, and scales the result. In that way all
    levels share their Green's functions. Where no derivative is wanted, the acceleration is best added `onto` a total.
    """
    sheet, grids, dim = gravity.sheet, _grids(level.grid, level.shape), level.grid.dim
    rows = _nodes_inside(sheet, level, slot)
    masses = deposit(
        sheet,
        OnPatch(level, slot, rows if extents is None else extents, gravity.widest),
        gravity.options,
        flat=gravity.flat,
    )
    sources = masses.weighted(level.faded(level.voxel_centres(slot), level.centre[slot], 1))
    potentials = [
        solve_poisson(gravity.coupling * (level.scale / coarser) ** dim * source, grid, green)
        for source, grid, green, coarser in zip(sources, grids, gravity.green, (1, 2), strict=True)
    ]
    share = level.share(level.voxel_centres(slot, rim=1), slot)
    fine, coarse = map(pull_of, potentials, grids)
    if isinstance(gravity.flat, PointMasses):
        # Cloud in cell on the coarse voxels is no cloud in cell on the fine ones, so each is interpolated apart.
        below = halved(level.share(level.voxel_centres(slot, rim=2), slot), dim) / -(2**dim)
        fields = {1: [share * along for along in fine], 2: [below * along for along in coarse]}
    else:
        fields = {1: [share * (a - _doubled(b)) for a, b in zip(fine, coarse, strict=True)]}
    acceleration = jnp.zeros_like(sheet.u) if onto is None else onto
    for coarser, field in fields.items():
        own = interpolated(
            [along * (weight / level.scale) for along in field],
            unit_grid(grids[coarser - 1].shape),
            (sheet.q, sheet.displacement),
            rows,
            placing=InPatch.of(level, slot, coarser),
            linear=len(fields) == 2,
            onto=None if onto is None else acceleration,
        )
        acceleration = acceleration + own if onto is None else own
    counted, means = masses.weighted(share[(slice(1, -1),) * dim]), in_voxel_means if gravity.sharp else without_margin
    energies = [(mass * means(potential)).sum() for mass, potential in zip(counted, potentials, strict=True)]
    gain = Gain(acceleration, (energies[0] - energies[1]) / (2 * level.scale**2))
    return gain, (masses.weighted(1.0)[0], counted[0])


def _nodes_inside(sheet: Sheet, level: Level, slot: Count) -> Chosen:
    """Return the rows of the nodes that lie inside a patch."""
    placing = InPatch.of(level, slot)

    def inside(parts: tuple[Vectors, Vectors]) -> Mask:
        within = [jnp.abs(placing(parts[0] + parts[1], axis) - n / 2) < n / 2 for axis, n in enumerate(level.shape)]
        return reduce(jnp.logical_and, within, level.strength[slot] > 0)

    return rows_where(inside, jax.lax.stop_gradient((sheet.q, sheet.displacement)), sheet.node_count)


def _doubled(coarse: Float[Array, "*coarse"]) -> Float[Array, "*fine"]:
    """Return values on voxels twice as fine, from which TSC interpolates the same field. Both have a rim of one."""
    for axis, n in enumerate(coarse.shape):
        low, high = (jax.lax.slice_in_dim(coarse, i, i + n - 1, axis=axis) for i in (0, 1))
        pairs = jnp.stack([0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high], axis + 1)
        coarse = pairs.reshape(*low.shape[:axis], -1, *low.shape[axis + 1 :])
    return coarse


def _grids(grid: Grid, shape: tuple[int, ...]) -> tuple[Grid, Grid]:
    """Return a patch's fine and coarse grids.

    They have the boundaries of the gravity grid, so that the coarse one has exactly that grid's force at short range.
    """
    box = np.multiply(shape, grid.spacing).tolist()
    return Grid(shape, box, periodic=grid.periodic), Grid([n // 2 for n in shape], box, periodic=grid.periodic)


def _over_all(
    gravity: Gravity, patches: Patches, weights: Array, add: Callable[[Carry, Callable], Carry], total: Carry
) -> Carry:
    """Pass `total` through `add`, with each open patch's gain as a function of `gravity`."""
    extents = extents_on(gravity.sheet, gravity.flat, patches.grid)

    def one_level(index: Count, total: Carry) -> Carry:
        level, weight = patches.level(index), weights[index]

        def one_patch(slot: Count, total: Carry) -> Carry:
            return add(total, lambda gravity: _gain(gravity, extents, level, slot, weight)[0])

        return _over_open(level, one_patch, total)

    return _over_levels(weights, one_level, total)


def _over_levels(weights: Float[Array, " levels"], body: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    """Pass over the levels that have no weight, which are always the first."""
    return jax.lax.fori_loop(jnp.sum(weights == 0, dtype=jnp.int32), jnp.int32(len(weights)), body, carry)


def _over_open(level: Level, body: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    return jax.lax.fori_loop(jnp.int32(0), unvmap_max(jnp.sum(level.strength > 0, dtype=jnp.int32)), body, carry)


def _nothing(gravity: Gravity) -> Gain:
    return Gain(jnp.zeros_like(gravity.sheet.u), jnp.zeros_like(gravity.coupling))


def _sum(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)
