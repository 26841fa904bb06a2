"""An integrator is a function from two times to the coefficients of one step."""

from typing import NamedTuple

import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.dynamics.solver import Solver


class Kick(NamedTuple):
    """u becomes `kept` u + `pull` acceleration."""

    kept: Scalar
    pull: Scalar


class Coefficients(NamedTuple):
    """Times are the scale factor with expansion, and `dt` is supercomoving. A drift adds so many times u to x."""

    start: Scalar
    middle: Scalar
    end: Scalar
    dt: Scalar
    first_drift: Scalar
    kick: Kick
    second_drift: Scalar
    half_kick: Kick  # gives the velocity at `middle`, for the energy

    def turned_back(self) -> "Coefficients":
        """With a second half that only undoes the first."""
        no_kick = Kick(jnp.ones_like(self.dt), jnp.zeros_like(self.dt))
        return self._replace(end=self.start, kick=no_kick, second_drift=-self.first_drift)


def coefficients(solver: Solver, start: Scalar, end: Scalar) -> Coefficients:
    """Those of the paper's leapfrog."""
    dt, middle, one = end - start, (start + end) / 2, jnp.ones_like(start)
    if solver.cosmology is not None:
        dt = solver.cosmology.interval(start, end)
        middle = solver.cosmology.after(start, dt / 2)
    return Coefficients(start, middle, end, dt, dt / 2, Kick(one, dt), dt / 2, Kick(one, dt / 2))
