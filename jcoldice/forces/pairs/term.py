"""The force terms that `softening` adds, and the ticks at which the pairs kick.

All mass feels the grid's force. Between the wound shares of the nodes, the short-range part of that is taken out, and
the pairs' force is put in its place. Both vanish where the sheet is smooth, which therefore stays a sheet.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.forces.leaps import Coefficients, Kick, Leap, Leaps, Outcome, Undo
from jcoldice.forces.on_lattice import LatticeGravity
from jcoldice.forces.pairs.kernel import Kernel
from jcoldice.forces.pairs.sums import energy_gradient
from jcoldice.forces.terms import Force, Term, total_force
from jcoldice.lattice import cells
from jcoldice.lattice.cells import Field
from jcoldice.lattice.nodes import node_lattice
from jcoldice.lattice.source import of_nodes, sheet_weight, surroundings
from jcoldice.loops.blocks import choose, only_if
from jcoldice.mesh_arrays.sheet import Sheet

#: A step has about one tick for each time that the softening goes into this many spacings.
_SOFTENING_OF_ONE_TICK = 0.2


def ticks_a_step(softening: float) -> int:
    """Return how often the pairs kick in a step. The number is odd, so that one kick is at the middle."""
    return 2 * math.ceil((_SOFTENING_OF_ONE_TICK / softening - 1.25) / 2) + 1


def _wound(sheet: Sheet) -> Field:
    """Return the share of each node that acts in pairs."""
    return 1 - sheet_weight(surroundings(sheet)) ** 2


class WithoutShortRange(LatticeGravity):
    """Leave the wound nodes only the long range of the grid's force between them. `green` is that of the change."""

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        wound = _wound(sheet)
        force = self.pull_of(sheet, of_nodes(sheet, self.grid, wound))
        return Force(wound.reshape(-1, 1) * force.acceleration, force.self_energy)


class Pairs(Term):
    """The short-range force between the wound shares of the nodes."""

    strength: Scalar
    kernel: Kernel = eqx.field(static=True)
    ticks: int = eqx.field(static=True)
    with_energy: Flag | None = None

    def leaps(self) -> Leaps | None:
        return Ticks(count=self.ticks) if self.ticks > 1 else None

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        nodes, wound, kernel, devices = node_lattice(sheet.lattice), _wound(sheet), self.kernel, sheet.devices
        spacing = nodes.voxel_volume ** (1 / sheet.dim)
        axes = zip(cells.indices(wound, devices), cells.displacements(sheet), nodes.spacing, strict=True)
        x = [(index + psi) * (side / spacing) for index, psi, side in axes]
        sums = energy_gradient(
            jnp.stack([*x, wound], -1).reshape(-1, sheet.dim + 1),
            kernel,
            devices,
            self.with_energy is None or self.with_energy,
        )
        wound, unit = wound.ravel(), self.strength * sheet.time * spacing
        mean = devices.sum(wound.mean()) / devices.size
        potential = sums[:, -1] - kernel.own_potential * wound - kernel.mean_potential * mean
        return Force(
            -unit * sums[:, :-1], unit * spacing * sheet.node_mass * devices.sum((wound * potential).sum()) / 2
        )


class Tick(Leap):
    """One of a step's equal leaps, counted from the middle one. The pairs kick in all, and other forces in that."""

    number: Count
    count: Count

    @property
    def is_middle(self) -> Flag:
        return self.number == 0

    def follows_no_kick(self, by: Coefficients) -> Flag:
        return self.count == 1

    def coefficients(self, by: Coefficients) -> Coefficients:
        share, late = 1 / self.count.astype(by.dt.dtype), self.number > 0
        place = 2 * share * self.number.astype(share.dtype)
        time = by.middle + place * jnp.where(late, by.end - by.middle, by.middle - by.start)
        inner = Kick(jnp.ones_like(share), 2 * jnp.where(late, *by.inner_pulls[::-1]))
        return by._replace(
            middle=time,
            first_drift=share * jnp.where(late, by.second_drift, by.first_drift),
            kick=choose(self.is_middle, by.kick, inner),
            second_drift=share * jnp.where(self.number < 0, by.first_drift, by.second_drift),
        )

    def force(self, sheet: Sheet, terms: Sequence[Term], by: Coefficients) -> Force:
        def others(sheet: Sheet) -> Force:
            return total_force(sheet, [term for term in terms if not isinstance(term, Pairs)])

        slow = only_if(self.is_middle, others, sheet)
        quick = next(term for term in terms if isinstance(term, Pairs)).replace(with_energy=self.is_middle)(sheet, ())
        acceleration = slow.acceleration + quick.acceleration / self.count.astype(by.dt.dtype)
        return slow._replace(acceleration=acceleration, self_energy=slow.self_energy + quick.self_energy)


class Ticks(Leaps):
    count: int = eqx.field(static=True, kw_only=True)

    def _ticks(self, by: Coefficients) -> Count:
        """A step has one tick if it has no length, or if its kick forgets the velocity, as a run's first ones do."""
        return jnp.where(by.inner_pulls[0] == 0, jnp.int32(1), self.count)

    def forward(self, before: Sheet, terms: Sequence[Term], by: Coefficients) -> Outcome:
        count, zero = self._ticks(by), jnp.zeros_like(by.dt)

        def advance(number: Count, kept: Outcome) -> Outcome:
            tick = Tick(number, count)
            sheet, force, kinetic = tick.take(kept.sheet, terms, by)
            numbers = force._replace(acceleration=None), kinetic  # type: ignore[arg-type]
            is_kept = (tick.is_middle | (force.status != 0)) & (kept.force.status == 0)
            return Outcome(sheet, *choose(is_kept, numbers, kept[1:]))

        blank = Force(None, zero, zero, zero, zero, jnp.int32(0), zero)  # type: ignore[arg-type]
        last = jax.lax.fori_loop(-(count // 2), count // 2 + 1, advance, Outcome(before, blank, zero))
        return last.or_back_to(before, by)

    def backward(self, undo: Undo, sheet: Sheet, states: PyTree, by: Coefficients) -> Callable[[PyTree], Any]:
        count = self._ticks(by)

        def retreat(number: Count, loop: tuple) -> tuple:
            before, carry = undo(loop[0], Tick(-number, count))
            return before, carry(loop[1])

        return lambda cotangents: jax.lax.fori_loop(-(count // 2), count // 2 + 1, retreat, (sheet, cotangents))
