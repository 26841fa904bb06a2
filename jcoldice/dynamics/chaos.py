"""Tell when chaos has turned the derivative of a hybrid run into noise.

Orbits in a dense halo part exponentially. The exact derivative of a few nodes then dwarfs that of all others, and says
nothing of a finite change. benchmarks/pairs.py compares the verdict with differences.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jcoldice.aliases import Flag, Scalar, Vectors
from jcoldice.cosmology import Cosmology
from jcoldice.lattice.nodes import node_lattice
from jcoldice.mesh_arrays.sheet import Sheet

#: Noise has outgrown the scale factor by the first of these, and its rms is the second times a typical node's.
_MOST_GAIN, _MOST_SPREAD = 3.5, 5.0
CHAOTIC = (
    "orbits in the haloes are so chaotic that this derivative is noise; use a softening of at least 0.25, or none and "
    "a grid no finer than the default; if the run has over 80 steps, use a coarser grid, a larger box or an earlier end"
)


def noisy_tangent(first: Sheet, last: Sheet, cosmology: Cosmology, given: Any, found: Any) -> Flag:
    """Judge the tangent `found` of the last sheet's motion. `given` is that of the first's, and may hold None."""
    drifting = 1 / (first.time**2 * cosmology.hubble(first.time))
    size = jnp.maximum(_rms(last, given.displacement), drifting * _rms(last, given.u))  # A growing mode has both alike.
    return _noisy(first, last, size, found.displacement)


def noisy_cotangent(first: Sheet, last: Sheet, given: Any, found: Any) -> Flag:
    """Judge the cotangent `found` of the first sheet's motion. `given` is that of the last's."""
    turning = 3 * _rms(last, last.u) / min(node_lattice(last.lattice).spacing)  # Orbits in haloes have about this rate.
    return _noisy(first, last, _rms(last, given.displacement) + turning * _rms(last, given.u), found.displacement)


def _noisy(first: Sheet, last: Sheet, given: Scalar, found: Vectors) -> Flag:
    found = jax.lax.stop_gradient(found)
    rms, squares = _rms(last, found), (found**2).sum(1)
    typical = jnp.exp(_mean(last, jnp.log(jnp.maximum(squares, 1e-12 * rms**2))) / 2)
    return (rms > _MOST_GAIN * given * last.time / first.time) & (rms > _MOST_SPREAD * typical)


def _rms(sheet: Sheet, vectors: Vectors | None) -> Scalar:
    if vectors is None:
        return jnp.zeros_like(sheet.time)
    return jnp.sqrt(_mean(sheet, (jax.lax.stop_gradient(vectors) ** 2).sum(1)))


def _mean(sheet: Sheet, values: jax.Array) -> Scalar:
    return sheet.devices.sum(values.mean()) / sheet.devices.size
