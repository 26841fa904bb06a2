"""The acceleration of every node, from the sheet's own gravity and an external potential."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jcoldice.cosmology import Scalar
from jcoldice.dynamics.solver import Solver, grid_for
from jcoldice.fft_poisson.external import external_field, strongest_tide
from jcoldice.fft_poisson.force import acceleration_at, with_far_field
from jcoldice.fft_poisson.potential import green_function, solve_poisson, without_margin
from jcoldice.fft_poisson.slabs import green_columns, potential_in_window
from jcoldice.mesh_arrays.integrals import integrate
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.team import Each
from jcoldice.project.sheet import project_sheet, summed

Green = Each | None


class Forces(NamedTuple):
    acceleration: Float[Array, "nodes dim"]
    self_energy: Scalar
    external_energy: Scalar
    stiffness: Scalar  # one over the square of the shortest dynamical time
    mass_outside: Scalar
    voxel_masses: Float[Array, "*shape"] | None  # on several devices, this one's slab
    within_reach: Bool[Array, ""] | bool = True  # if not, a device's window was too small, and all this is wrong


@on_each_device
def prepare_gravity(sheet: Sheet, solver: Solver) -> Green:
    """What every step of a run can share."""
    if not (solver.self_gravity and solver.grid) or sheet.lattice.periodic:
        return None
    grid, dtype = grid_for(sheet, solver.grid), sheet.q.dtype
    return Each(green_columns(grid, dtype, sheet.team) if sheet.partition else green_function(grid, dtype))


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
        stiffness=forces.stiffness
        + (sheet.team.max(strongest_tide(solver.external, sheet.x, sheet.node_count)) if adaptive else 0),
    )


def _self_gravity(sheet: Sheet, solver: Solver, green: Green) -> Forces:
    assert solver.grid is not None
    grid, team = grid_for(sheet, solver.grid), sheet.team
    own, outside, window = deposit = project_sheet(sheet, grid, solver.projection)
    mass = summed(deposit, grid, team)
    if solver.cosmology is None:
        coupling = 4 * np.pi * solver.gravitational_constant / grid.voxel_volume
    else:
        coupling = 1.5 * solver.cosmology.omega_m * sheet.time * float(math.prod(grid.shape)) / team.sum(mass.sum())
    spectrum = green.value if green else None
    if window is None:
        potential = solve_poisson(coupling * mass, grid, spectrum)
    else:
        potential = potential_in_window(coupling * mass, grid, spectrum, window, team)
    acceleration = acceleration_at(potential, grid, (sheet.q, sheet.displacement), sheet.node_count, window)
    if not grid.periodic:
        acceleration = with_far_field(acceleration, coupling * own, grid, sheet.x, window, team)
        acceleration = jnp.where(sheet.node_mask[:, None], acceleration, 0)
    energy, stiffness = team.sum((own * without_margin(potential)).sum()) / 2, coupling * team.max(mass.max())
    return Forces(acceleration, energy, jnp.zeros_like(energy), stiffness, outside, mass, window is None or window.fits)
