"""An integrator is a function from two times to the coefficients of one step."""

from typing import NamedTuple

import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.growth import GrowthTable
from jcoldice.dynamics.solver import Solver
from jcoldice.loops.blocks import choose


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
    plain = leapfrog(solver.cosmology, start, end)
    if solver.growth is None:
        return plain
    return choose(solver.growth.covers(end) & (end > start), bullfrog(solver.growth, start, end, plain.dt), plain)


def leapfrog(cosmology: Cosmology | None, start: Scalar, end: Scalar) -> Coefficients:
    """The paper's."""
    dt, middle, one = end - start, (start + end) / 2, jnp.ones_like(start)
    if cosmology is not None:
        dt = cosmology.interval(start, end)
        middle = cosmology.after(start, dt / 2)
    return Coefficients(start, middle, end, dt, dt / 2, Kick(one, dt), dt / 2, Kick(one, dt / 2))


def bullfrog(growth: GrowthTable, start: Scalar, end: Scalar, dt: Scalar) -> Coefficients:
    """Rampf, List and Hahn's (2024): a leapfrog in the growth factor D, each step of which agrees with second-order
    perturbation theory. The velocity v = dx / dD becomes alpha v + (1 - alpha) A / D, with div A = -delta.
    """
    old, new = growth.at(start), growth.at(end)
    half = (new.first - old.first) / 2
    factor = old.first + half
    lag = (old.second + half * old.second_slope) / factor - factor
    forgotten = (old.second_slope - new.second_slope) / (old.second_slope - lag)  # 1 - alpha
    middle = growth.time_of(factor)
    per_acceleration = 1 / (1.5 * growth.cosmology.omega_m * middle * factor)

    def kick(share: Scalar, speed: Scalar) -> Kick:
        return Kick((1 - share) * speed / old.first_speed, share * speed * per_acceleration)

    whole, halfway = kick(forgotten, new.first_speed), kick(forgotten / 2, growth.at(middle).first_speed)
    return Coefficients(start, middle, end, dt, half / old.first_speed, whole, half / new.first_speed, halfway)


def after_drift(solver: Solver, now: Scalar, by: Scalar) -> Scalar:
    """The time at which nodes that only drift will have moved by so many times their present u."""
    plain = now + by if solver.cosmology is None else solver.cosmology.after(now, by)
    if solver.growth is None:
        return plain
    modes = solver.growth.at(now)
    later = solver.growth.time_of(modes.first + by * modes.first_speed)
    return jnp.where(solver.growth.covers(now) & (by > 0), later, plain)
