"""Two sine waves as JaxPM's cloud-in-cell particles, for comparison.py. It needs: pip install jaxpm.

JaxPM is three-dimensional, so its mesh is one voxel deep. The particles take BullFrog steps, like the accurate scheme.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxpm.painting import cic_paint
from jaxpm.pm import pm_forces


def particles(amplitudes: jax.Array, start: float, until: jax.Array, voxels: int, each: int, steps: int) -> tuple:
    """With `each` particles a voxel's side: their displacements, as [x, y, axis], and the density on the mesh."""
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
