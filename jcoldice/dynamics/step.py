"""One step (section 4) is `move` and then `adapt`. The traced loop and the host's loop both call these two."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Count, Flag, Number, Rows, Scalar, with_values
from jcoldice.dynamics.forces import Force, Term, external_among
from jcoldice.dynamics.gravity import PatchGravity
from jcoldice.dynamics.integrators import Leapfrog
from jcoldice.dynamics.leap import drift_kick_drift
from jcoldice.dynamics.orbits import limit_of_orbits
from jcoldice.dynamics.own_functions import observe
from jcoldice.dynamics.soundness import after_move, after_refining
from jcoldice.dynamics.stages import in_stages
from jcoldice.dynamics.state import Energy, State, Status
from jcoldice.dynamics.substeps import in_substeps, takes_substeps
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Replaceable, on_each_device
from jcoldice.parallel.devices import Divided
from jcoldice.refine.election import Selection
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.options import Refinement
from jcoldice.refine.passes import Demand, demand_of, refine
from jcoldice.refine.pruning import Pruning, prune, pruning_is_due


class Dynamics(Replaceable):
    """The parts of a solver as a step uses them, made ready for one sheet by `start.dynamics_of`."""

    terms: tuple[Term, ...]
    integrator: Leapfrog
    refinement: Refinement | None
    observer: Callable | None
    in_stages: bool = eqx.field(static=True, default=False)  # The steps are of fourth order in the external potential.

    def replaying(self, patches: Patches | None) -> "Dynamics":
        """Return the dynamics of a step that takes its length, its splits and its patches from a schedule."""
        terms = (term.replace(held=patches) if isinstance(term, PatchGravity) else term for term in self.terms)
        return self.replace(terms=tuple(terms), integrator=with_values(self.integrator, limits=None), refinement=None)


class Pending(Divided):
    """What `move` leaves for `adapt`: the first `count` of `rows` are simplices that must split."""

    rows: Rows
    count: Count
    splits: Flag  # This says whether any device has such simplices.
    idle: Flag  # A step of no length is idle if it has no earlier refinement to finish.

    common: ClassVar[tuple[str, ...]] = ("splits", "idle")


def move(state: State, dynamics: Dynamics, until: Scalar) -> tuple[State, Force, Pending | None]:
    """Move the sheet by one step toward `until`, keep the energy account, and find the simplices that must split.

    The step has no length in three cases: when it opens a run, when it is to finish a refinement that lacked room,
    and when the sheet is at `until` already. One compiled program therefore serves all of these.
    """
    before, integrator = state.sheet, dynamics.integrator
    overflowed = state.status == Status.OUT_OF_CAPACITY.value
    stands = state.started & (overflowed | (before.time == until))
    external = external_among(dynamics.terms)
    end = integrator.next_time(state, until, partial(limit_of_orbits, external, before) if external else None)
    moves = state.started & ~stands & ((end > before.time) | (end < before.time) & (integrator.cosmology is None))
    by = integrator.coefficients(before.time, jnp.where(moves, end, before.time))
    work: Number = 0.0
    if external is not None and external.timed:
        work = external.work(before, state.energy.time, by.middle)  # The sheet is now between those two times.
    leap = in_substeps if takes_substeps(before) else in_stages if dynamics.in_stages else drift_kick_drift
    sheet, force, kinetic, status = leap(before, dynamics.terms, by)
    status = jnp.where(state.started & ~stands & ~moves, Status.BAD_TIME.value, status)

    energy = Energy.opened(by.middle, kinetic, force.self_energy, force.external_energy)
    expansion = state.energy.expansion - integrator.expansion_work(state.energy, energy) - work
    moved = state.replace(
        sheet=sheet.replace(patches=force.patches),
        steps=state.steps + moves.astype(jnp.int32),
        dt=by.dt,
        energy=choose(state.started, energy.replace(expansion=expansion, initial=state.energy.initial), energy),
        mass_outside=force.mass_outside,
        stiffness=integrator.unresolved(force.stiffness, by.middle),
    )
    if dynamics.observer is not None:
        observed = jax.tree.map(jnp.add, state.observed, observe(dynamics.observer, before, sheet))
        moved = moved.replace(observed=choose(moves, observed, state.observed))
    state = choose((status == Status.OK.value) & ~stands, moved, state.replace(sheet=sheet)).replace(status=status)
    state = after_move(state, force)
    if dynamics.refinement is None:
        return _concluded(state, state.needed_capacity * 0, jnp.bool_(True)), force, None
    demand, idle = demand_of(sheet, dynamics.refinement), stands & ~overflowed
    # Splits that a budget has put off wait for the next step that has a length.
    splits = demand.anywhere & ~(idle & (dynamics.refinement.budget is not None))
    return _concluded(state, demand.needed, ~splits), force, Pending(*demand.flagged, splits, idle)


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
