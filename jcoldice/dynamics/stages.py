"""Steps that are of fourth order in an external potential, by algorithm C of Chin (1997). The paper has no such steps.

All nodes share their steps. If these shorten at each pericentre, a node that is ahead of the rest gains or loses energy
by a leapfrog's error, and an eccentric stream is shredded. So the potential kicks three times in a step.
All other forces kick once, at the middle. Each kick depends on the positions alone, and can be undone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.aliases import Count, Scalar
from jcoldice.dynamics.forces import Force, Term, external_among, total_force
from jcoldice.dynamics.integrators import Coefficients, Kick
from jcoldice.dynamics.leap import drift, kick, kinetic_midway, status_of
from jcoldice.dynamics.state import Status
from jcoldice.fft_poisson.external import Potential, at_points
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.sheet import Sheet


class Stage(NamedTuple):
    """The first, the middle or the last kick, as -1, 0 or 1."""

    place: int

    def coefficients(self, by: Coefficients) -> Coefficients:
        """Return this stage's drifts and kick, given the coefficients of the whole step."""
        early, late, zero = by.start + by.dt / 6, by.end - by.dt / 6, jnp.zeros_like(by.dt)
        if self.place == 0:
            return by._replace(start=early, end=late, first_drift=by.dt / 3, second_drift=by.dt / 3)
        by = by._replace(kick=Kick(zero + 1, 3 / 8 * by.dt))
        if self.place < 0:
            return by._replace(middle=early, end=early, first_drift=by.dt / 6, second_drift=zero)
        return by._replace(start=late, middle=late, first_drift=zero, second_drift=by.dt / 6)

    def force(self, sheet: Sheet, terms: Sequence[Term], by: Coefficients) -> Force:
        """At the middle, the potential kicks a quarter as hard, and is lowered by |g dt|^2 / 48."""
        external = external_among(terms)
        assert external is not None

        def at_node(shared: tuple[Potential, Scalar], x: Array) -> Array:
            (potential, dt), slope = shared, jax.grad(shared[0])(x)
            if self.place:
                return -slope
            return 3 / 4 * slope + dt / 96 * jax.jvp(jax.grad(potential), (x,), (dt * slope,))[1]

        extra = at_points(at_node, (external.at(sheet.time), by.dt), sheet.x, sheet.node_count)
        force = total_force(sheet, () if self.place else terms)
        return force._replace(acceleration=force.acceleration + extra)


def in_stages(before: Sheet, terms: tuple[Term, ...], by: Coefficients) -> tuple[Sheet, Force, Scalar, Count]:
    """Do what `drift_kick_drift` does, stage by stage."""
    sheet = before
    for stage in map(Stage, (-1, 0, 1)):
        own = stage.coefficients(by)
        sheet = drift(sheet, own.first_drift).replace(time=own.middle)
        force = stage.force(sheet, terms, by)
        if stage.place == 0:
            middle, kinetic = force, kinetic_midway(sheet, force.acceleration, by.half_kick)
        sheet = drift(kick(sheet, force.acceleration, own.kick), own.second_drift)
    status = status_of(middle, kinetic + 0 * sheet.devices.sum(jax.lax.stop_gradient(sheet.u).sum()))
    sheet = choose(status == Status.OK.value, sheet.replace(time=by.end), before)
    return sheet, middle, kinetic, status
