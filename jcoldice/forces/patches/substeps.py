"""Steps in which each level of patches takes two substeps for one of the level above. The paper has no such steps.

With L levels, a step has the ticks 0 to 2^L, and all nodes drift from one to the next. The grid and all outside forces
kick once, at the middle tick. Level l kicks at every 2^(L - l)th tick, and half as hard at the two ends. The sequence
is symmetric in time and each kick depends on the positions alone, so the step can be undone.

The patches are placed at the middle tick, where the density is known on all levels, and drift with their haloes until
the middle of the next step.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.forces.grid import NoNetForce
from jcoldice.forces.leaps import Coefficients, Kick, Leap, Leaps, Outcome, Undo
from jcoldice.forces.patches.search import following
from jcoldice.forces.terms import Force, Term, total_force
from jcoldice.loops.blocks import choose, only_if
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Sheet


class Tick(Leap):
    """One tick of a step. Ticks at which no open level kicks are passed over.

    Attributes:
        previous: The number of the tick before this one, which is negative for the first.
        old: The patches at the start of the step.
        new: The patches at its end. They are known from the middle tick on.
    """

    number: Count
    previous: Count
    old: Patches
    new: Patches

    @classmethod
    def at(cls, number: Count, old: Patches, new: Patches) -> "Tick":
        return cls(number, number - jnp.where(2 * number > cls.last(old), _stride(new), _stride(old)), old, new)

    @staticmethod
    def last(patches: Patches) -> int:
        return 2 ** len(patches.strength)

    @property
    def is_middle(self) -> Flag:
        return 2 * self.number == self.last(self.old)

    def follows_no_kick(self, by: Coefficients) -> Flag:
        return self.is_middle & (by.inner_pulls[0] == 0)

    def coefficients(self, by: Coefficients) -> Coefficients:
        """Return the drift to this tick and its kick, given the coefficients of the whole step."""
        place, previous = (self._place(number, by) for number in (self.number, jnp.maximum(self.previous, 0)))
        late, zero = place > 0, jnp.zeros_like(by.dt)
        time = by.middle + place * jnp.where(late, by.end - by.middle, by.middle - by.start)
        time = jnp.where(place == 1, by.end, time)
        inner = Kick(zero + 1, jnp.where(late, *by.inner_pulls[::-1]) * jnp.where(abs(place) == 1, 1, 2))
        to_here = (place - previous) * jnp.where(late, by.second_drift, by.first_drift)
        own_kick = choose(self.is_middle, by.kick, inner)
        return by._replace(middle=time, end=time, first_drift=to_here, kick=own_kick, second_drift=zero)

    def force(self, sheet: Sheet, terms: Sequence[Term], by: Coefficients) -> Force:
        """Return the sum of the forces that kick at this tick, each times the share of the step that it stands for."""
        listed: Any = terms
        on_grid, in_patches, *others = listed
        place, levels = self._place(self.number, by), jnp.arange(len(self.old.strength), dtype=jnp.int32) + 1
        drifts = jnp.asarray(self.new.drifts)
        patches = choose(
            place < 0, self.old.drifted((1 + place) * drifts[0]), self.new.drifted((place - 1) * drifts[1])
        )
        kicks = self.number % (self.last(patches) >> levels) == 0
        weights = jnp.where(kicks, 1 / (1 << levels).astype(by.dt.dtype), 0)
        in_patches = in_patches.replace(held=in_patches.held and patches, weights=weights, searches=self.is_middle)

        def at_middle(term: Any) -> Any:
            def gated(sheet: Sheet, earlier: Sequence[Force]) -> Force:
                force = only_if(self.is_middle, lambda sheet: term(sheet, earlier)._replace(source=None), sheet)
                return force._replace(source=on_grid.for_substeps(sheet)) if term is on_grid else force

            return term if isinstance(term, NoNetForce) else gated

        return total_force(sheet.replace(patches=patches), [at_middle(on_grid), in_patches, *map(at_middle, others)])

    def _place(self, number: Count, by: Coefficients) -> Scalar:
        """Return a number that runs from -1 at the start of the step to 1 at its end."""
        return number.astype(by.dt.dtype) * (2 / self.last(self.old)) - 1


class Substeps(Leaps):
    """The ticks of a step. The first term is the grid's, and the second that of the patches."""

    def forward(self, before: Sheet, terms: Any, by: Coefficients) -> Outcome:
        old, in_patches = before.patches, terms[1]
        assert old is not None
        last, zero = Tick.last(old), jnp.zeros_like(by.dt)

        def advance(loop: tuple) -> tuple:
            number, sheet, new, *kept = loop
            tick = Tick.at(number, old, new)
            sheet, force, kinetic = tick.take(sheet, terms, by)
            if in_patches.held is None and in_patches.zoom.centre is None:
                placed = only_if(tick.is_middle, following, force.state, sheet)
                new = choose(tick.is_middle, placed.drifted(by.second_drift), new)
            numbers = force._replace(acceleration=None, voxel_masses=None, state=None, source=None)  # type: ignore[arg-type]
            number += jnp.where(2 * number < last, _stride(old), _stride(new))
            return number, sheet, new, *choose(tick.is_middle | (force.status != 0), [numbers, kinetic], kept)

        # A step of no length needs only the forces at its middle.
        margin = last // 2 * (1 - unvmap_max((by.dt != 0).astype(jnp.int32)))
        blank = Force(None, zero, zero, zero, zero, jnp.int32(0), zero)  # type: ignore[arg-type]
        drifts = jax.lax.stop_gradient(jnp.stack([by.first_drift, by.second_drift]))
        start = margin, before, in_patches.held or dataclasses.replace(old, drifts=drifts), blank, zero
        _, sheet, new, force, kinetic = jax.lax.while_loop(lambda loop: loop[0] <= last - margin, advance, start)
        return Outcome(sheet, force._replace(state=new), kinetic).or_back_to(before, by)

    def backward(
        self, undo: Undo, sheet: Sheet, states: PyTree, by: Coefficients
    ) -> Callable[[PyTree], tuple[Sheet, PyTree]]:
        def retreat(loop: tuple) -> tuple:
            tick = Tick.at(loop[0], *states)
            before, carry = undo(loop[1], tick)
            return tick.previous, before, carry(loop[2])

        last = jnp.int32(Tick.last(states[0]))
        return lambda cotangents: jax.lax.while_loop(lambda loop: loop[0] >= 0, retreat, (last, sheet, cotangents))[1:]


def _stride(patches: Patches) -> Count:
    """Return the ticks from one kick of the deepest open level to the next. The members of a vmap share the least."""
    levels = jnp.arange(len(patches.strength), dtype=jnp.int32) + 1
    return Tick.last(patches) >> unvmap_max(jnp.where((patches.strength > 0).any(1), levels, 1).max())
