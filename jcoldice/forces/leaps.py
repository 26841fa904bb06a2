"""A step is a sequence of leaps, and a leap is a drift, a kick and a drift (equations 21 to 23).

The paper's step is one leap. A term that needs more gives its own sequence, which says when each force kicks.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Scalar, Vectors
from jcoldice.forces.terms import Force, Term, total_force
from jcoldice.loops.blocks import choose, only_if
from jcoldice.mesh_arrays.integrals import kinetic_energy
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.status import Status


class Kick(NamedTuple):
    """A kick turns the velocity u into `kept` u + `pull` acceleration."""

    kept: Scalar
    pull: Scalar


class Coefficients(NamedTuple):
    """The numbers of one step. `dt` is supercomoving with expansion, and a drift adds so many times u to x."""

    start: Scalar
    middle: Scalar
    end: Scalar
    dt: Scalar
    first_drift: Scalar
    kick: Kick
    second_drift: Scalar
    half_kick: Kick  # This one gives the velocity at `middle`, for the kinetic energy.
    # A force that acts all through one of the drifts adds so many times itself to u.
    inner_pulls: tuple[Scalar, Scalar]

    @classmethod
    def of_leapfrog(cls, start: Scalar, middle: Scalar, end: Scalar, dt: Scalar) -> "Coefficients":
        one = jnp.ones_like(start)
        return cls(start, middle, end, dt, dt / 2, Kick(one, dt), dt / 2, Kick(one, dt / 2), (dt / 2, dt / 2))

    def turned_back(self) -> "Coefficients":
        """Return the step whose second half only undoes the first."""
        no_kick = Kick(jnp.ones_like(self.dt), jnp.zeros_like(self.dt))
        return self._replace(end=self.start, kick=no_kick, second_drift=-self.first_drift)


class Leap(eqx.Module):
    """One leap of a step. This base is the whole step, in which all forces kick."""

    def coefficients(self, by: Coefficients) -> Coefficients:
        """Return this leap's drifts and kick, given those of the whole step."""
        return by

    def force(self, sheet: Sheet, terms: Sequence[Term], by: Coefficients) -> Force:
        return total_force(sheet, terms)

    @property
    def is_middle(self) -> Any:
        """Whether the kick is at mid-step, where the energies are taken. It is None unless it is traced."""
        return None

    def follows_no_kick(self, by: Coefficients) -> Any:
        """Say whether this kick finds the velocities as they were at the start of the step."""
        return True

    def take(self, sheet: Sheet, terms: Sequence[Term], by: Coefficients) -> "Outcome":
        """Apply equations 21 to 23. A leap whose force cannot be trusted goes back to where it began."""
        own = self.coefficients(by)
        sheet = drift(sheet, own.first_drift).replace(time=own.middle)
        force = self.force(sheet, terms, by)
        kinetic = only_if(self.is_middle, kinetic_midway, sheet, force.acceleration, by.half_kick)
        # Every node enters the kinetic energy, so a NaN at any of them shows there.
        finite = jnp.isfinite(kinetic + force.self_energy + force.external_energy + force.stiffness)
        status = jnp.where(finite, force.status, Status.NOT_FINITE.value)
        own = choose(status == Status.OK.value, own, own.turned_back())
        sheet = drift(kick(sheet, force.acceleration, own.kick), own.second_drift)
        return Outcome(sheet.replace(time=own.end), force._replace(status=status), kinetic)


class Outcome(NamedTuple):
    """The sheet after a step or a leap, with the force and the kinetic energy at its middle."""

    sheet: Sheet
    force: Force
    kinetic: Scalar

    def or_back_to(self, before: Sheet, by: Coefficients) -> "Outcome":
        """End a step of several leaps. If any of them has failed, the sheet is as it was `before`."""
        finite = jnp.isfinite(self.sheet.devices.sum(jax.lax.stop_gradient(self.sheet.u).sum()))
        status = jnp.where(finite, self.force.status, Status.NOT_FINITE.value)
        sheet = choose(status == Status.OK.value, self.sheet.replace(time=by.end), before)
        return Outcome(sheet, self.force._replace(status=status), self.kinetic)


#: This carries the cotangents of a sheet and of the run's constants back through a step or a leap.
Carrier = Callable[[PyTree], PyTree]
#: This undoes one leap. It returns the sheet before it, and its carrier.
Undo = Callable[[Sheet, Leap], tuple[Sheet, Carrier]]


class Leaps(eqx.Module):
    """The sequence of a step. This base is a fixed list, with the middle leap in its middle."""

    listed: tuple[Leap, ...] = (Leap(),)

    def forward(self, before: Sheet, terms: Sequence[Term], by: Coefficients) -> Outcome:
        done = [self.listed[0].take(before, terms, by)]
        for leap in self.listed[1:]:
            done.append(leap.take(done[-1].sheet, terms, by))
        if len(done) == 1:  # It has turned back by itself, and so needs no copy of the sheet.
            return done[0]
        return done[len(done) // 2]._replace(sheet=done[-1].sheet).or_back_to(before, by)

    def backward(
        self, undo: Undo, sheet: Sheet, states: PyTree, by: Coefficients
    ) -> Callable[[PyTree], tuple[Sheet, PyTree]]:
        """Return a function of the cotangents after the step, which gives the sheet and the cotangents before it.

        `states` are those of the terms before the step and after it.
        """
        carriers = []
        for leap in reversed(self.listed):
            sheet, carrier = undo(sheet, leap)
            carriers.append(carrier)
        return lambda cotangents: (sheet, reduce(lambda carried, carry: carry(carried), carriers, cotangents))


def kinetic_midway(sheet: Sheet, acceleration: Vectors, by: Kick) -> Scalar:
    return kinetic_energy(jax.lax.stop_gradient(sheet.replace(u=by.kept * sheet.u + by.pull * acceleration)))


def drift(sheet: Sheet, by: Scalar) -> Sheet:
    """Move the nodes at their present velocities (equations 21 and 23)."""
    return sheet.replace(
        displacement=sheet.on_live_nodes(lambda x, u: x + by * u, by != 0, sheet.displacement, sheet.u)
    )


def kick(sheet: Sheet, acceleration: Vectors, by: Kick) -> Sheet:
    """Change the velocities (equation 22). The initial Poincaré invariants are scaled as the present ones are."""
    acts = by.pull != 0
    if sheet.reference is not None:
        displacement, u = sheet.reference
        scaled = sheet.on_live_nodes(lambda u: by.kept * u, acts & (by.kept != 1), u)
        sheet = sheet.replace(reference=(displacement, scaled))
    return sheet.replace(u=sheet.on_live_nodes(lambda u, g: by.kept * u + by.pull * g, acts, sheet.u, acceleration))
