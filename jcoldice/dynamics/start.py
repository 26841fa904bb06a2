"""What a run settles before its first step."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Scalar, with_values
from jcoldice.dynamics.growth import GrowthTable
from jcoldice.dynamics.pruned import prunable
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.fft_poisson.external import strongest_tide
from jcoldice.loops.forms import by_platform
from jcoldice.mesh_arrays.integrals import kinetic_energy, mean_square_strain, total_mass
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device

#: The automatic threshold, over the phase-space area of a cell by a voxel as the sheet first folds.
_SHARE = {2: 0.5, 3: 0.5}


def settled(state: State, solver: Solver) -> tuple[State, Solver]:
    """Both in the solver's precision, and with all that a step needs. Settling them again changes nothing."""
    state, solver = solver.rounded((state, solver))
    sheet = state.sheet.replace(centred=solver.centres, patches=_patches(state.sheet, solver))
    state = prunable(state.replace(sheet=sheet), solver)
    if solver.scheme == "accurate" and solver.self_gravity and solver.cosmology is not None:
        solver = with_values(solver, growth=GrowthTable.of(solver.cosmology))
    if solver.refinement is not None and solver.refinement.automatic:
        if state.threshold is None:
            state = state.replace(threshold=automatic_threshold(state.sheet, solver))
        solver = with_values(solver, refinement=with_values(solver.refinement, threshold=state.threshold))
    return state, solver


def _patches(sheet: Sheet, solver: Solver) -> Patches | None:
    """The sheet's own, if they are of this solver's kind."""
    if solver.zoom is None or (grid := solver.grid_over(sheet)) is None:
        return None
    own, first = sheet.patches, solver.zoom.first_patches(grid, sheet.q.dtype)
    return own if own is not None and own.layout == first.layout else first


@eqx.filter_jit
def automatic_threshold(sheet: Sheet, solver: Solver) -> Scalar:
    arrays, rest = eqx.partition((sheet, solver.for_sheet(sheet)), eqx.is_array)
    return by_platform(_threshold)(*eqx.combine(jax.lax.stop_gradient(arrays), rest))


@on_each_device
def _threshold(sheet: Sheet, solver: Solver) -> Scalar:
    """A cell's side, times the difference of velocity across a voxel. Each cause of strain adds its rate squared."""
    lattice, grid, mass = sheet.lattice, solver.grid_over(sheet) or sheet.lattice, total_mass(sheet)
    squared = mean_square_strain(sheet, sheet.u) + 2 * kinetic_energy(sheet) / (mass * max(grid.box) ** 2)
    if solver.cosmology is not None:
        folding = sheet.time / (2 * jnp.sqrt(mean_square_strain(sheet, sheet.displacement)))
        squared += solver.cosmology.omega_m * jnp.maximum(sheet.time, jnp.minimum(folding, 1))
    elif solver.self_gravity:
        squared += 4 * math.pi * solver.gravitational_constant * mass / math.prod(lattice.box)
    if solver.external is not None:
        squared += sheet.devices.max(strongest_tide(solver.external, sheet.x, sheet.node_count))
    area = (lattice.voxel_volume * grid.voxel_volume) ** (1 / sheet.dim)
    threshold = _SHARE[sheet.dim] * area * jnp.sqrt(jnp.where(squared > 0, squared, 1))
    # To two digits, so that it does not depend on the order of sums, nor therefore on the devices.
    unit = 10 ** jnp.ceil(1 - jnp.log10(threshold))
    return jnp.round(threshold * unit) / unit
