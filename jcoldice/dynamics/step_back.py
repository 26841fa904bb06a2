"""Undo one step, and carry the cotangents back through it. A name such as `of_u` is the cotangent of u."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Scalar, Vectors
from jcoldice.dynamics.forces import total_force
from jcoldice.dynamics.integrators import Coefficients, Kick
from jcoldice.dynamics.leap import drift, kick
from jcoldice.dynamics.own_functions import observe
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.stages import Stage
from jcoldice.dynamics.step import Dynamics
from jcoldice.dynamics.substeps import Tick, takes_substeps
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
        return cls(sheet.displacement, sheet.u, sheet.weights, sheet.time)

    def onto(self, sheet: Sheet) -> Sheet:
        return sheet.replace(**self._asdict())


#: This takes the cotangents of the sheet after a move and of the constants to those of the sheet before it.
Carrier = Callable[[Motion, PyTree], tuple[Motion, PyTree]]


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
        if of_observed is None and takes_substeps(after):
            return self._through_substeps(after, of_after, of_constants)
        carry: Carrier
        if takes_substeps(after):
            # The observer needs both ends of the step before any cotangent can move, so the step is undone twice.
            before = self._through_substeps(after, of_after, of_constants)[0]

            def carry(of_after: Motion, of_constants: PyTree) -> tuple[Motion, PyTree]:
                return self._through_substeps(after, of_after, of_constants)[1:]
        elif self.constants[1].in_stages:
            before, carry = self._through_stages(after, of_after)
        else:
            before, carry = self._leap(after, of_after, None)
        if of_observed is None:
            return before, *carry(of_after, of_constants)

        def observation(motions: tuple[Motion, Motion], _: Scalar, dynamics: Dynamics, __: Scalar) -> PyTree:
            return observe(dynamics.observer, *(motion.onto(after) for motion in motions))

        by = self._coefficients(*self.constants)
        ends = Motion.of(before), Motion.of(after.replace(time=by.end))
        seen = self._transposed(observation, ends, (of_after, of_after))[1](of_observed)
        (seen_before, seen_after), by_observer = choose(by.end != by.start, seen, jax.tree.map(jnp.zeros_like, seen))
        of_before, of_constants = carry(_sum(of_after, seen_after), _sum(of_constants, by_observer))
        return before, _sum(of_before, seen_before), of_constants

    def _through_substeps(self, after: Sheet, of_after: Motion, of_constants: PyTree) -> tuple[Sheet, Motion, PyTree]:
        by, (old, new) = self._coefficients(*self.constants), map(self.schedule.patches_of, (self.step - 1, self.step))
        assert old is not None and new is not None

        def retreat(loop: tuple[Count, Sheet, Motion, PyTree]) -> tuple[Count, Sheet, Motion, PyTree]:
            number, sheet, of_sheet, of_constants = loop
            tick = Tick.at(number, old, new)
            sheet, carry = self._leap(sheet, of_sheet, tick)
            return tick.previous, sheet, *carry(of_sheet, of_constants)

        start = jnp.int32(Tick.last(old)), after, of_after, of_constants
        _, before, of_before, of_constants = jax.lax.while_loop(lambda loop: loop[0] >= 0, retreat, start)
        return before.replace(time=by.start), of_before, of_constants

    def _through_stages(self, sheet: Sheet, like: Motion) -> tuple[Sheet, Carrier]:
        carriers = []
        for place in 1, 0, -1:
            sheet, carrier = self._leap(sheet, like, Stage(place))
            carriers.append(carrier)
        return sheet, lambda *cotangents: reduce(lambda both, carry: carry(*both), carriers, cotangents)

    def _leap(self, after: Sheet, like: Motion, tick: Tick | Stage | None) -> tuple[Sheet, Carrier]:
        """Undo the drift, the kick and the drift of the whole step, or of one of its ticks or stages."""
        whole, patches = self._coefficients(*self.constants), self.schedule.patches_of(self.step)

        def timing(_: None, *constants: Any) -> Coefficients:
            by = self._coefficients(*constants)
            return by if tick is None else tick.coefficients(by)

        def acceleration_of(motion: Motion, *constants: Any) -> Vectors:
            sheet, terms = motion.onto(after), constants[1].replaying(patches).terms
            by = self._coefficients(*constants) if isinstance(tick, Stage) else whole
            return (total_force(sheet, terms) if tick is None else tick.force(sheet, terms, by)).acceleration

        by, pull_timing = self._transposed(timing, None, None)
        middle = drift(after, -by.second_drift).replace(time=by.middle)
        acceleration, pull_force = self._transposed(acceleration_of, Motion.of(middle), like)
        before = kick(middle, acceleration, Kick(1 / by.kick.kept, -by.kick.pull / by.kick.kept))
        if self.first_u is not None:
            untouched: Flag | bool = not isinstance(tick, Tick) or tick.is_middle & (whole.inner_pulls[0] == 0)
            before = before.replace(u=jnp.where((self.step == 1) & untouched, self.first_u, before.u))
        before = drift(before, -by.first_drift).replace(time=by.start)

        def carry(of_after: Motion, of_constants: PyTree) -> tuple[Motion, PyTree]:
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
