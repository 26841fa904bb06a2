"""Starts from analytic waves in a periodic box."""

from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field

from jcoldice.initial.analytic import sheet_from_function, sine_waves
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.runfile.keys import Coordinates, Listed, Natural, Positive
from jcoldice.runfile.starts.base import LatticeKeys, Start


class SineWavesKeys(LatticeKeys):
    """x = q + A / (2 pi) sin(2 pi q) on each axis of a periodic unit box; growing, or without expansion at rest."""

    kind: Literal["sine_waves"]
    cells: Annotated[int, Field(ge=3)] | None = Field(None, description="Cells a side. Default 64 in 2D, 16 in 3D.")
    amplitudes: Coordinates = Field([0.4, 0.3], description="A on each axis: two for 2D, three for 3D.")


class SineWaves(Start[SineWavesKeys]):
    """Crossed sine waves, as in section 5.2 and equation (45)."""

    Keys = SineWavesKeys

    def complete(self) -> None:
        self.dim = len(self.keys.amplitudes)
        self.default_keys(cells=64 if self.dim == 2 else 16)
        self.default_cosmology(omega_m=1.0, a_start=0.01)

    def sheet(self, devices: DeviceGroup) -> Sheet:
        cosmology = None if self.cosmology_keys is None else self.cosmology
        return sine_waves(self.keys.amplitudes, self.cells, cosmology, self.time, devices=devices)


class PhasedWaveKeys(LatticeKeys):
    """A growing wave along x with the phase 2 pi kp x + epsilon (kp / k)^2 cos(2 pi k y), and in 3D the like in z."""

    kind: Literal["phased_wave"]
    cells: Annotated[int, Field(ge=3)] | None = Field(None, description="Cells a side. Default 64 in 2D, 16 in 3D.")
    box: Positive = Field(100.0, description="The side in Mpc/h.")
    a_cross: Positive = Field(0.15, description="The growth factor at which the plane wave alone would cross.")
    kp: Natural = Field(1, description="The plane wave's periods in the box.")
    k: Annotated[list[Natural], Listed, Field(min_length=1, max_length=2)] = Field(
        [1], description="The phase's periods in the box: one number for 2D, two for 3D."
    )
    epsilon: Annotated[list[float], Listed] = Field([0.5], description="The strength of each `k`.")


class PhasedWave(Start[PhasedWaveKeys]):
    """A plane wave with a rippled phase, which grows as the first-order terms of equations (F.9) and (F.10)."""

    Keys = PhasedWaveKeys
    always_expands = True

    def complete(self) -> None:
        if len(self.keys.k) != len(self.keys.epsilon):
            raise self.run_file.error("initial.epsilon", "must have as many numbers as k: one for 2D, and two for 3D")
        self.dim = 1 + len(self.keys.k)
        self.default_keys(cells=64 if self.dim == 2 else 16)
        self.default_cosmology(omega_m=1.0, a_start=0.05)

    def sheet(self, devices: DeviceGroup) -> Sheet:
        keys, cosmology, a = self.keys, self.cosmology, self.time
        growth, kp, k, epsilon = cosmology.growth(a), keys.kp, np.array(keys.k), np.array(keys.epsilon)

        def flow(q: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
            phase = 2 * np.pi * kp * q[0] + jnp.sum(epsilon * (kp / k) ** 2 * jnp.cos(2 * np.pi * k * q[1:]))
            along = jnp.concatenate([jnp.full(1, 1 / kp), -epsilon / k * jnp.sin(2 * np.pi * k * q[1:])])
            displacement = growth.first / (2 * np.pi * keys.a_cross) * along * jnp.sin(phase)
            return q + displacement, growth.first_rate * a**2 * cosmology.hubble(a) * displacement

        lattice = Grid((self.cells,) * self.dim)
        return sheet_from_function(flow, lattice, time=a, devices=devices).replace(reference=None)
