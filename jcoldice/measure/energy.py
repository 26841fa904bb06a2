"""The potential energy of a sheet at one time."""

import equinox as eqx
import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.dynamics.forces import forces_on, prepare_gravity
from jcoldice.dynamics.solver import Solver
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device


@of_sheet_or_state
@eqx.filter_jit
def potential_energy(source: Sheet, solver: Solver) -> Scalar:
    """The sheet's energy in its own gravity on the solver's grid, plus that in the external potential."""
    sheet, solver = solver.rounded((source, solver))
    return _energy(sheet, solver.for_sheet(sheet))


@on_each_device
def _energy(sheet: Sheet, solver: Solver) -> Scalar:
    forces = forces_on(sheet, solver, prepare_gravity(sheet, solver))
    return jnp.where(forces.within_reach, forces.self_energy + forces.external_energy, jnp.nan)
