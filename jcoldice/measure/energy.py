"""The mass, the momenta, the energies, the forces and the surface of a sheet at one time."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.own_functions import with_closures
from jcoldice.dynamics.parts import strength_of, terms_of
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import as_seen_by
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.fft_poisson.potential import green_function, solve_poisson, without_margin
from jcoldice.forces.terms import Term, total_force
from jcoldice.lattice.nodes import sites_of
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.measure.density import density
from jcoldice.mesh_arrays import integrals
from jcoldice.mesh_arrays.bodies import centred_on
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import density_unit
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.devices import Each


def total_mass(sheet: Sheet | State) -> Scalar:
    """Return the mass of the sheet, with any released particles."""
    return of_sheet_or_state(integrals.total_mass)(sheet)


def kinetic_energy(sheet: Sheet | State, order: int = 2) -> Scalar:
    """Integrate u^2 / 2 over the mass (equation F.18). This is exact for elements of the given order."""
    return of_sheet_or_state(integrals.kinetic_energy)(sheet, _checked(order))


def momentum(sheet: Sheet | State) -> Float[Array, " dim"]:
    """Integrate u over the mass. This is exact for the quadratic elements."""
    return of_sheet_or_state(integrals.momentum)(sheet)


@of_sheet_or_state
def angular_momentum(sheet: Sheet) -> Float[Array, "*axes"]:
    """Integrate the cross product of x and u over the mass of a free sheet. It is about the origin; in 2D, a number."""
    if sheet.lattice.periodic:
        raise InputError("a periodic sheet has no angular momentum, since it has no origin; use a free one")
    return integrals.angular_momentum(sheet)


def phase_space_surface(sheet: Sheet | State, order: int = 2) -> Scalar:
    """Return the area (3D: volume) of the sheet in the space of (x, u), in code units.

    Where the two orders begin to differ, the mesh no longer resolves the sheet.
    """
    return of_sheet_or_state(lambda sheet: integrals.phase_space_surface(sheet.unwound("areas"), _checked(order)))(
        sheet
    )


def _checked(order: int) -> int:
    if order not in (1, 2):
        raise InputError(f"order must be 1 (linear elements) or 2 (quadratic), not {order!r}")
    return order


@of_sheet_or_state
def potential_energy(source: Sheet, solver: Solver) -> Scalar:
    """Return the sheet's energy in its own gravity (equation F.19), plus that in the solver's other forces."""
    solver = completed(solver, source)
    return _force(as_seen_by(solver, source), solver, "energy")


@partial(of_sheet_or_state, as_it_is=True)
def acceleration(source: Sheet, solver: Solver) -> Float[Array, "*devices nodes dim"]:
    """Return the acceleration that a step would give each node (section 4.4), from all of the solver's forces.

    It has the rows of the sheet's `u`, and is zero in the padding. With expansion it is du / d(tau).
    """
    solver = completed(solver, source)
    seen = as_seen_by(solver, source)
    is_recut = type(seen) is not type(source)
    if is_recut and source.partition is not None:
        raise InputError("this scheme cuts this sheet anew; give the state of a run in it, or use one device")
    pull = _force(seen, solver, "acceleration").value
    return jnp.where(source.node_mask[:, None], pull[sites_of(source.lattice, source.q)], 0) if is_recut else pull


@of_sheet_or_state
def potential(source: Sheet, solver: Solver) -> Float[Array, "*shape"]:
    """Return the potential of the sheet's own mass in each voxel of the solver's grid (equations 2 and F.8).

    A periodic potential has a mean of zero. Patches and external potentials are not included.
    """
    solver = completed(solver, source)
    grid = solver.grid_over(source)
    if grid is None:
        raise InputError("the potential is found on the solver's grid, and this solver has none; give it one")
    sheet, solver = solver.rounded((source, solver))
    sheet = centred_on(sheet, grid, solver.follow_centre)
    field = strength_of(solver) * density(as_seen_by(solver, sheet), grid, solver.projection)
    field *= density_unit(sheet) if solver.cosmology is None else sheet.time
    return _solved(field, grid)


@eqx.filter_jit
def _solved(source: Array, grid: Grid) -> Array:
    return without_margin(solve_poisson(source, grid, green_function(grid, source.dtype)))


@eqx.filter_jit
def _force(sheet: Sheet, solver: Solver, wanted: str) -> Any:
    @on_each_device
    def on_one(sheet: Sheet, terms: tuple[Term, ...]) -> Scalar | Each:
        force = total_force(sheet, terms)
        spoil = jnp.where(force.status == 0, 0, jnp.nan).astype(sheet.u.dtype)
        return (
            force.self_energy + force.external_energy + spoil
            if wanted == "energy"
            else Each(force.acceleration + spoil)
        )

    sheet, solver = solver.rounded((sheet, solver))
    return on_one(sheet, terms_of(with_closures(solver, sheet), sheet))
