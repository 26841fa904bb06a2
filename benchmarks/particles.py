"""JaxPM's cloud-in-cell particles, to compare with. It needs: pip install jaxpm.

The particles take BullFrog steps, like the accurate scheme. In 2D, JaxPM's mesh is one voxel deep.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxpm.painting import cic_paint
from jaxpm.pm import pm_forces

import jcoldice as jc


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


def redshift_space_density(
    sheet: jc.Sheet, weights: jax.Array, steps: np.ndarray, per_growth: tuple[float, float]
) -> jax.Array:
    """The weighted density of a 3D sheet's nodes on as many voxels, after the steps of `plain_particles.bullfrog`.

    `per_growth` holds the sheet's u over dx / dD, and the shift in redshift space over dx / dD at the end.
    """
    shape, n = weights.shape, len(weights)

    def step(phase: tuple, row: jax.Array) -> tuple:
        (half, middle, kept), x = row, phase[0] + row[0] * phase[1]
        v = kept * phase[1] + (1 - kept) / middle * pm_forces(x, shape)
        return (x + half * v, v), None

    moved, u = (n * field.reshape(*shape, 3) for field in (sheet.displacement, sheet.u))
    first = np.moveaxis(np.indices(shape), 0, -1) - 0.5 + moved
    x, v = jax.lax.scan(step, (first, u / per_growth[0]), jnp.asarray(steps, first.dtype))[0]
    return cic_paint(jnp.zeros(shape), x.at[..., 0].add(per_growth[1] * v[..., 0]), weights)
