"""The mass, the energies and the surface of a sheet at one time."""

import equinox as eqx
import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.dynamics.forces import forces_on, prepare_gravity
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.mesh_arrays import integrals
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device


def total_mass(sheet: Sheet | State) -> Scalar:
    """The mass of the sheet, with any released particles."""
    return of_sheet_or_state(integrals.total_mass)(sheet)


def kinetic_energy(sheet: Sheet | State, order: int = 2) -> Scalar:
    """The integral over mass of u^2 / 2, exact for elements of the given order."""
    return of_sheet_or_state(integrals.kinetic_energy)(sheet, order)


def phase_space_surface(sheet: Sheet | State, order: int = 2) -> Scalar:
    """The area (3D: volume) of the sheet in the space of (x, u), in code units.

    Where the two orders begin to differ, the mesh no longer resolves the sheet.
    """
    return of_sheet_or_state(integrals.phase_space_surface)(sheet, order)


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
