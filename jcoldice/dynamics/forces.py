"""A force term gives an acceleration, an energy and a step limit. The terms here do not come from the sheet's mass."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Scalar, Vectors
from jcoldice.dynamics.own_functions import as_users_see_it
from jcoldice.fft_poisson.external import Potential, at_points, external_field, strongest_tide
from jcoldice.mesh_arrays.integrals import integrate
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet


class Force(NamedTuple):
    """What a term gives. It leaves as None whatever it has no part in."""

    acceleration: Vectors
    self_energy: Any = None
    external_energy: Any = None
    stiffness: Any = None  # This is one over the square of the shortest dynamical time.
    mass_outside: Any = None
    out_of_reach: Any = None  # If this holds, a device's window on the grid was too small, and the force is wrong.
    tide: Any = None  # This is the part of the stiffness that is not from the sheet itself.
    voxel_masses: Any = None  # On several devices, each has the masses of its own slab.
    patches: Any = None
    source: Any = None  # The patches project the same flat simplices as the grid did.


#: A term is a function of the sheet and of the forces from the terms before it.
Term = Callable[[Sheet, Sequence[Force]], Force]


def total_force(sheet: Sheet, terms: Sequence[Term]) -> Force:
    """Evaluate the terms in order, and add up what they give."""
    zero = jnp.zeros_like(sheet.time)
    forces = [Force(jnp.zeros_like(sheet.u), zero, zero, zero, zero, jnp.bool_(False), zero)]
    for term in terms:
        forces.append(term(sheet, forces))
    given = ([value for value in values if value is not None] for values in zip(*forces, strict=True))
    return Force._make(reduce(operator.add, values) if values else None for values in given)


class ExternalPotential(Replaceable):
    """A given potential, as in section 5.1. Its strongest tide limits the step."""

    potential: Potential
    timed: bool = eqx.field(static=True)

    def at(self, time: Scalar) -> Potential:
        """Return the potential at one time, as a pytree."""
        return jax.tree_util.Partial(_at_time, self.potential, time) if self.timed else self.potential

    def work(self, sheet: Sheet, start: Scalar, end: Scalar) -> Scalar:
        """Return the energy that the sheet gains, where it stands, as the potential changes between two times."""
        sheet, ends = jax.lax.stop_gradient((sheet, (self.at(start), self.at(end))))
        gain = at_points(lambda ends, x: (ends[1](x) - ends[0](x)).astype(x.dtype), ends, sheet.x, sheet.node_count)
        return integrate(sheet, gain)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        potential, acceleration = external_field(now := self.at(sheet.time), sheet.x, sheet.node_count)
        tide = strongest_tide(*jax.lax.stop_gradient((now, sheet.x)), sheet.node_count)
        return _from_outside(sheet, acceleration, potential, tide)


def external_among(terms: Sequence[Term]) -> ExternalPotential | None:
    return next((term for term in terms if isinstance(term, ExternalPotential)), None)


def _at_time(potential: Potential, time: Scalar, x: Any) -> Scalar:
    return potential(x, time)


def _from_outside(sheet: Sheet, acceleration: Vectors, potential: Any, stiffness: Scalar) -> Force:
    tide = sheet.devices.max(stiffness)
    return Force(acceleration, None, integrate(sheet, potential), tide, tide=tide)


class OwnForce(Replaceable):
    """One of the user's functions in `Solver.forces`."""

    function: Callable[[Sheet], tuple]

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        # A force that read u could not be undone on the way back. With NaN there, it stops the run at once.
        given = self.function(as_users_see_it(sheet).replace(u=jnp.full_like(sheet.u, jnp.nan)))
        acceleration, potential, stiffness = (jnp.asarray(value, sheet.u.dtype) for value in given)
        acceleration = jnp.where(sheet.node_mask[:, None], acceleration, 0)
        return _from_outside(sheet, acceleration, potential, stiffness)
