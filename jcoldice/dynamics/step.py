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
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.passes import refine


class Move(NamedTuple):
    sheet: Sheet
    middle: Sheet
    forces: Forces
    dt: Scalar


class Step(NamedTuple):
    state: State
    voxel_masses: Float[Array, "*shape"] | None  # in the middle of the step
    lineage: Lineage | None


def drift(sheet: Sheet, dt: Scalar, time: Scalar) -> Sheet:
    return sheet.replace(displacement=sheet.displacement + dt * sheet.u, time=time)


def kick(sheet: Sheet, forces: Forces, dt: Scalar) -> Sheet:
    return sheet.replace(u=sheet.u + dt * forces.acceleration)


def move(sheet: Sheet, solver: Solver, green: Green, end: Scalar) -> Move:
    """The leapfrog from the sheet's time to `end`."""
    dt, midway = step_length(solver.cosmology, sheet.time, end)
    sheet = drift(sheet, dt / 2, midway)
    forces = forces_on(sheet, solver, green)
    return Move(drift(kick(sheet, forces, dt), dt / 2, end), kick(sheet, forces, dt / 2), forces, dt)


def step(state: State, solver: Solver, green: Green, until: Scalar, lineage: Lineage | None = None) -> Step:
    """One step toward `until`. Its splits are added to `lineage`, if there is one.

    The step has no length if the run has yet to start, was short of capacity, or is at `until`.
    It then opens the energy account, finishes the refinement, or just gives the masses at that time.
    """
    refined = state.status != Status.OUT_OF_CAPACITY.value
    ready = state.started & refined & (state.sheet.time != until)
    end = jnp.where(ready, next_time(state, solver, until), state.sheet.time)
    timely = ~ready | (end > state.sheet.time)
    moved = move(state.sheet, solver, green, jnp.where(timely, end, state.sheet.time))
    energy = Energy.opened(moved.middle.time, kinetic_energy(moved.middle), moved.forces)
    # Every node enters the kinetic energy, and every vertex the projection, so a NaN shows here.
    finite = jnp.isfinite(energy.initial + moved.forces.stiffness)
    energy = _choose(state.started, state.energy.continued(energy, solver.cosmology is not None), energy)
    stepped = state.replace(
        sheet=moved.sheet,
        steps=state.steps + ready.astype(jnp.int32),
        dt=moved.dt,
        energy=energy,
        mass_outside=moved.forces.mass_outside,
        stiffness=moved.forces.stiffness,
    )
    reached = jnp.asarray(moved.forces.within_reach)
    state = _choose(finite & timely & reached & (ready | ~state.started), stepped, state)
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
    return Step(state, moved.forces.voxel_masses, lineage)


def _choose(condition: Bool[Array, ""], yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
