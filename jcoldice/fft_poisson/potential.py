"""Poisson's equation by FFT (section 4.4), periodic or free by Hockney's method, with values at voxel centres."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jcoldice.loops.blocks import picked
from jcoldice.mesh_arrays.grid import MARGIN, Grid

#: A voxel attracts as a block out to this many times its widest side, and as a point beyond that.
_NEAR = 8

#: There are six kinds of Green's function. "plain" is the paper's, and "sharp" has the grid's windows divided out.
#: That leaves a kink at the shortest wave, so an unresolved core rings far along the axes, beyond any patch. "nested"
#: has no kink, because it takes k^2 as a series of `_TERMS` terms in sin^2(k h / 2).
#: "clouds" is for the hybrid scheme, which deposits and interpolates by cloud in cell. "nested clouds" is that without
#: its terms of fourth order, with which a lattice of particles on the patches' finer voxels would fall too slowly.
#: "sampled" is for the force that conserves momentum. It makes up the windows of long waves alone, since the samples
#: are noisy at the shortest.
Kind = Literal["plain", "sharp", "nested", "clouds", "nested clouds", "sampled"]
_TERMS = 6


def transform_shape(grid: Grid) -> tuple[int, ...]:
    """The shape of the FFT. A free grid is doubled, so that no image of the mass reaches it or its margin."""
    if grid.periodic:
        return grid.shape
    from scipy.fft import next_fast_len  # This import takes a quarter of a second.

    return tuple(2 * next_fast_len(n + MARGIN, real=True) for n in grid.shape)


def all_modes(grid: Grid) -> Sequence[Any]:
    """The indices of the modes in the FFT on each axis, shaped to broadcast."""
    *others, last = transform_shape(grid)
    return jnp.ix_(*(jnp.arange(n, dtype=jnp.int32) for n in (*others, last // 2 + 1)))


def green_function(grid: Grid, dtype: DTypeLike, kind: Kind = "plain") -> Float[Array, "*modes"] | None:
    """The spectrum of the potential of one voxel, or None for a plain one on a periodic grid, which is not stored."""
    sizes, index = transform_shape(grid), all_modes(grid)
    if grid.periodic:
        return None if kind == "plain" else sharpening(grid, index, dtype, kind)
    octant = voxel_potential(grid, [jnp.arange(n // 2 + 1, dtype=jnp.int32) for n in sizes], dtype)
    green = jnp.fft.rfftn(jnp.pad(octant, [(0, n // 2 - 1) for n in sizes], mode="reflect")).real
    return green if kind == "plain" else green * sharpening(grid, index, dtype, kind)


def sharpening(grid: Grid, index: Sequence[Any], dtype: DTypeLike, kind: Kind) -> Float[Array, "*modes"]:
    """The factor that divides the grid's windows out of the force, for the modes with these indices in the FFT.

    On a periodic grid the factor includes -1 / k^2. The windows are sinc for the mean over a voxel, sinc^3 for TSC, and
    on a free grid sinc for the voxel that attracts as a block. The 4-point gradient lacks (k h)^4 / 30, which is made
    up along each mode's own direction.
    """
    if kind in ("clouds", "nested clouds"):
        return _for_clouds(grid, index, dtype, kind == "clouds")
    waves = [jnp.minimum(i, n - i).astype(dtype) / n for i, n in zip(index, transform_shape(grid), strict=True)]
    if kind == "sampled":
        factor = math.prod(1 + jnp.sin(2 * np.pi * wave) ** 2 * (4 if grid.periodic else 5) / 24 for wave in waves)
        return jnp.asarray(factor * (periodic_green(grid, index, dtype) if grid.periodic else 1))
    chords = [(2 * jnp.sin(np.pi * wave)) ** 2 for wave in waves]  # A chord is a bounded stand-in for (k h)^2.
    arcs = [jnp.sinc(wave) ** -2 for wave in waves]  # An arc is (k h)^2 over the chord.
    if kind == "nested":
        series = np.array([2 / (n**2 * math.comb(2 * n, n)) for n in range(_TERMS, 0, -1)], dtype)
        arcs = [jnp.polyval(series, chord) for chord in chords]
    squared, lacking = (sum(chord**p / h**2 for chord, h in zip(chords, grid.spacing, strict=True)) for p in (1, 3))
    factor = math.prod(arc ** (2 if grid.periodic else 2.5) for arc in arcs)
    factor *= 1 + lacking / (30 * jnp.where(squared > 0, squared, 1))
    if not grid.periodic:
        return factor
    squared = sum(chord * arc / h**2 for chord, arc, h in zip(chords, arcs, grid.spacing, strict=True))
    return jnp.where(squared > 0, -factor / squared, 0)


def _for_clouds(grid: Grid, index: Sequence[Any], dtype: DTypeLike, to_fourth_order: bool) -> Float[Array, "*modes"]:
    """The periodic Green's function, less the smoothing of two passes of cloud in cell, each a window of sinc^2.

    One window is divided out whole. The other, and what the 4-point gradient lacks, are made up down to 8 voxels a wave
    and only in part beyond, or particles would scatter strongly. The last factor removes the shortest wave of all,
    which the deposit's samples have like a chessboard.
    """
    waves = [jnp.minimum(i, n - i).astype(dtype) / n for i, n in zip(index, grid.shape, strict=True)]
    sines, green = [jnp.sin(2 * np.pi * wave) ** 2 for wave in waves], periodic_green(grid, index, dtype)
    # This goes as (k h)^4 in long waves, and has faded at 4 voxels a wave, where it would raise the samples' noise.
    fourths = [
        sine**2 * jnp.cos(np.pi * wave) ** 8 * (to_fourth_order / 13) for wave, sine in zip(waves, sines, strict=True)
    ]
    axes = list(zip(waves, sines, fourths, grid.spacing, strict=True))
    windows = math.prod((1 + sine / 12 + fourth) / jnp.sinc(wave) ** 2 for wave, sine, fourth, _ in axes)
    gradient = 1 - green * sum((2 * np.pi * wave / h) ** 2 * fourth for wave, _, fourth, h in axes)
    return green * windows * gradient * (1 - math.prod(jnp.sin(np.pi * wave) ** 2 for wave in waves))


def voxel_potential(grid: Grid, apart: Sequence[Int[Array, " _"]], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """The potential of one voxel of unit source, at all combinations of these distances in voxels."""
    spacing, index = grid.spacing, jnp.ix_(*apart)
    squared = sum((h * i.astype(dtype)) ** 2 for i, h in zip(index, spacing, strict=True))
    far = jnp.log(squared) / (4 * np.pi) if grid.dim == 2 else -1 / (4 * np.pi * jnp.sqrt(squared))
    reach = [min(math.ceil(_NEAR * max(spacing) / h), 64) for h in spacing]
    near = jnp.asarray(_block_potential(reach, spacing), dtype).at[index].get(mode="fill", fill_value=np.nan)
    return jnp.where(jnp.isnan(near), far * grid.voxel_volume, near)


def periodic_green(grid: Grid, index: Sequence[Any], dtype: DTypeLike) -> Float[Array, "*modes"]:
    """The periodic Green's function -1 / k^2, for the modes with these indices in the FFT."""
    sides = zip(index, grid.shape, grid.box, strict=True)
    squared = jnp.asarray(sum((2 * np.pi / side * jnp.minimum(i, n - i).astype(dtype)) ** 2 for i, n, side in sides))
    return jnp.where(squared > 0, -1 / squared, 0)


def solve_poisson(
    source: Float[Array, "*shape"], grid: Grid, green: Float[Array, "*modes"] | None
) -> Float[Array, "*with_margin"]:
    """Solve equation (2) or (F.8) on the grid and its margin.

    The result is the potential whose Laplacian is `source`, less the source's mean if the grid is periodic.
    """
    sizes = transform_shape(grid)
    spectrum = jnp.fft.rfftn(source, sizes)
    if green is None:
        green = periodic_green(grid, all_modes(grid), source.dtype)
    potential = jnp.fft.irfftn(spectrum * green.astype(spectrum.dtype), sizes)
    kept = (np.arange(-MARGIN, n + MARGIN) % size for n, size in zip(grid.shape, sizes, strict=True))
    return picked(potential, *np.ix_(*kept))


def without_margin(potential: Float[Array, "*with_margin"]) -> Float[Array, "*shape"]:
    return potential[(slice(MARGIN, -MARGIN),) * potential.ndim]


def in_voxel_means(potential: Float[Array, "*with_margin"]) -> Float[Array, "*shape"]:
    """A sharp potential without its margin, and with sinc^2 put back, to weigh voxel masses instead of TSC clouds."""
    inner = without_margin(potential)
    for axis, by in product(range(potential.ndim), (-1, 1)):
        starts = [MARGIN + by * (other == axis) for other in range(potential.ndim)]
        inner += (
            jax.lax.slice(potential, starts, np.add(starts, inner.shape).tolist()) - without_margin(potential)
        ) / 12
    return inner


def _block_potential(reach: list[int], spacing: tuple[float, ...]) -> Float[np.ndarray, "*reach"]:
    """The closed-form potential of a voxel of unit source, at the centres of its neighbours."""
    corners = np.meshgrid(*((np.arange(n + 1) - 0.5) * h for n, h in zip(reach, spacing, strict=True)), indexing="ij")
    r = np.sqrt(sum(x**2 for x in corners))
    if len(reach) == 2:
        x, y = corners
        integral = x * y * (2 * np.log(r) - 3) + x**2 * np.arctan(y / x) + y**2 * np.arctan(x / y)
    else:
        turns = [corners[i:] + corners[:i] for i in range(3)]
        integral = sum(x**2 / 2 * np.arctan(y * z / (x * r)) - y * z * np.arctanh(x / r) for x, y, z in turns)
    for axis in range(len(reach)):
        integral = np.diff(integral, axis=axis)
    return integral / (4 * np.pi)
