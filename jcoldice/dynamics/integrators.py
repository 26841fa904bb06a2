"""An integrator says how long a step may be, and gives the coefficients of its drifts and its kick.

Time is the scale factor with expansion, and t without.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jcoldice.aliases import Number, Scalar
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.pace import steps_left
from jcoldice.dynamics.state import Energy, State
from jcoldice.dynamics.time_step import TimeStep, velocity_range
from jcoldice.forces.leaps import Coefficients, Kick
from jcoldice.forces.terms import Term
from jcoldice.growth import GrowthTable
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet


class Leapfrog(eqx.Module):
    """The paper's integrator. Without `limits`, a step goes the whole way to the time that it is given."""

    cosmology: Cosmology | None
    limits: TimeStep | None
    grid: Grid | None = eqx.field(static=True)
    follows: bool = eqx.field(static=True, default=False)  # The grid moves with the sheet.

    #: This says whether a run goes on into wound haloes, where chaos can spoil a derivative. Its steps are then long,
    #: so the first may keep nothing of the velocity, and cannot be undone.
    winds: ClassVar[bool] = False

    @classmethod
    def of(cls, cosmology: Any, limits: TimeStep | None, grid: Grid | None, follows: bool, span: tuple) -> "Leapfrog":
        """Make the integrator for a run between the two times of `span`."""
        return cls(cosmology, limits, grid, follows)

    def coefficients(self, start: Scalar, end: Scalar) -> Coefficients:
        """Return the coefficients of equations 21 to 23."""
        dt = end - start if self.cosmology is None else self.cosmology.interval(start, end)
        return Coefficients.of_leapfrog(start, self._after(start, dt / 2), end, dt)

    def next_time(self, state: State, until: Scalar, terms: Sequence[Term] = ()) -> Scalar:
        """Return the end of the longest step allowed, or exactly `until` if that comes first."""
        limits = self.limits
        if limits is None:
            return until
        now = state.sheet.time
        way = 1 if self.cosmology is not None else jnp.where(until < now, -1, jnp.ones_like(now))
        if limits.fixed is not None:
            end = self._after(now, way * limits.fixed)
        else:
            dt = self._longest_step(state.sheet, limits, state.stiffness)
            for term in terms:
                dt = jnp.minimum(dt, term.limit(state.sheet, limits.dynamical, way * jnp.minimum(dt, abs(until - now))))
            end = self._within_expansion(state, limits, way * dt, until)
        # The slack keeps the rounding in a sum of fixed steps from leaving a last sliver of a step.
        return jnp.where(way * (end + 1e-6 * (end - now)) >= way * until, until, end)

    def after_drift(self, now: Scalar, by: Scalar) -> Scalar:
        """Return the time at which nodes that only drift will have moved by so many times their present u."""
        return self._after(now, by)

    def unresolved(self, stiffness: Scalar, time: Scalar) -> Scalar:
        """Return the part of the forces' stiffness that the steps must be short enough for."""
        return stiffness

    def expansion_work(self, before: Energy, after: Energy) -> Number:
        """Integrate the sheet's own potential energy over ln a, from one mid-step to the next (equation F.20)."""
        if self.cosmology is None:
            return 0.0
        # This mean is exact to third order for the power laws of linear growth.
        old, new, span = before.self_gravity, after.self_gravity, jnp.log(after.time / before.time)
        return span * ((old + new) / 6 + 2 / 3 * jnp.sign(new) * jnp.sqrt(jnp.abs(old * new)))

    def _after(self, now: Scalar, dt: Scalar) -> Scalar:
        return now + dt if self.cosmology is None else self.cosmology.after(now, dt)

    def _longest_step(self, sheet: Sheet, limits: TimeStep, stiffness: Scalar) -> Scalar:
        """Apply the dynamical limit and the CFL condition (equations 31, 32 and F.15)."""
        dt = jnp.minimum(limits.dynamical / jnp.sqrt(stiffness), jnp.inf if limits.longest is None else limits.longest)
        if self.grid is None or limits.cfl is None:
            return dt
        low, high = velocity_range(sheet)
        speed = high - low if self.follows else jnp.maximum(abs(low), abs(high))
        return jnp.minimum(dt, limits.cfl / (speed / np.array(self.grid.spacing, dt.dtype)).max())

    def _within_expansion(self, state: State, limits: TimeStep, dt: Scalar, until: Scalar) -> Scalar:
        """Return the end of a step of `dt`, or of a shorter one if the universe expands too much (equation F.16)."""
        now = state.sheet.time
        if self.cosmology is not None:
            dt = jnp.minimum(dt, limits.expansion / (now**2 * self.cosmology.hubble(now)))
        return self._after(now, dt)


class StrainLimitedLeapfrog(Leapfrog):
    """A leapfrog that needs no CFL condition, since it counts the sheet's rate of strain as a dynamical rate."""

    def _longest_step(self, sheet: Sheet, limits: TimeStep, stiffness: Scalar) -> Scalar:
        assert self.grid is not None
        # However weak gravity is, it changes as the sheet deforms. A sine wave would deform at this rate.
        low, high = velocity_range(sheet)
        strain = ((high - low) * (np.pi / np.array(self.grid.box)).astype(low.dtype)).max()
        dt = super()._longest_step(sheet, limits, stiffness + strain**2)
        if self.grid.periodic:
            return dt
        # Bodies in a wide, fine grid would otherwise pass each other within a step. By default they move four voxels.
        return jnp.minimum(dt, 40 * limits.dynamical / ((high - low) / np.array(self.grid.spacing, dt.dtype)).max())


class BullFrog(Leapfrog):
    """The integrator of Rampf, List and Hahn (2024), which is a leapfrog in the growth factor D.

    Each step agrees with second-order perturbation theory. Where the table of growth ends, the paper's steps take over.
    """

    cosmology: Cosmology
    growth: GrowthTable = eqx.field(kw_only=True)

    @classmethod
    def of(cls, cosmology: Any, limits: TimeStep | None, grid: Grid | None, follows: bool, span: tuple) -> "BullFrog":
        return cls(cosmology, limits, grid, follows, growth=GrowthTable.of(cosmology, span))

    def coefficients(self, start: Scalar, end: Scalar) -> Coefficients:
        """The velocity v = dx / dD becomes alpha v + (1 - alpha) A / D, where div A = -delta."""
        plain, (old, new) = super().coefficients(start, end), self.growth.at_each(start, end)
        half = (new.first - old.first) / 2
        factor = old.first + half
        lag = (old.second + half * old.second_slope) / factor - factor
        forgotten = (old.second_slope - new.second_slope) / (old.second_slope - lag)  # This is 1 - alpha.
        middle = self.growth.time_of(factor)
        per_acceleration = 1 / (1.5 * self.cosmology.omega_cold * middle * factor)

        def kick(share: Scalar, speed: Scalar) -> Kick:
            return Kick((1 - share) * speed / old.first_speed, share * speed * per_acceleration)

        speed = self.growth.at(middle).first_speed
        whole, halfway = kick(forgotten, new.first_speed), kick(forgotten / 2, speed)
        # No force acts before a kick that forgets most of the velocity, since that could not be undone.
        inner = jnp.where(forgotten < 0.5, half / speed, 0), half / speed
        drifts = half / old.first_speed, half / new.first_speed
        own = Coefficients(start, middle, end, plain.dt, drifts[0], whole, drifts[1], halfway, inner)
        if self.growth.covers_the_run:  # The paper's step is then needed only where it has no length.
            plain = Coefficients.of_leapfrog(start, start, end, jnp.zeros_like(start))
        return choose(self.growth.covers(end) & (end > start), own, plain)

    def after_drift(self, now: Scalar, by: Scalar) -> Scalar:
        modes = self.growth.at(now)
        later = self.growth.time_of(modes.first + by * modes.first_speed)
        return jnp.where(self.growth.covers(now) & (by > 0), later, self._after(now, by))

    def unresolved(self, stiffness: Scalar, time: Scalar) -> Scalar:
        """The steps are exact for the growth that the mean density drives, so only the contrast counts."""
        return jnp.maximum(stiffness - 1.5 * self.cosmology.omega_cold * time, 0)

    def expansion_work(self, before: Energy, after: Energy) -> Scalar:
        """Steps are long where the energy follows linear theory's a D^2, so only the rest is taken as linear in a."""
        span = jnp.log(after.time / before.time)
        roots, weights = (x.astype(span.dtype) for x in np.polynomial.legendre.leggauss(4))
        logs = span * ((1 + np.append([-1, 1], roots)) / 2).astype(span.dtype)
        a = before.time * jnp.exp(logs)
        shape = a * self.growth.at(a).first ** 2
        share = jnp.expm1(logs[2:]) / jnp.where(span == 0, 1, jnp.expm1(span))
        rest = (1 - share) * before.self_gravity / shape[0] + share * after.self_gravity / shape[1]
        return span / 2 * jnp.sum(weights * shape[2:] * rest)

    def _within_expansion(self, state: State, limits: TimeStep, dt: Scalar, until: Scalar) -> Scalar:
        """The error goes as the contrast times the square of the growth. Past a contrast of 1, the grid's is larger."""
        now = state.sheet.time
        contrast = jnp.minimum(state.stiffness / (1.5 * self.cosmology.omega_cold * state.energy.time), 1)
        # A step that takes D to 3.2 times itself forgets the velocity, and cannot be undone.
        growth = jnp.minimum(jnp.minimum(limits.expansion, 1), limits.dynamical / (6 * contrast))
        last = jnp.minimum(now * (1 + growth), until)
        # The paper's steps are not exact for the growth that the mean density drives, and must resolve it.
        resolving = limits.dynamical / (4 * jnp.sqrt(1.5 * self.cosmology.omega_cold * now))
        dt = jnp.where(self.growth.covers(last), dt, jnp.minimum(dt, resolving))
        return jnp.where(dt < self.cosmology.interval(now, last), self._after(now, dt), last)


class EvenBullFrog(BullFrog):
    """BullFrog in steps of a set pace in the growth factor, as far as its table reaches."""

    stretch: float = eqx.field(static=True, default=1.0)  # The steps that haloes need are so many times longer.

    winds: ClassVar[bool] = True

    def _within_expansion(self, state: State, limits: TimeStep, dt: Scalar, until: Scalar) -> Scalar:
        """Divide the growth that is left into a whole number of steps of the run's pace."""
        assert self.grid is not None
        now, last = (modes.first for modes in self.growth.at_each(state.sheet.time, until))
        count = steps_left(state, limits, self.grid, now, last, self.stretch)
        even = jnp.where(count > 1, self.growth.time_of(now + (last - now) / jnp.maximum(count, 1)), until)
        if self.growth.covers_the_run:
            return even
        known = self.growth.covers(state.sheet.time) & self.growth.covers(until)
        return jnp.where(known, even, super()._within_expansion(state, limits, dt, until))
