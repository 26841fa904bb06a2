"""JaxPM's cloud-in-cell particles, to compare with. It needs: pip install jaxpm.

The particles take BullFrog steps, like the accurate scheme. In 2D, JaxPM's mesh is one voxel deep.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxpm.painting import cic_paint
from jaxpm.pm import pm_forces

import jcoldice as jc
from jcoldice.dynamics.integrators import Coefficients


def particles(amplitudes: jax.Array, start: float, until: jax.Array, voxels: int, each: int, steps: int) -> tuple:
    """Two sine waves, with `each` particles a voxel's side: the displacements as [x, y, axis], and the density."""
    # JaxPM takes one particle a voxel, so they come in sets. Its voxel i is centred on i.
    shape, side = (voxels, voxels, 1), voxels * each
    q = np.indices((side, side)).reshape(2, voxels, each, voxels, each).transpose(2, 4, 1, 3, 0) / side
    q = np.pad(q.reshape(each**2, *shape, 2), [(0, 0)] * 4 + [(0, 1)])
    first = voxels * q - np.array([0.5, 0.5, 0])
    moved = voxels * jnp.append(amplitudes, 0) / (2 * np.pi) * np.sin(2 * np.pi * q)

    def paint(x: jax.Array) -> jax.Array:
        return sum(cic_paint(jnp.zeros(shape), part) for part in x) / each**2

    def step(phase: tuple, ends: jax.Array) -> tuple:
        """In Einstein-de Sitter, where the growth factor is a, and v = dx / da."""
        (x, v), da = phase, ends[1] - ends[0]
        x, n = x + da / 2 * v, ends[0] / da
        alpha, field = (16 * n**2 + 4 * n - 5) / (16 * n**2 + 28 * n + 7), paint(x)
        v = alpha * v + (1 - alpha) / ends.mean() * jax.vmap(lambda part: pm_forces(part, shape, field))(x)
        return (x + da / 2 * v, v), None

    times = start * (until / start) ** np.linspace(0, 1, steps + 1)
    x = jax.lax.scan(step, (first + moved, moved / start), jnp.stack([times[:-1], times[1:]], 1))[0][0]
    displacement = ((x - first)[..., 0, :2] / voxels).reshape(each, each, voxels, voxels, 2)
    return displacement.transpose(2, 0, 3, 1, 4).reshape(side, side, 2), paint(x)[..., 0]


def redshift_space_density(sheet: jc.Sheet, steps: Coefficients, cosmology: jc.Cosmology, finer: int) -> jax.Array:
    """From a 3D sheet's nodes, on as many voxels; the particles and the mesh are so many times finer than that."""
    n = 2 * sheet.lattice.shape[0]
    shape, waves = (finer * n,) * 3, np.ix_(*[np.fft.fftfreq(n, 1 / n).astype(int)] * 3)

    def resampled(field: jax.Array) -> jax.Array:
        modes = jnp.fft.fftn(field.reshape(n, n, n, 3), axes=(0, 1, 2), norm="forward")
        modes = jnp.zeros((*shape, 3), complex).at[waves].set(modes)
        return finer * n * jnp.fft.ifftn(modes, axes=(0, 1, 2), norm="forward").real

    def step(phase: tuple, by: Coefficients) -> tuple:
        x = phase[0] + by.first_drift * phase[1]
        u = by.kick.kept * phase[1] + by.kick.pull * 1.5 * cosmology.omega_m * by.middle * pm_forces(x, shape)
        return (x + by.second_drift * u, u), None

    first = np.moveaxis(np.indices(shape), 0, -1) - 0.5 + resampled(sheet.displacement)
    (x, u), a = jax.lax.scan(step, (first, resampled(sheet.u)), steps)[0], steps.end[-1]
    seen = x.at[..., 0].add(u[..., 0] / (a**2 * cosmology.hubble(a)))
    return cic_paint(jnp.zeros(shape), seen).reshape([n, finer] * 3).mean((1, 3, 5))
