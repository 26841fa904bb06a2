"""The acceleration of every node, from the sheet's own gravity and an external potential."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.cosmology import Scalar
from jcoldice.dynamics.solver import Solver, grid_for
from jcoldice.fft_poisson.external import external_field, strongest_tide
from jcoldice.fft_poisson.force import acceleration_at, with_far_field
from jcoldice.fft_poisson.potential import green_function, solve_poisson, without_margin
from jcoldice.mesh_arrays.integrals import integrate
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.sheet import project_sheet

Green = Float[Array, "*modes"] | None


class Forces(NamedTuple):
    acceleration: Float[Array, "nodes dim"]
    self_energy: Scalar
    external_energy: Scalar
    stiffness: Scalar  # one over the square of the shortest dynamical time
    mass_outside: Scalar
    voxel_masses: Float[Array, "*shape"] | None


def prepare_gravity(sheet: Sheet, solver: Solver) -> Green:
    """What every step of a run can share."""
    return green_function(grid_for(sheet, solver.grid), sheet.q.dtype) if solver.self_gravity and solver.grid else None


def forces_on(sheet: Sheet, solver: Solver, green: Green) -> Forces:
    zero = jnp.zeros_like(sheet.time)
    forces = Forces(jnp.zeros_like(sheet.u), zero, zero, zero, zero, None)
    if solver.self_gravity:
        forces = _self_gravity(sheet, solver, green)
    if solver.external is None:
        return forces
    potential, acceleration = external_field(solver.external, sheet.x, sheet.node_count)
    adaptive = solver.time_step.fixed is None
    return forces._replace(
        acceleration=forces.acceleration + acceleration,
        external_energy=integrate(sheet, potential),
        stiffness=forces.stiffness + (strongest_tide(solver.external, sheet.x, sheet.node_count) if adaptive else 0),
    )


def _self_gravity(sheet: Sheet, solver: Solver, green: Green) -> Forces:
    assert solver.grid is not None
    grid = grid_for(sheet, solver.grid)
    mass, outside, _ = project_sheet(sheet, grid, solver.projection)
    if solver.cosmology is None:
        coupling = 4 * np.pi * solver.gravitational_constant / grid.voxel_volume
    else:
        coupling = 1.5 * solver.cosmology.omega_m * sheet.time * mass.size / mass.sum()
    potential = solve_poisson(coupling * mass, grid, green)
    acceleration = acceleration_at(potential, grid, (sheet.q, sheet.displacement), sheet.node_count)
    if not grid.periodic:
        acceleration = with_far_field(acceleration, coupling * mass, grid, sheet.x)
        acceleration = jnp.where(sheet.node_mask[:, None], acceleration, 0)
    energy = (mass * without_margin(potential)).sum() / 2
    return Forces(acceleration, energy, jnp.zeros_like(energy), coupling * mass.max(), outside, mass)
