"""One step: drift, kick, drift, refine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jcoldice.cosmology import Scalar
from jcoldice.dynamics.clock import next_time, step_length
from jcoldice.dynamics.forces import Forces, Green, forces_on
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Energy, State, Status
from jcoldice.mesh_arrays.integrals import kinetic_energy
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.blocks import Block, fold_blocks
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.passes import refine


class Step(NamedTuple):
    state: State
    voxel_masses: Float[Array, "*shape"] | None  # in the middle of the step
    lineage: Lineage | None


def move(sheet: Sheet, solver: Solver, green: Green, end: Scalar) -> Sheet:
    """The leapfrog from the sheet's time to `end`, in a form that can be differentiated."""
    middle, _, dt = _halfway(sheet, solver, green, end)
    displacement, u = _at_end(sheet.displacement, sheet.u, middle.u, dt)
    return sheet.replace(displacement=displacement, u=u, time=end)


def _halfway(sheet: Sheet, solver: Solver, green: Green, end: Scalar) -> tuple[Sheet, Forces, Scalar]:
    """The sheet after a drift and half of the kick, the forces there, and the step's length."""
    dt, midway = step_length(solver.cosmology, sheet.time, end)
    sheet = sheet.replace(displacement=sheet.displacement + dt / 2 * sheet.u, time=midway)
    forces = forces_on(sheet, solver, green)
    return sheet.replace(u=sheet.u + dt / 2 * forces.acceleration), forces, dt


def _at_end(displacement: Array, u: Array, halfway: Array, dt: Scalar) -> tuple[Array, Array]:
    """The velocity halfway holds both drifts and the whole kick, so a step need keep nothing else."""
    return displacement + dt * halfway, halfway + (halfway - u)


def _finished(sheet: Sheet, halfway: Array, dt: Scalar, end: Scalar, wanted: Bool[Array, ""]) -> Sheet:
    """The rest of the leapfrog, in place and on the live nodes only."""

    def visit(fields: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        displacement, u, middle = block.read((*fields, halfway))
        return block.write(fields, _at_end(displacement, u, middle, dt))

    count = jnp.where(wanted, sheet.node_count, 0)
    displacement, u = fold_blocks(visit, (sheet.displacement, sheet.u), count, len(sheet.u), 8192)
    return sheet.replace(displacement=displacement, u=u, time=jnp.where(wanted, end, sheet.time))


def step(state: State, solver: Solver, green: Green, until: Scalar, lineage: Lineage | None = None) -> Step:
    """One step toward `until`. Its splits are added to `lineage`, if there is one.

    The step has no length if the run has yet to start, was short of capacity, or is at `until`.
    It then opens the energy account, finishes the refinement, or just gives the masses at that time.
    """
    refined = state.status != Status.OUT_OF_CAPACITY.value
    ready = state.started & refined & (state.sheet.time != until)
    end = jnp.where(ready, next_time(state, solver, until), state.sheet.time)
    timely = ~ready | (end > state.sheet.time)
    middle, forces, dt = _halfway(state.sheet, solver, green, jnp.where(timely, end, state.sheet.time))
    energy = Energy.opened(middle.time, kinetic_energy(middle), forces)
    # Every node enters the kinetic energy, and every vertex the projection, so a NaN shows here.
    finite, reached = jnp.isfinite(energy.initial + forces.stiffness), jnp.asarray(forces.within_reach)
    energy = _choose(state.started, state.energy.continued(energy, solver.cosmology is not None), energy)
    stepped = state.replace(
        steps=state.steps + ready.astype(jnp.int32),
        dt=dt,
        energy=energy,
        mass_outside=forces.mass_outside,
        stiffness=forces.stiffness,
    )
    taken = finite & timely & reached & (ready | ~state.started)
    state = _choose(taken, stepped, state).replace(sheet=_finished(state.sheet, middle.u, dt, end, taken))
    causes = [Status.BAD_TIME.value, Status.NOT_FINITE.value, Status.OUT_OF_REACH.value]
    status = jnp.select([~timely, ~finite, ~reached], causes, Status.OK.value)
    settled = status == Status.OK.value
    if solver.refinement is not None:
        sheet, needed, lineage = refine(state.sheet, solver.refinement, lineage)
        status = jnp.where(settled & (needed > sheet.capacity), Status.OUT_OF_CAPACITY.value, status)
        # The energy at the start is that of the refined sheet, so a start that refines is taken again.
        settled &= (status == Status.OK.value) & ~sheet.team.any(sheet.simplex_count != state.sheet.simplex_count)
        state = state.replace(sheet=sheet, needed_capacity=needed)
    state = state.replace(status=status.astype(jnp.int32), started=state.started | settled)
    return Step(state, forces.voxel_masses, lineage)


def _choose(condition: Bool[Array, ""], yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
