"""The bookkeeping around a step, which the traced loop and the host's share: its length, its status, its energy."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.dynamics.clock import next_time
from jcoldice.dynamics.forces import Green
from jcoldice.dynamics.integrators import coefficients
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Energy, State, Status
from jcoldice.dynamics.step import step
from jcoldice.loops.blocks import choose
from jcoldice.refine.lineage import Lineage

#: One compiled step serves three ends. Only a move has any length. Opening refines the first sheet and starts the
#: energy account. Standing finishes a refinement that lacked room, and gives the masses at the sheet's own time.
OPEN, STAND, MOVE = range(3)


def advance(
    state: State, solver: Solver, green: Green, until: Scalar, lineage: Lineage | None = None
) -> tuple[State, Float[Array, "*shape"] | None, Lineage | None]:
    """One step toward `until`; the voxel masses in its middle; and any `lineage`, with its splits."""
    before, now = state.sheet, state.sheet.time
    mode = jnp.select(
        [~state.started, (state.status == Status.OUT_OF_CAPACITY.value) | (now == until)], [OPEN, STAND], MOVE
    )
    end = next_time(state, solver, until)
    moves = (mode == MOVE) & (end > now)
    by = coefficients(solver, now, jnp.where(moves, end, now))
    if solver.refinement is not None and solver.refinement.budget is not None:
        # Splits that a budget has put off wait for the next move.
        budget = jnp.where((mode == STAND) & (state.status == Status.OK.value), 0, solver.refinement.budget)
        solver = eqx.tree_at(lambda solver: solver.refinement.budget, solver, budget)
    sheet, needed, lineage, forces, kinetic, finite = step(before, solver, green, by, lineage)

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
    status = jnp.where((status == Status.OK.value) & (needed > sheet.capacity), Status.OUT_OF_CAPACITY.value, status)
    # The energy at the start is that of the refined sheet, so an opening that refines is taken again.
    opened = (status == Status.OK.value) & ~sheet.team.any(sheet.simplex_count != before.simplex_count)
    sheet = sheet.replace(patches=patches)
    state = state.replace(sheet=sheet, status=status.astype(jnp.int32), started=state.started | opened)
    return state if solver.refinement is None else state.replace(needed_capacity=needed), forces.voxel_masses, lineage
