"""Undo one step, and carry the cotangents back through it. A name such as `of_u` is the cotangent of u."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Count, Scalar, Vectors
from jcoldice.dynamics.own_functions import observe
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.step import Dynamics
from jcoldice.forces.leaps import Carrier, Coefficients, Kick, Leap, drift, kick
from jcoldice.loops.blocks import choose
from jcoldice.loops.derivatives import varying
from jcoldice.mesh_arrays.sheet import Sheet


class Motion(NamedTuple):
    """The fields of a sheet that have derivatives. In a cotangent, the weights are None unless they vary."""

    displacement: Any
    u: Any
    weights: Any
    time: Any

    @classmethod
    def of(cls, sheet: Sheet) -> "Motion":
        return cls(sheet.displacement, sheet.u, getattr(sheet, sheet.arrays[2]), sheet.time)

    def onto(self, sheet: Sheet) -> Sheet:
        return sheet.replace(
            displacement=self.displacement, u=self.u, time=self.time, **{sheet.arrays[2]: self.weights}
        )


class StepBack(NamedTuple):
    """One step of a schedule, to be taken backward.

    Attributes:
        constants: The start of the step's segment, the dynamics and the end time.
        wanted: The constants again, with None for all that need no cotangent.
        first_u: The velocity at the start of the run, if its first kick may have forgotten that.
    """

    schedule: Schedule
    step: Count
    constants: tuple[Scalar, Dynamics, Scalar]
    wanted: PyTree
    first_u: Vectors | None

    def __call__(
        self, after: Sheet, of_after: Motion, of_constants: PyTree, of_observed: PyTree
    ) -> tuple[Sheet, Motion, PyTree]:
        """Return the sheet before the step, and the cotangents of it and of the constants."""
        by, states = self._coefficients(*self.constants), [self.schedule.patches_of(self.step - i) for i in (1, 0)]
        carry = self.constants[1].leaps.backward(partial(self._undone, of_after), after, states, by)

        def carried(*cotangents: PyTree) -> tuple:
            before, cotangents = carry(cotangents)
            return before.replace(time=by.start), *cotangents

        # An observer needs both ends of the step before any cotangent can move. It uses only the sheet from this call.
        before, of_before, of_all = carried(of_after, of_constants)
        if of_observed is None:
            return before, of_before, of_all

        def observation(motions: tuple[Motion, Motion], _: Scalar, dynamics: Dynamics, __: Scalar) -> PyTree:
            return observe(dynamics.observer, *(motion.onto(after) for motion in motions))

        ends = Motion.of(before), Motion.of(after.replace(time=by.end))
        seen = self._transposed(observation, ends, (of_after, of_after))[1](of_observed)
        (seen_before, seen_after), by_observer = choose(by.end != by.start, seen, jax.tree.map(jnp.zeros_like, seen))
        _, of_before, of_constants = carried(_sum(of_after, seen_after), _sum(of_constants, by_observer))
        return before, _sum(of_before, seen_before), of_constants

    def _undone(self, like: Motion, after: Sheet, leap: Leap) -> tuple[Sheet, Carrier]:
        """Undo the drift, the kick and the drift of one leap."""
        whole, patches = self._coefficients(*self.constants), self.schedule.patches_of(self.step)

        def timing(_: None, *constants: Any) -> Coefficients:
            return leap.coefficients(self._coefficients(*constants))

        def acceleration_of(motion: Motion, *constants: Any) -> Vectors:
            sheet, terms = motion.onto(after), constants[1].replaying(patches).terms
            return leap.force(sheet, terms, self._coefficients(*constants)).acceleration

        by, pull_timing = self._transposed(timing, None, None)
        middle = drift(after, -by.second_drift).replace(time=by.middle)
        acceleration, pull_force = self._transposed(acceleration_of, Motion.of(middle), like)
        before = kick(middle, acceleration, Kick(1 / by.kick.kept, -by.kick.pull / by.kick.kept))
        if self.first_u is not None:
            before = before.replace(u=jnp.where((self.step == 1) & leap.follows_no_kick(whole), self.first_u, before.u))
        before = drift(before, -by.first_drift).replace(time=by.start)

        def carry(cotangents: PyTree) -> tuple[Motion, PyTree]:
            of_after, of_constants = cotangents
            of_u = of_after.u + by.second_drift * of_after.displacement
            of_middle, by_force = pull_force(by.kick.pull * of_u)
            of_x, _, of_weights, _ = _sum(of_after, of_middle)
            of_by = jax.tree.map(jnp.zeros_like, by)._replace(
                middle=of_middle.time,
                end=of_after.time,
                first_drift=jnp.sum(of_x * before.u),
                kick=Kick(jnp.sum(of_u * before.u), jnp.sum(of_u * acceleration)),
                second_drift=jnp.sum(of_after.displacement * after.u),
            )
            of_before = Motion(of_x, by.kick.kept * of_u + by.first_drift * of_x, of_weights, jnp.zeros_like(by.start))
            return of_before, _sum(of_constants, by_force, pull_timing(of_by)[1])

        return before, carry

    def _coefficients(self, start: Scalar, dynamics: Dynamics, until: Scalar) -> Coefficients:
        times = (self.schedule.time_after(steps, start, until) for steps in (self.step - 1, self.step))
        return dynamics.integrator.coefficients(*times)

    def _transposed(self, function: Callable, values: PyTree, like: PyTree) -> tuple:
        """Evaluate `function(values, *constants)`. Return also its transpose in whatever `like` and `wanted` hold."""
        both, varied = (values, self.constants), (like, self.wanted)
        result, pull = jax.vjp(*varying(lambda both: function(both[0], *both[1]), both, varied))
        return result, lambda cotangent: pull(cotangent)[0]


def _sum(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)
