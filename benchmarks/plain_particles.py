"""A plain particle-mesh code in 2D and 3D, which shares no kernel with jcoldice: what a user would run instead.

It has cloud in cell, a Green's function like the hybrid scheme's, and BullFrog steps even in the growth factor D.
The box has side 1. A field has one row for each particle of a lattice, and the velocity is dx / dD.
"""

import math
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import resample

import jcoldice as jc


def bullfrog(cosmology: jc.Cosmology, start: float, end: float, steps: int) -> np.ndarray:
    """For each step: half of its rise in D, its middle D, and the share of the velocity that it keeps."""
    modes = jax.vmap(cosmology.growth)(np.geomspace(start, end, 2000))
    first = np.linspace(modes.first[0], modes.first[-1], steps + 1)
    slope = modes.second * modes.second_rate / (modes.first * modes.first_rate)
    second, slope = (np.interp(first, modes.first, each) for each in (modes.second, slope))
    half, middle = np.diff(first) / 2, (first[1:] + first[:-1]) / 2
    lag = (second[:-1] + half * slope[:-1]) / middle - middle
    return np.stack([half, middle, (slope[1:] - lag) / (slope[:-1] - lag)], 1)


def per_growth(cosmology: jc.Cosmology, a: float) -> float:
    """The sheet's u over dx / dD."""
    modes = cosmology.growth(a)
    return float(a**2 * cosmology.hubble(a) * modes.first * modes.first_rate)


def particles_of(sheet: jc.Sheet, side: int, shift: float = 0.0) -> list[np.ndarray]:
    """The displacement and the velocity of a fresh sheet, on `side` particles a side that start `shift` further on."""
    n, dim = 2 * sheet.lattice.shape[0], sheet.dim
    axes, fields = tuple(range(dim)), []
    phase = np.exp(2j * np.pi * shift * sum(np.ix_(*[np.fft.fftfreq(n, 1 / n)] * dim)))[..., None]
    for field in sheet.displacement, sheet.u / per_growth(sheet.universe.cosmology, sheet.time):
        field = np.fft.ifftn(phase * np.fft.fftn(np.reshape(field, (n,) * dim + (dim,)), axes=axes), axes=axes).real
        for axis in axes:
            field = resample(field, side, axis=axis)
        fields.append(field)
    return [fields[0] + shift, fields[1]]


def sites(like: jax.Array) -> jax.Array:
    return jnp.moveaxis(jnp.indices(like.shape[:-1], like.dtype), 0, -1) / len(like)


def clouds(x: jax.Array, grid: int) -> tuple[jax.Array, list[tuple]]:
    """The particles in each voxel; and for each corner of their clouds, the voxel and the share."""
    dim, corners = x.shape[1], []
    low, upper = jnp.divmod(x.T * grid - 0.5, 1)
    for corner in product((0, 1), repeat=dim):
        voxel = sum((low[a].astype(jnp.int32) + corner[a]) % grid * grid ** (dim - 1 - a) for a in range(dim))
        corners.append((voxel, math.prod(upper[a] if corner[a] else 1 - upper[a] for a in range(dim))))
    mass = jnp.zeros(grid**dim, x.dtype)
    for voxel, share in corners:
        mass = mass.at[voxel].add(share)
    return mass, corners


def acceleration(x: jax.Array, grid: int) -> jax.Array:
    """Minus the gradient of phi, where the Laplacian of phi is the density contrast."""
    dim, (mass, corners) = x.shape[1], clouds(x, grid)
    waves = jnp.ix_(*[jnp.fft.fftfreq(grid, dtype=x.dtype)] * (dim - 1), jnp.fft.rfftfreq(grid, dtype=x.dtype))
    sines = [jnp.sin(2 * np.pi * w) ** 2 for w in waves]
    green = math.prod((1 + s / 12 + s**2 / 22) / jnp.sinc(w) ** 2 for w, s in zip(waves, sines, strict=True))
    green *= 1 - math.prod(jnp.sin(np.pi * w) ** 2 for w in waves)
    squared = sum((2 * np.pi * w) ** 2 for w in waves)
    green *= 1 + sum((2 * np.pi * w * s) ** 2 for w, s in zip(waves, sines, strict=True)) / squared / 21
    green = jnp.where(squared > 0, green / squared, 0) * (grid ** (dim - 1) / len(x))
    depth = jnp.pad(jnp.fft.irfftn(green * jnp.fft.rfftn(mass.reshape((grid,) * dim))), 2, "wrap")

    def beside(axis: int, by: int) -> jax.Array:
        return depth[tuple(slice(first := 2 + by * (a == axis), first + grid) for a in range(dim))]

    pull = [(8 * (beside(a, 1) - beside(a, -1)) - beside(a, 2) + beside(a, -2)) / 12 for a in range(dim)]
    pull = jnp.stack(pull, -1).reshape(-1, dim)
    return sum(share[:, None] * pull[voxel] for voxel, share in corners)


@partial(jax.jit, static_argnames=["grid", "force"])
def run(displacement: jax.Array, velocity: jax.Array, steps: jax.Array, grid: int, force=acceleration) -> jax.Array:
    def step(phase: tuple, row: jax.Array) -> tuple:
        (half, middle, kept), psi = row, phase[0] + row[0] * phase[1]
        pull = force((sites(psi) + psi).reshape(-1, psi.shape[-1]), grid).reshape(psi.shape)
        v = kept * phase[1] + (1 - kept) / middle * pull
        return (psi + half * v, v), None

    return jax.lax.scan(step, (displacement, velocity), steps.astype(displacement.dtype))[0][0]


@partial(jax.jit, static_argnames=["grid", "samples"])
def sheet_map(displacement: jax.Array, grid: int, samples: int) -> jax.Array:
    """The density of the particles' lattice taken as a sheet, counted at quasi-random places in each of its cells."""
    dim = displacement.shape[-1]
    offsets = (0.5 + np.outer(np.arange(1, samples // 2 + 1), 1.2207440846 ** -np.arange(1.0, dim + 1))) % 1

    def add(counts: jax.Array, offset: jax.Array) -> tuple:
        psi = displacement
        for axis in range(dim):
            psi = (1 - offset[axis]) * psi + offset[axis] * jnp.roll(psi, -1, axis)
        voxel = jnp.floor((sites(psi) + psi + offset / len(psi)) * grid).astype(jnp.int32) % grid
        return counts.at[sum(voxel[..., a] * grid ** (dim - 1 - a) for a in range(dim))].add(1), None

    counts = jax.lax.scan(add, jnp.zeros(grid**dim), np.concatenate([offsets, 1 - offsets]))[0]
    return (counts / counts.mean()).reshape((grid,) * dim)
