"""The bookkeeping around a step, which the traced loop and the host's share: its length, its status, its energy."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Count, Scalar
from jcoldice.dynamics.clock import next_time
from jcoldice.dynamics.forces import Green
from jcoldice.dynamics.integrators import coefficients
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Energy, State, Status
from jcoldice.dynamics.step import Step, step
from jcoldice.loops.blocks import choose
from jcoldice.refine.lineage import Lineage

#: One compiled step serves three ends. Only a move has any length. Opening refines the first sheet and starts the
#: energy account. Standing finishes a refinement that lacked room, and gives the masses at the sheet's own time.
OPEN, STAND, MOVE = range(3)


def advance(
    state: State, solver: Solver, green: Green, until: Scalar, lineage: Lineage | None = None
) -> tuple[State, Float[Array, "*shape"] | None, Lineage | None]:
    """One step toward `until`; the voxel masses in its middle; and any `lineage`, with its splits."""
    after, taken = stepped(state, within_budget(solver, state, until), green, until, lineage)
    return concluded(after, state.sheet.simplex_count, taken.needed_capacity), taken.forces.voxel_masses, taken.lineage


def _mode(state: State, until: Scalar) -> Count:
    stands = (state.status == Status.OUT_OF_CAPACITY.value) | (state.sheet.time == until)
    return jnp.select([~state.started, stands], [OPEN, STAND], MOVE)


def within_budget(solver: Solver, state: State, until: Scalar) -> Solver:
    """Splits that a budget has put off wait for the next move."""
    if solver.refinement is None or solver.refinement.budget is None:
        return solver
    idle = (_mode(state, until) == STAND) & (state.status == Status.OK.value)
    return eqx.tree_at(lambda solver: solver.refinement.budget, solver, jnp.where(idle, 0, solver.refinement.budget))


def stepped(
    state: State, solver: Solver, green: Green, until: Scalar, lineage: Lineage | None = None
) -> tuple[State, Step]:
    """With all in the books but the outcome of the refinement."""
    before, now, mode = state.sheet, state.sheet.time, _mode(state, until)
    end = next_time(state, solver, until)
    moves = (mode == MOVE) & (end > now)
    by = coefficients(solver, now, jnp.where(moves, end, now))
    sheet, _, _, forces, kinetic, finite = taken = step(before, solver, green, by, lineage)

    failures = {
        Status.BAD_TIME: (mode == MOVE) & ~moves,
        Status.NOT_FINITE: ~finite,
        Status.OUT_OF_REACH: ~forces.within_reach,
    }
    status = jnp.select(list(failures.values()), [cause.value for cause in failures], Status.OK.value)
    energy = Energy.opened(by.middle, kinetic, forces)
    booked = state.replace(
        steps=state.steps + moves.astype(jnp.int32),
        dt=by.dt,
        energy=choose(mode == OPEN, energy, state.energy.continued(energy, solver)),
        mass_outside=forces.mass_outside,
        stiffness=forces.stiffness,
    )
    state, patches = choose(
        (status == Status.OK.value) & (mode != STAND), (booked, forces.patches), (state, before.patches)
    )
    return state.replace(sheet=sheet.replace(patches=patches), status=status.astype(jnp.int32)), taken


def concluded(state: State, unrefined: Count, needed: Count) -> State:
    """After a refinement of so many simplices, which needed this capacity; or with none, zero."""
    sheet, ok = state.sheet, state.status == Status.OK.value
    status = jnp.where(ok & (needed > sheet.capacity), Status.OUT_OF_CAPACITY.value, state.status)
    # The energy at the start is that of the refined sheet, so an opening that refines is taken again.
    opened = (status == Status.OK.value) & ~sheet.devices.any(sheet.simplex_count != unrefined)
    needed = jnp.where(needed > 0, needed, state.needed_capacity)
    return state.replace(status=status, started=state.started | opened, needed_capacity=needed)
