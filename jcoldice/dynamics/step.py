"""One step (section 4) is `move` and then `adapt`. The traced loop and the host's loop both call these two."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Rows, Scalar, with_values
from jcoldice.dynamics.integrators import Leapfrog
from jcoldice.dynamics.own_functions import observe
from jcoldice.dynamics.soundness import after_move, after_refining
from jcoldice.dynamics.state import Energy, State
from jcoldice.forces.leaps import Coefficients, Leaps, Outcome
from jcoldice.forces.terms import Force, Term
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.sheet import Replaceable, on_each_device
from jcoldice.parallel.devices import Divided
from jcoldice.refine.election import Selection
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.options import Refinement
from jcoldice.refine.passes import Demand, demand_of, refine
from jcoldice.refine.pruning import Pruning, prune, pruning_is_due
from jcoldice.status import Status


class Dynamics(Replaceable):
    """The parts of a solver as a step uses them, made ready for one sheet by `parts.dynamics_of`."""

    terms: tuple[Term, ...]
    integrator: Leapfrog
    leaps: Leaps
    refinement: Refinement | None
    observer: Callable | None

    def replaying(self, state: PyTree) -> "Dynamics":
        """Return the dynamics of a step that takes its length, its splits and its terms' state from a schedule."""
        terms = tuple(term.replaying(state) for term in self.terms)
        return self.replace(terms=terms, integrator=with_values(self.integrator, limits=None), refinement=None)


class Pending(Divided):
    """What `move` leaves for `adapt`: the first `count` of `rows` are simplices that must split."""

    rows: Rows
    count: Count
    splits: Flag  # This says whether any device has such simplices.
    idle: Flag  # A step of no length is idle if it has no earlier refinement to finish.

    common: ClassVar[tuple[str, ...]] = ("splits", "idle")


def move(state: State, dynamics: Dynamics, until: Scalar) -> tuple[State, Force, Pending | None]:
    """Choose a step, drift, kick and drift (section 4), keep the energy account, and flag the simplices to split.

    The step has no length in three cases: when it opens a run, when it is to finish a refinement that lacked room,
    and when the sheet is at `until` already. One compiled program therefore serves all of these.
    """
    overflowed = state.status == Status.OUT_OF_CAPACITY.value
    stands = state.started & (overflowed | (state.sheet.time == until))
    by, is_stuck = _chosen_step(state, dynamics, until, state.started & ~stands)
    outcome = dynamics.leaps.forward(state.sheet, dynamics.terms, by)
    status = jnp.where(is_stuck, Status.BAD_TIME.value, outcome.force.status)
    moved, unmoved = _accounted(state, dynamics, outcome, by), state.replace(sheet=outcome.sheet)
    state = choose((status == Status.OK.value) & ~stands, moved, unmoved).replace(status=status)
    state, pending = _flagged(after_move(state, outcome.force), dynamics.refinement, stands & ~overflowed)
    return state, outcome.force, pending


def _chosen_step(state: State, dynamics: Dynamics, until: Scalar, wanted: Flag) -> tuple[Coefficients, Flag]:
    """Return the coefficients of the next step (section 4.3), and whether one is `wanted` but time cannot advance."""
    now, integrator = state.sheet.time, dynamics.integrator
    end = integrator.next_time(state, until, dynamics.terms)
    moves = wanted & ((end > now) | (end < now) & (integrator.cosmology is None))
    return integrator.coefficients(now, jnp.where(moves, end, now)), wanted & ~moves


def _accounted(state: State, dynamics: Dynamics, outcome: Outcome, by: Coefficients) -> State:
    """Return the state after a sound step, with its energy account (section F.4) and its observer's sum."""
    (sheet, force, kinetic), integrator, moves = outcome, dynamics.integrator, by.end != by.start
    energy = Energy.opened(by.middle, kinetic, force.self_energy, force.external_energy)
    # The sheet before the step lies between the last middle and this one.
    work = sum(term.work(state.sheet, state.energy.time, by.middle) for term in dynamics.terms)
    expansion = state.energy.expansion - integrator.expansion_work(state.energy, energy) - work
    observed = state.observed
    if dynamics.observer is not None:
        seen = observe(dynamics.observer, state.sheet, sheet)
        observed = choose(moves, jax.tree.map(jnp.add, observed, seen), observed)
    return state.replace(
        sheet=force.left_on(sheet),
        steps=state.steps + moves.astype(jnp.int32),
        dt=by.dt,
        energy=choose(state.started, energy.replace(expansion=expansion, initial=state.energy.initial), energy),
        mass_outside=force.mass_outside,
        stiffness=integrator.unresolved(force.stiffness, by.middle),
        observed=observed,
    )


def _flagged(state: State, rule: Refinement | None, idle: Flag) -> tuple[State, Pending | None]:
    if rule is None:
        return _concluded(state, state.needed_capacity * 0, jnp.bool_(True)), None
    demand = demand_of(state.sheet, rule)
    # Splits that a budget has put off wait for the next step that has a length.
    splits = demand.anywhere & ~(idle & (rule.budget is not None))
    return _concluded(state, demand.needed, ~splits), Pending(*demand.flagged, splits, idle)


def adapt(
    state: State, dynamics: Dynamics, pending: Pending | None, lineage: Lineage | None = None
) -> tuple[State, Lineage | None, Flag]:
    """Refine the mesh (section 4.5), add the splits to any `lineage`, and say whether `pruned` is due."""
    if pending is None or (rule := dynamics.refinement) is None:
        return state, lineage, jnp.bool_(False)
    demand = Demand(Selection(pending.rows, pending.count), pending.splits, state.needed_capacity)
    sheet, needed, lineage = refine(state.sheet, rule, lineage, demand)
    unchanged = ~sheet.devices.any(sheet.simplex_count != state.sheet.simplex_count)
    state = _concluded(after_refining(state.replace(sheet=sheet), needed), needed, unchanged)
    due = pruning_is_due(sheet, rule, jnp.where(pending.idle, 0, state.steps))
    return state, lineage, due & (state.status == Status.OK.value)


@on_each_device
def pruned(state: State, rule: Refinement, due: Flag, replay: Pruning | None = None) -> tuple[State, Pruning]:
    """Coarsen the mesh (section 2.3) and release cells as particles, if that is due. Return the choices too."""
    sheet, needed, choices = prune(state.sheet, rule, due, replay)
    return _concluded(state.replace(sheet=sheet), jnp.where(due, needed, 0), jnp.bool_(False)), choices


def _concluded(state: State, needed: Count, unchanged: Flag) -> State:
    """Note the capacity that the mesh needs, if it is not zero, and whether the run has now started.

    The energy at the start is that of the refined sheet, so the opening step is repeated until the mesh is unchanged.
    """
    overflows = (state.status == Status.OK.value) & (needed > state.sheet.capacity)
    status = jnp.where(overflows, Status.OUT_OF_CAPACITY.value, state.status)
    started = state.started | unchanged & (status == Status.OK.value)
    return state.replace(
        status=status, started=started, needed_capacity=jnp.where(needed > 0, needed, state.needed_capacity)
    )
