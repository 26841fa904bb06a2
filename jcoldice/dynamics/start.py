"""What a run settles before its first step."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.aliases import LeftOut, Number, Scalar, as_float, with_values
from jcoldice.dynamics.defaults import Outline, completed, why_not_hybrid
from jcoldice.dynamics.own_functions import with_closures
from jcoldice.dynamics.pace import paced
from jcoldice.dynamics.parts import terms_of
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.soundness import LIMITS
from jcoldice.dynamics.state import State, as_state
from jcoldice.dynamics.units import require_units_in_range
from jcoldice.errors import AccuracyWarning, InputError, is_concrete, require_finite
from jcoldice.forces.terms import total_force
from jcoldice.lattice.sheet import as_hybrid
from jcoldice.loops.forms import by_platform
from jcoldice.mesh_arrays.bodies import bodies_of, centred_on, lost_pull
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.integrals import kinetic_energy, mean_square_strain, momentum, total_mass
from jcoldice.mesh_arrays.roughness import ROUGH, is_rough
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.sheet import require_suitable
from jcoldice.refine.options import Automatic, Refinement
from jcoldice.refine.pruning import prunable

#: A body must be so many voxels wide, unless its own gravity is under this share of what else moves it.
_LEAST_VOXELS, _NEGLIGIBLE = 2.9, 1e-3


def runnable(start: Sheet | State, solver: Solver, until: Any, listed: bool = False) -> tuple[State, Solver, Any]:
    """Check the arguments of a run, and return them settled. If `listed`, `until` is a list of times."""
    given, solver = solver, completed(solver, start)
    state = as_state(start).replace(watch=None)
    if isinstance(given.grid, LeftOut) and not state.sheet.lattice.periodic:
        state = state.replace(chosen_grid=solver.grid_over(state.sheet))
    require_units_in_range(state.sheet, solver)
    state, until = solver.rounded((state, as_float(until)))
    require_finite("until", until)
    now = state.sheet.time
    if until.ndim != listed:
        raise InputError("until must be one time; for several, give evolve a function of the state to `save`")
    _require_one_way(now, until, may_go_back=solver.cosmology is None)
    if solver.cosmology is not None:
        solver.cosmology.require_expansion(until)
        if is_concrete(now) and float(now) <= 0:
            raise InputError("with a cosmology, the sheet's time is its scale factor; make the sheet at one above zero")
    end = until[-1] if listed else until
    if isinstance(start, Sheet):
        is_fallback = given.scheme is None and not isinstance(given.refinement, Refinement)
        require_smooth(start, solver, why_not_hybrid(given, Outline.of(start)) if is_fallback else None)
        state = state.replace(sheet=with_bodies_resolved(state.sheet, solver, end))
    if (
        state.sheet.universe is not None
        and solver.cosmology is not None
        and (solver.strict or isinstance(start, Sheet))
    ):
        state = state.replace(
            sheet=_spoiled_if(state.sheet.universe.require(solver.cosmology, "the solver"), state.sheet)
        )
    state, solver = settled(state, solver, end)
    if isinstance(start, State) and solver.time_step.fixed is None:
        state = _with_stiffness_renewed(state, solver)
    return state, solver, until


def require_smooth(sheet: Sheet, solver: Solver, not_hybrid_because: str | None) -> None:
    """Warn of a rough random field in a scheme that refines. Refuse it if that scheme was not the user's choice."""
    is_random = sheet.universe is not None and sheet.universe.fresh and sheet.random_field
    if not is_random or solver.parts.on_lattice or not is_rough(sheet):
        return
    if not_hybrid_because is not None:
        raise InputError(
            f"this field is too rough for the accurate scheme, and {not_hybrid_because}; change that, or name a scheme"
        )
    warnings.warn(ROUGH, AccuracyWarning, stacklevel=5)


def with_bodies_resolved(sheet: Sheet, solver: Solver, end: Number) -> Sheet:
    """Refuse a start at which the grid does not hold or resolve a body whose own gravity matters before the `end`."""
    if sheet.lattice.periodic or not solver.self_gravity:
        return sheet
    narrowness, lost = _measured(_troubles_of_bodies, sheet, solver.rounded(solver), abs(end - sheet.time))
    if not is_concrete(narrowness):
        return _spoiled_if(narrowness * _LEAST_VOXELS > 1, sheet) if solver.strict else sheet
    if solver.strict and lost > LIMITS["outside"]:
        raise InputError("a body lies outside the gravity grid at the start; move the grid, or leave it to the default")
    if narrowness * _LEAST_VOXELS > 1:
        message = (
            f"a body is only {1 / narrowness:.2g} voxels wide at the start, so the grid does not resolve its own "
            "gravity; leave the grid to the default, or give a finer one, or turn self_gravity off"
        )
        if solver.strict:
            raise InputError(message)
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return sheet


def _troubles_of_bodies(sheet: Sheet, solver: Solver, duration: Scalar) -> tuple[Scalar, Scalar]:
    """Return a voxel over the width of the narrowest body that matters, and the pull that is lost beyond the grid."""
    grid, bodies = solver.grid_over(sheet), bodies_of(sheet)
    assert grid is not None
    outer = _stiffness(sheet, with_values(solver, self_gravity=False, zoom=None)) / solver.gravitational_constant
    sides = bodies.high - bodies.low
    own = bodies.mass / sides.max(1) ** sheet.dim
    matters = own > _NEGLIGIBLE * jnp.maximum(outer, 1 / (solver.gravitational_constant * duration**2))
    voxel = along_last_axis(grid.spacing, sides) / 2 ** (solver.zoom.levels if solver.zoom else 0)
    narrowness = jnp.where(matters, 1 / (sides / voxel).max(1), 0).max()
    return narrowness, lost_pull(centred_on(sheet, grid, solver.follow_centre), grid, outer)


def _spoiled_if(wrong: Any, sheet: Sheet) -> Sheet:
    """Traced input cannot be refused, so a time of NaN stops its run."""
    return sheet if is_concrete(wrong) else sheet.replace(time=jnp.where(wrong, jnp.nan, sheet.time))


def _require_one_way(now: Scalar, until: Any, may_go_back: bool) -> None:
    if not is_concrete(until):
        return
    times = np.asarray(until).ravel()
    if may_go_back:
        gaps = np.diff(np.append(float(now), times) if is_concrete(now) else times)
        if (gaps < 0).any() and (gaps > 0).any():
            raise InputError(f"the times must rise from the sheet's own, or fall from it, but are {until}; sort them")
    elif (np.diff(times) < 0).any():
        raise InputError(f"the times must rise, but are {until}; sort them, and give scale factors, not redshifts")
    elif is_concrete(now) and times[0] < float(now):
        raise InputError(
            f"the run cannot end at {times[0]:g}, before the sheet's time, {float(now):g}; only a run without a "
            "cosmology can go backward"
        )


def settled(state: State, solver: Solver, end: Number) -> tuple[State, Solver]:
    """Round both to the solver's precision, and give the state all that its steps to the `end` need.

    A second call changes nothing.
    """
    state, solver = solver.rounded((state, completed(solver, state)))
    sheet, rule, grid = state.sheet, solver.refinement, solver.grid_over(state.sheet)
    patches = solver.zoom.taking_over(sheet.patches, grid, sheet.u.dtype) if solver.zoom and grid else None
    sheet = as_seen_by(solver, sheet).replace(patches=patches)
    if sheet.universe is not None:
        sheet = sheet.replace(universe=with_values(sheet.universe, untouched=jnp.bool_(False)))
    limits = rule and (rule.threshold, rule.coarsen, rule.budget), solver.zoom and solver.zoom.contrast
    numbers = jax.tree.leaves((solver.time_step, solver.gravitational_constant, limits))
    if not is_concrete(numbers):
        # A traced option that is out of its range has become NaN, which must stop the run even where it is not used.
        sheet = _spoiled_if(jnp.isnan(sum(numbers)), sheet)
    state = state.replace(sheet=prunable(sheet, rule) if rule else sheet)
    if rule is not None and isinstance(rule.threshold, Automatic) and state.threshold is None:
        state = state.replace(threshold=_measured(_automatic_threshold, state.sheet, solver))
    if solver.parts.on_lattice and solver.cosmology is not None:
        state = paced(state, solver.cosmology, solver.time_step, jnp.asarray(end, solver.precision))
    if solver.observer is not None:
        shapes = with_closures(solver, state.sheet).observer.results  # type: ignore[union-attr]
        zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, solver.precision), shapes)
        if state.observed is not None and jax.tree.map(jnp.shape, state.observed) != jax.tree.map(jnp.shape, zeros):
            raise InputError("the state holds the sum of another observer; start anew with replace(observed=None)")
        state = state.replace(observed=zeros if state.observed is None else state.observed)
    return state, solver


def as_seen_by(solver: Solver, sheet: Sheet) -> Sheet:
    """Return the kind of sheet that the solver's scheme moves."""
    grid = solver.grid_over(sheet)
    if grid is not None:
        require_suitable(sheet, grid)
    if solver.parts.on_lattice:
        return as_hybrid(sheet)
    return sheet.as_mesh().replace(random_field=False, centred=solver.projection.centred)


def _with_stiffness_renewed(state: State, solver: Solver) -> State:
    """Keep a run that goes on with a new force from taking one giant step, by the limit of the forces that it had.

    A stiffness that is over half of the present one stays, so that stopping and going on changes no step.
    """
    if not (
        is_concrete(state.stiffness) and float(state.stiffness) == 0
    ):  # Otherwise, there has been no gravity so far.
        solver = with_values(solver, self_gravity=False, zoom=None)
    if not (solver.self_gravity or solver.external or solver.forces):
        return state
    now = _measured(_stiffness, state.sheet, solver)
    return state.replace(stiffness=state.stiffness + jnp.where(state.stiffness < now / 2, now, 0))


@eqx.filter_jit
def _measured(measure: Any, sheet: Sheet, solver: Solver, *more: Scalar) -> Any:
    """Evaluate `measure(sheet, solver, *more)` on the sheet's devices, with no derivative."""
    arrays, rest = eqx.partition((sheet, with_closures(solver, sheet), *more), eqx.is_array)
    return by_platform(on_each_device(measure))(*eqx.combine(jax.lax.stop_gradient(arrays), rest))


def _stiffness(sheet: Sheet, solver: Solver) -> Scalar:
    return total_force(sheet, terms_of(solver, sheet)).stiffness


def _automatic_threshold(sheet: Sheet, solver: Solver) -> Scalar:
    """Return half of a cell's side times the difference of velocity across a voxel, as the sheet first folds.

    It stands for the right side of equation 38. Each source of strain adds the square of its rate.
    """
    lattice, grid, mass = sheet.lattice, solver.grid_over(sheet) or sheet.lattice, total_mass(sheet)
    on_grid = sheet.replace(u=sheet.u - momentum(sheet)[None] / mass) if solver.follow_centre else sheet
    squared = mean_square_strain(sheet, sheet.u) + 2 * kinetic_energy(on_grid) / (mass * max(grid.box) ** 2)
    if solver.cosmology is not None:
        folding = sheet.time / (2 * jnp.sqrt(mean_square_strain(sheet, sheet.displacement)))
        squared += solver.cosmology.omega_m * jnp.maximum(sheet.time, jnp.minimum(folding, 1))
    elif solver.self_gravity:
        squared += 4 * math.pi * solver.gravitational_constant * mass / math.prod(lattice.box)
    squared += _stiffness(sheet, with_values(solver, self_gravity=False, zoom=None))
    area = (lattice.voxel_volume * grid.voxel_volume) ** (1 / sheet.dim)
    threshold = area / 2 * jnp.sqrt(jnp.where(squared > 0, squared, 1))
    # Only two digits are kept, so that it does not depend on the order of sums, nor therefore on the devices.
    unit = 10 ** jnp.ceil(1 - jnp.log10(threshold))
    return jnp.round(threshold * unit) / unit
