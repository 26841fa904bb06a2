"""What a force term is and what it gives, and the term for a force of the user's own."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jcoldice.aliases import Number, Scalar, Vectors
from jcoldice.mesh_arrays.integrals import integrate
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet
from jcoldice.status import Status


class Force(NamedTuple):
    """What a term gives. It leaves as None whatever it has no part in."""

    acceleration: Vectors
    self_energy: Any = None
    external_energy: Any = None
    stiffness: Any = None  # This is one over the square of the shortest dynamical time.
    mass_outside: Any = None
    status: Any = None  # If this is not OK, the force is wrong, and the run stops.
    tide: Any = None  # This is the part of the stiffness that is not from the sheet itself.
    voxel_masses: Any = None  # On several devices, each has the masses of its own slab.
    state: Any = None  # The sheet keeps this until the next step, as its `patches`.
    source: Any = None  # The patches project the same flat simplices as the grid did.

    def left_on(self, sheet: Sheet) -> Sheet:
        return sheet.replace(patches=self.state)


class Term(Replaceable):
    """One force. It may depend on the positions and the time, but not on u, or a step could not be undone."""

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        """Return the force, given those of the terms before this one. The sheet holds the term's last `state`."""
        raise NotImplementedError

    def leaps(self) -> Any:
        """Return the `Leaps` that a step needs for this force, or None if any will do."""
        return None

    def limit(self, sheet: Sheet, share: Scalar, longest: Scalar) -> Scalar:
        """Return the longest step that the force allows, beside what its stiffness says.

        `longest` is what the other limits allow, and is negative in a run backward. `share` is `TimeStep.dynamical`.
        """
        return jnp.full_like(longest, jnp.inf)

    def work(self, sheet: Sheet, start: Scalar, end: Scalar) -> Number:
        """Return the energy that the sheet gains, where it stands, as the force changes between two times."""
        return 0.0

    def replaying(self, state: PyTree) -> "Term":
        """Return the term for a step in which it is to have this state, as a schedule recorded it."""
        return self


def total_force(sheet: Sheet, terms: Sequence[Term]) -> Force:
    """Evaluate the terms in order, and add up what they give."""
    zero = jnp.zeros_like(sheet.time)
    forces = [Force(jnp.zeros_like(sheet.u), zero, zero, zero, zero, jnp.int32(Status.OK), zero)]
    for term in terms:
        forces.append(term(sheet, forces))
    given = ([value for value in values if value is not None] for values in zip(*forces, strict=True))
    return Force._make(reduce(operator.add, values) if values else None for values in given)


def from_outside(sheet: Sheet, acceleration: Vectors, potential: Any, stiffness: Scalar) -> Force:
    tide = sheet.devices.max(stiffness)
    return Force(acceleration, None, integrate(sheet, potential), tide, tide=tide)


class OwnForce(Term):
    """One of the user's functions in `Solver.forces`."""

    function: Callable[[Sheet], tuple]

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        # A force that read u could not be undone on the way back. With NaN there, it stops the run at once.
        given = self.function(as_users_see_it(sheet).replace(u=jnp.full_like(sheet.u, jnp.nan)))
        acceleration, potential, stiffness = (jnp.asarray(value, sheet.u.dtype) for value in given)
        acceleration = jnp.where(sheet.node_mask[:, None], acceleration, 0)
        return from_outside(sheet, acceleration, potential, stiffness)


def as_users_see_it(sheet: Sheet) -> Sheet:
    """Clear the padding, and drop what a gradient's way back does not restore, so that both ways see one sheet."""

    def cleared(live: Array, array: Array) -> Array:
        return jnp.where(live.reshape(-1, *[1] * (array.ndim - 1)), array, jnp.zeros_like(array))

    sheet = sheet.replace(
        **{name: None for name in ("reference", "ancestry", "patches") if getattr(sheet, name) is not None}
    )
    return sheet.changed(lambda x: cleared(sheet.node_mask, x), lambda x: cleared(sheet.simplex_mask, x))
