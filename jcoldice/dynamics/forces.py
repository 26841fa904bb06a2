"""The acceleration of every node, from the sheet's own gravity and an external potential."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Flag, Scalar, Vectors
from jcoldice.dynamics.solver import Solver
from jcoldice.fft_poisson.external import external_field, strongest_tide
from jcoldice.fft_poisson.force import acceleration_at, with_far_field
from jcoldice.fft_poisson.potential import Kind, green_function, in_voxel_means, solve_poisson, without_margin
from jcoldice.fft_poisson.slabs import green_columns, potential_in_window
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import integrate
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.mesh_arrays.window import Window
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.project.deposit import deposit
from jcoldice.project.flat import flattened
from jcoldice.project.on_grid import OnGrid, summed
from jcoldice.zoom.correction import Gravity, correction, green_functions

Green = Each | None


class Forces(NamedTuple):
    acceleration: Vectors
    self_energy: Scalar
    external_energy: Scalar
    stiffness: Scalar  # one over the square of the shortest dynamical time
    mass_outside: Scalar
    voxel_masses: Float[Array, "*shape"] | None  # on several devices, this one's slab
    within_reach: Flag  # if not, a device's window was too small, and all this is wrong
    patches: Patches | None = None


@eqx.filter_jit
@on_each_device
def prepare_gravity(sheet: Sheet, solver: Solver) -> Green:
    """What every step of a run can share: the Green's functions of the grid, and of any patches."""
    grid, dtype = solver.grid_over(sheet), sheet.q.dtype
    kind: Kind = "plain" if solver.scheme == "paper" else "sharp" if solver.zoom is None else "nested"
    if grid is None or not solver.self_gravity:
        return None
    green = green_columns(grid, dtype, sheet.devices, kind) if sheet.partition else green_function(grid, dtype, kind)
    return Each((green, solver.zoom and green_functions(solver.zoom, grid, dtype, kind)))


def forces_on(sheet: Sheet, solver: Solver, green: Green) -> Forces:
    zero = jnp.zeros_like(sheet.time)
    forces = Forces(jnp.zeros_like(sheet.u), zero, zero, zero, zero, None, jnp.bool_(True))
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
        + (sheet.devices.max(strongest_tide(solver.external, sheet.x, sheet.node_count)) if adaptive else 0),
    )


def _self_gravity(sheet: Sheet, solver: Solver, green: Green) -> Forces:
    """Deposit the simplices, apply the Green's function, interpolate; and the same again in any patches."""
    grid, devices, sharp = solver.grid_over(sheet), sheet.devices, solver.scheme == "accurate"
    assert grid is not None
    on_grid, on_patches = green.value if green else (None, (None, None))
    flat = flattened(sheet.replace(centred=solver.centres), solver.projection)
    own, outside, window = found = deposit(sheet.replace(patches=None), OnGrid(grid), solver.projection, flat=flat)
    mass = summed(found, grid, devices)
    coupling = _coupling(sheet, solver, grid, mass)
    potential = _potential(coupling * mass, grid, on_grid, window, devices)
    acceleration = _interpolated(potential, coupling * own, sheet, grid, window)
    energy = devices.sum((own * (in_voxel_means if sharp else without_margin)(potential)).sum()) / 2
    peak, patches = devices.max(mass.max()), None
    if solver.zoom is not None:
        gravity = Gravity(sheet, flat, coupling, on_patches, solver.projection, sharp)
        gain, finer, patches = correction(gravity, mass, grid, solver.zoom)
        acceleration, energy, peak = acceleration + gain.acceleration, energy + gain.energy, jnp.maximum(peak, finer)
    stiffness = coupling * peak
    if solver.growth is not None:  # BullFrog is exact for the growth that the mean density drives
        stiffness = jnp.maximum(stiffness - 1.5 * solver.growth.cosmology.omega_m * sheet.time, 0)
    fits = jnp.bool_(True) if window is None else window.fits
    return Forces(acceleration, energy, jnp.zeros_like(energy), stiffness, outside, mass, fits, patches)


def _coupling(sheet: Sheet, solver: Solver, grid: Grid, mass: Array) -> Scalar:
    """The Laplacian of the potential, for each unit of mass in a voxel."""
    if solver.cosmology is None:
        return 4 * np.pi * solver.gravitational_constant / grid.voxel_volume
    return 1.5 * solver.cosmology.omega_m * sheet.time * float(math.prod(grid.shape)) / sheet.devices.sum(mass.sum())


def _potential(source: Array, grid: Grid, green: Array | None, window: Window | None, devices: DeviceGroup) -> Array:
    return potential_in_window(source, grid, green, window, devices) if window else solve_poisson(source, grid, green)


def _interpolated(potential: Array, source: Array, sheet: Sheet, grid: Grid, window: Window | None) -> Vectors:
    near = acceleration_at(potential, grid, (sheet.q, sheet.displacement), sheet.node_count, window)
    if grid.periodic:
        return near
    return jnp.where(sheet.node_mask[:, None], with_far_field(near, source, grid, sheet.x, window, sheet.devices), 0)
