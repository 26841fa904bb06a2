"""The term for an external potential, and the steps that orbits in it need."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.aliases import Number, Scalar
from jcoldice.forces.leaps import Coefficients, Kick, Leap, Leaps
from jcoldice.forces.orbits import limit_of_orbits
from jcoldice.forces.potentials import Potential, at_points, external_field, strongest_tide
from jcoldice.forces.terms import Force, Term, from_outside, total_force
from jcoldice.mesh_arrays.integrals import integrate
from jcoldice.mesh_arrays.sheet import Sheet


class ExternalPotential(Term):
    """A given potential, as in section 5.1. Its strongest tide limits the step."""

    potential: Potential
    timed: bool = eqx.field(static=True)
    follows_orbits: bool = eqx.field(static=True)  # The orbits limit the steps, which are then of fourth order.

    def leaps(self) -> Leaps | None:
        return Leaps(tuple(map(Stage, (-1, 0, 1)))) if self.follows_orbits else None

    def limit(self, sheet: Sheet, share: Scalar, longest: Scalar) -> Scalar:
        return (limit_of_orbits if self.follows_orbits else Term.limit)(self, sheet, share, longest)

    def at(self, time: Scalar) -> Potential:
        """Return the potential at one time, as a pytree."""
        return jax.tree_util.Partial(_at_time, self.potential, time) if self.timed else self.potential

    def work(self, sheet: Sheet, start: Scalar, end: Scalar) -> Number:
        if not self.timed:
            return 0.0
        sheet, ends = jax.lax.stop_gradient((sheet, (self.at(start), self.at(end))))
        gain = at_points(lambda ends, x: (ends[1](x) - ends[0](x)).astype(x.dtype), ends, sheet.x, sheet.node_count)
        return integrate(sheet, gain)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        now = self.at(sheet.time)
        potential, acceleration = external_field(now, sheet.x, sheet.node_count)
        tide = strongest_tide(*jax.lax.stop_gradient((now, sheet.x)), sheet.node_count)
        return from_outside(sheet, acceleration, potential, tide)


def _at_time(potential: Potential, time: Scalar, x: Any) -> Scalar:
    return potential(x, time)


class Stage(Leap):
    """The first, the middle or the last leap, as -1, 0 or 1, of algorithm C of Chin (1997). It is not in the paper.

    All nodes share their steps. If these shorten at each pericentre, a node that is ahead of the rest gains or loses
    energy by a leapfrog's error, and an eccentric stream is shredded. So the potential kicks three times in a step,
    which makes it of fourth order. All other forces kick once, at the middle.
    """

    place: int = eqx.field(static=True)

    def coefficients(self, by: Coefficients) -> Coefficients:
        early, late, zero = by.start + by.dt / 6, by.end - by.dt / 6, jnp.zeros_like(by.dt)
        if self.place == 0:
            return by._replace(start=early, end=late, first_drift=by.dt / 3, second_drift=by.dt / 3)
        by = by._replace(kick=Kick(zero + 1, 3 / 8 * by.dt))
        if self.place < 0:
            return by._replace(middle=early, end=early, first_drift=by.dt / 6, second_drift=zero)
        return by._replace(start=late, middle=late, first_drift=zero, second_drift=by.dt / 6)

    def force(self, sheet: Sheet, terms: Sequence[Term], by: Coefficients) -> Force:
        """At the middle, the potential kicks a quarter as hard, and is lowered by |g dt|^2 / 48."""
        external = next(term for term in terms if isinstance(term, ExternalPotential))

        def at_node(shared: tuple[Potential, Scalar], x: Array) -> Array:
            (potential, dt), slope = shared, jax.grad(shared[0])(x)
            if self.place:
                return -slope
            return 3 / 4 * slope + dt / 96 * jax.jvp(jax.grad(potential), (x,), (dt * slope,))[1]

        extra = at_points(at_node, (external.at(sheet.time), by.dt), sheet.x, sheet.node_count)
        force = total_force(sheet, () if self.place else terms)
        return force._replace(acceleration=force.acceleration + extra)
