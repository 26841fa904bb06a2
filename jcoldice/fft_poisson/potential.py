"""Poisson's equation by FFT, periodic or free (Hockney's method), with values at voxel centres."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from jcoldice.mesh_arrays.grid import MARGIN, Grid

#: Out to this many of the widest voxel side, a voxel attracts as a block; beyond, as a point.
_NEAR = 8


def transform_shape(grid: Grid) -> tuple[int, ...]:
    """A free grid is doubled, so that no image of the mass reaches it or its margin."""
    return grid.shape if grid.periodic else tuple(2 * next_fast_len(n + MARGIN, real=True) for n in grid.shape)


def green_function(grid: Grid, dtype: DTypeLike) -> Float[Array, "*modes"] | None:
    """The spectrum of the potential of one voxel of a free grid; a periodic grid needs none stored."""
    if grid.periodic:
        return None
    sizes, spacing = transform_shape(grid), grid.spacing
    squared = sum(
        axis**2
        for axis in jnp.ix_(*(h * jnp.arange(n // 2 + 1, dtype=dtype) for n, h in zip(sizes, spacing, strict=True)))
    )
    far = jnp.log(squared) / (4 * np.pi) if grid.dim == 2 else -1 / (4 * np.pi * jnp.sqrt(squared))
    reach = [min(n // 2 + 1, math.ceil(_NEAR * max(spacing) / h), 64) for n, h in zip(sizes, spacing, strict=True)]
    octant = (far * grid.voxel_volume).at[tuple(map(slice, reach))].set(_block_potential(reach, spacing).astype(dtype))
    return jnp.fft.rfftn(jnp.pad(octant, [(0, n // 2 - 1) for n in sizes], mode="reflect")).real


def solve_poisson(
    source: Float[Array, "*shape"], grid: Grid, green: Float[Array, "*modes"] | None
) -> Float[Array, "*with_margin"]:
    """The potential whose Laplacian is `source` (less its mean, if periodic), on the grid and its margin."""
    sizes = transform_shape(grid)
    if green is None:
        k = [2 * np.pi * jnp.fft.fftfreq(n, h, dtype=source.dtype) for n, h in zip(sizes, grid.spacing, strict=True)]
        squared = jnp.asarray(sum(axis**2 for axis in jnp.ix_(*k[:-1], k[-1][: sizes[-1] // 2 + 1])))
        green = jnp.where(squared > 0, -1 / squared, 0)
    spectrum = jnp.fft.rfftn(source, sizes)
    potential = jnp.fft.irfftn(spectrum * green.astype(spectrum.dtype), sizes)
    for axis, (n, size) in enumerate(zip(grid.shape, sizes, strict=True)):
        potential = jnp.take(potential, np.arange(-MARGIN, n + MARGIN, dtype=np.int32) % size, axis, mode="clip")
    return potential


def without_margin(potential: Float[Array, "*with_margin"]) -> Float[Array, "*shape"]:
    return potential[(slice(MARGIN, -MARGIN),) * potential.ndim]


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
