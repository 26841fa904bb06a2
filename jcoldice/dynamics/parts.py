"""Make the force terms and the integrator that a solver has chosen."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jcoldice.aliases import Scalar, with_values
from jcoldice.dynamics.integrators import Leapfrog
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.dynamics.step import Dynamics
from jcoldice.errors import InputError
from jcoldice.fft_poisson.potential import Kind, green_function
from jcoldice.fft_poisson.slabs import green_columns, own_modes
from jcoldice.forces.external import ExternalPotential
from jcoldice.forces.grid import GridGravity, NoNetForce
from jcoldice.forces.leaps import Leaps
from jcoldice.forces.neutrinos import WithNeutrinos
from jcoldice.forces.on_lattice import LatticeGravity
from jcoldice.forces.pairs.kernel import Kernel, green_of_the_change
from jcoldice.forces.pairs.term import Pairs, WithoutShortRange, ticks_a_step
from jcoldice.forces.patches.correction import green_functions
from jcoldice.forces.patches.options import Zoom
from jcoldice.forces.patches.term import PatchGravity
from jcoldice.forces.potentials import takes_time
from jcoldice.forces.terms import OwnForce, Term
from jcoldice.lattice.nodes import node_lattice
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.devices import Each
from jcoldice.refine.options import Automatic


def integrator_of(solver: Solver, sheet: Sheet, until: ArrayLike) -> Leapfrog:
    """Make the integrator. Outside of jit, the table of a known cosmology is made in NumPy, and compiles nothing."""
    grid, span = solver.grid_over(sheet), (sheet.time, until)
    integrator = solver.parts.integrator.of(solver.cosmology, solver.time_step, grid, bool(solver.follow_centre), span)
    # Once the pairs have ticks of their own, the grid gives wound mass only a long-range force, which changes slowly.
    has_ticks = solver.softening is not None and ticks_a_step(solver.softening) > 1
    return with_values(integrator, stretch=2.0) if has_ticks else integrator


def dynamics_of(solver: Solver, state: State, integrator: Leapfrog | None = None) -> Dynamics:
    """Make the parts for a settled state."""
    rule, sheet, terms = solver.refinement, state.sheet, terms_of(solver, state.sheet)
    if rule is not None and isinstance(rule.threshold, Automatic):
        rule = with_values(rule, threshold=state.threshold)
    integrator = integrator or integrator_of(solver, sheet, np.inf)
    leaps = next(filter(None, (term.leaps() for term in terms)), Leaps())
    return Dynamics(terms, integrator, leaps, rule, solver.observer)


def terms_of(solver: Solver, sheet: Sheet) -> tuple[Term, ...]:
    """List the force terms. A new force of the package goes here."""
    terms = [*gravity_terms(solver, sheet)]
    if solver.external is not None:
        follows_orbits = solver.cosmology is None and solver.time_step.fixed is None
        terms.append(ExternalPotential(solver.external, takes_time(solver.external), follows_orbits))
    return *terms, *map(OwnForce, solver.forces)


def gravity_terms(solver: Solver, sheet: Sheet) -> tuple[Term, ...]:
    """Make the terms of the sheet's own gravity, with the Green's functions that all steps of a run share."""
    grid = solver.grid_over(sheet)
    if grid is None or not solver.self_gravity:
        return ()
    green, in_patches = _green_functions(sheet, grid, solver.zoom, solver.parts.green)
    choices = (
        solver.cosmology is not None,
        solver.parts.deconvolves,
        solver.conserve_momentum is True,
        solver.follow_centre,
    )
    on_grid: Term = GridGravity(strength_of(solver), green, grid, solver.projection, *choices)
    if solver.parts.on_lattice:
        on_grid = LatticeGravity(strength_of(solver), green, grid, solver.zoom is not None)
    if solver.cosmology is not None and solver.cosmology.m_nu is not None:
        if sheet.universe is None or sheet.universe.box is None:
            raise InputError(
                "massive neutrinos need a box in Mpc/h; start from a spectrum or particles, or leave m_nu out"
            )
        on_grid = WithNeutrinos(on_grid, solver.cosmology, sheet.universe.box, grid)
    if solver.softening is not None:
        kernel, ticks = Kernel.of(solver.softening, node_lattice(sheet.lattice), grid), ticks_a_step(solver.softening)
        taken_out = WithoutShortRange(strength_of(solver), _green_of_the_change(sheet, grid), grid, False)
        return on_grid, taken_out, Pairs(strength_of(solver), kernel, ticks)
    terms = (on_grid,) if solver.zoom is None else (on_grid, PatchGravity(solver.zoom, in_patches, grid))
    return (*terms, NoNetForce()) if solver.conserve_momentum else terms


def strength_of(solver: Solver) -> Scalar:
    return 4 * np.pi * solver.gravitational_constant if solver.cosmology is None else 1.5 * solver.cosmology.omega_cold


@eqx.filter_jit
@on_each_device
def _green_functions(sheet: Sheet, grid: Grid, zoom: Zoom | None, kind: Kind) -> tuple[Each, tuple]:
    dtype = sheet.u.dtype
    green = green_columns(grid, dtype, sheet.devices, kind) if sheet.partition else green_function(grid, dtype, kind)
    return Each(green), green_functions(zoom, grid, dtype, kind) if zoom else ()


@eqx.filter_jit
@on_each_device
def _green_of_the_change(sheet: Sheet, grid: Grid) -> Each:
    return Each(green_of_the_change(grid, own_modes(grid, sheet.devices), sheet.u.dtype))
