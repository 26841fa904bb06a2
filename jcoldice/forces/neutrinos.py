"""The pull of massive neutrinos, whose density follows the sheet's by linear response."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.cosmology import Cosmology
from jcoldice.fft_poisson.potential import periodic_green
from jcoldice.fft_poisson.slabs import own_modes
from jcoldice.forces.patches.correction import Gravity
from jcoldice.forces.terms import Force, Term
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import Each


class WithNeutrinos(Term):
    """The grid's gravity of all matter. Each mode of the cold matter's is made stronger, so it takes no second FFT."""

    cold: Any  # This is the grid's term for the sheet alone.
    cosmology: Cosmology
    box: Scalar
    grid: Grid = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        plain = periodic_green(self.grid, own_modes(self.grid, sheet.devices), sheet.u.dtype)
        k = jnp.sqrt(-1 / jnp.where(plain < 0, plain, -1)) / self.box
        green = plain if self.cold.green.value is None else self.cold.green.value
        gain = 1 + self.cosmology.pull_of_neutrinos(k, sheet.time)
        return self.cold.replace(green=Each(green * gain))(sheet, earlier)

    def for_substeps(self, sheet: Sheet) -> Gravity:
        return self.cold.for_substeps(sheet)
