"""The initial sheets that only run files have. In Python, each is a few lines of `sheet_from_function`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcoldice.cosmology import Cosmology
from jcoldice.initial.analytic import sheet_from_function
from jcoldice.mesh_arrays.fields import combine
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.run.settings import OneRectangle, PhasedWave, SeveralRectangles


def several_rectangles(initial: SeveralRectangles) -> Sheet:
    """All share the first one's lattice, whose q counts from its centre."""
    dim = len(initial.patches[0].centre)
    first = np.broadcast_to(initial.patches[0].sides, dim)
    lattice = Grid((initial.cells or 0,) * dim, first.tolist(), (-first / 2).tolist(), periodic=False)

    def sheet(one: OneRectangle) -> Sheet:
        def flow(q: Array) -> tuple[Array, Array]:
            arm = q * np.divide(one.sides, first)
            turning = jnp.zeros(dim).at[0].set(-arm[1]).at[1].set(arm[0])
            return np.array(one.centre) + arm, np.array(one.velocity or [0.0] * dim) + one.spin * turning

        return sheet_from_function(flow, lattice)

    return combine([sheet(one) for one in initial.patches], [one.mass for one in initial.patches])


def phased_wave(initial: PhasedWave, cosmology: Cosmology, a: float, devices: DeviceGroup) -> Sheet:
    growth, kp, k, epsilon = cosmology.growth(a), initial.kp, np.array(initial.k), np.array(initial.epsilon)

    def flow(q: Array) -> tuple[Array, Array]:
        phase = 2 * np.pi * kp * q[0] + jnp.sum(epsilon * (kp / k) ** 2 * jnp.cos(2 * np.pi * k * q[1:]))
        along = jnp.concatenate([jnp.full(1, 1 / kp), -epsilon / k * jnp.sin(2 * np.pi * k * q[1:])])
        displacement = growth.first / (2 * np.pi * initial.a_cross) * along * jnp.sin(phase)
        return q + displacement, growth.first_rate * a**2 * cosmology.hubble(a) * displacement

    lattice = Grid((initial.cells or 0,) * (1 + len(k)))
    return sheet_from_function(flow, lattice, time=a, devices=devices).replace(reference=None)
