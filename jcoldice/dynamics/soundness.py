"""The signs that a run cannot be trusted. Each step notes them, and `simulate` and `evolve` warn of them alike."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max

from jcoldice.aliases import Count, Scalar
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.errors import AccuracyWarning, RunError
from jcoldice.forces.patches.options import SHORTAGE
from jcoldice.forces.terms import Force
from jcoldice.loops.blocks import only_if
from jcoldice.mesh_arrays.bodies import centred_on, lost_pull
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import mean_square_edge, total_mass
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet, on_each_device
from jcoldice.refine.options import Automatic
from jcoldice.status import EXPLANATIONS, Status, explained

#: A run warns once a sign has passed its limit.
LIMITS = {
    "growth": 1.999,  # The simplices after the first step, over those at the start.
    "rounding": 0.01,  # The rounding of a position in float32, over the spacing of the nodes.
    "outside": 0.1,  # The share of its pull that a body has lost, as its mass has left a free grid.
    "energy": 0.1,  # The energy error of section F.4.
    "patches": 0.5,  # One if a peak has gone without a patch.
}


class Watch(Replaceable):
    """The largest value so far of each sign that this run can show, and what is needed to find them."""

    signs: dict[str, Scalar]
    mass: Scalar
    simplices: Scalar
    threshold: Scalar
    gravitational_constant: Scalar
    grid: Grid | None = eqx.field(static=True)
    follows: bool | str | None = eqx.field(static=True)
    strict: bool = eqx.field(static=True)
    time_name: str = eqx.field(static=True)

    def noting(self, **signs: Scalar) -> "Watch":
        found = {name: jnp.fmax(self.signs[name], sign.astype(self.mass.dtype)) for name, sign in signs.items()}
        return self.replace(signs=self.signs | jax.lax.stop_gradient(found))


def watched(state: State, solver: Solver, warns: bool = True) -> State:
    """Give a settled state a watch that has seen nothing yet. Unless it `warns`, it sees only what stops a run."""
    sheet, rule, grid = state.sheet, solver.refinement, solver.grid_over(state.sheet)
    free, zero = not sheet.lattice.periodic, jnp.zeros((), solver.precision)
    pulls, by_number = free and solver.self_gravity, rule and not isinstance(rule.threshold, Automatic)
    possible = {
        "growth": rule and by_number and not rule.criterion,
        "rounding": free and solver.precision == "float32",
        "outside": pulls,
        # A user's own force may do work, and so do the hybrid scheme's weights, however short its steps are.
        "energy": not solver.forces and not solver.parts.on_lattice,
    }
    if not warns:
        possible = {"outside": pulls and solver.strict}
        if not possible["outside"]:
            return state
    threshold = rule.threshold if rule and by_number else zero
    simplices = jnp.where(state.steps == 0, _rows(sheet), jnp.inf)
    numbers = jax.lax.stop_gradient((total_mass(sheet), simplices, threshold, solver.gravitational_constant))
    signs = {name: zero for name, shown in possible.items() if shown}
    time_name = "t" if solver.cosmology is None else "a"
    return state.replace(watch=Watch(signs, *numbers, grid, solver.follow_centre, solver.strict, time_name))


@eqx.filter_jit
@on_each_device
def _rows(sheet: Sheet) -> Scalar:
    return sheet.devices.sum(sheet.simplex_count.astype(sheet.u.dtype))


def after_move(state: State, force: Force) -> State:
    """Note the signs of a step, and stop a strict run in which a body has left the grid."""
    watch = state.watch
    if watch is None:
        return state
    sheet, energy = jax.lax.stop_gradient((state.sheet, state.energy))
    eps, signs = np.finfo(sheet.u.dtype).eps, {}
    if "energy" in watch.signs:
        # The energies of a uniform sheet at rest are rounding errors, whose ratio means nothing.
        squared = (abs(energy.kinetic) + abs(energy.potential)) / watch.mass * state.dt**2
        signs["energy"] = jnp.where(jnp.sqrt(squared) > 1e3 * eps * max(sheet.lattice.box), abs(energy.error), 0)
    if "outside" in watch.signs:
        tide = jax.lax.stop_gradient(force.tide) / watch.gravitational_constant
        signs["outside"] = only_if(state.mass_outside > 0, partial(_lost_pull, watch.grid, watch.follows), sheet, tide)
        if watch.strict:
            stops = (signs.pop("outside") > LIMITS["outside"]) & (state.status == Status.OK.value)
            state = state.replace(status=jnp.where(stops, Status.OFF_THE_GRID.value, state.status))
    if "rounding" in watch.signs:
        largest = jnp.where(sheet.node_mask[:, None], jnp.maximum(abs(sheet.q), abs(sheet.displacement)), 0).max()
        spacing = jnp.sqrt(mean_square_edge(sheet)) / 2
        signs["rounding"] = eps * sheet.devices.max(largest) / spacing
    return state.replace(watch=watch.noting(**signs))


def _lost_pull(grid: Any, follows: bool | str | None, sheet: Sheet, tide: Scalar) -> Scalar:
    return lost_pull(centred_on(sheet, grid, follows), grid, tide)


def after_refining(state: State, needed: Count) -> State:
    """Note by how much the first step has enlarged the mesh, or would have if there were room."""
    watch = state.watch
    if watch is None or "growth" not in watch.signs:
        return state
    rows = jnp.maximum(_rows(state.sheet), needed.astype(watch.mass.dtype))
    return state.replace(watch=watch.noting(growth=jnp.where(state.steps <= 1, rows / watch.simplices, 0)))


def findings(state: State) -> dict[str, Any]:
    """Return the signs of a state, and the numbers that their warnings name."""
    found: dict[str, Any] = {"time": state.sheet.time}
    watch = state.watch
    if watch is not None:
        found |= watch.signs | {"simplices": watch.simplices, "threshold": watch.threshold}
    patches = state.sheet.patches
    if patches is not None:
        found["patches"] = patches.short
    return found


def warn_of(found: dict[str, Any], time_name: str, known: set[str], better_threshold: float | None = None) -> None:
    """Warn of each sign that has passed its limit, unless it is `known`. It is then."""
    found = {name: float(value) for name, value in jax.device_get(found).items()}
    for name, message in _messages(found, f"by {time_name} = {found['time']:.6g}", better_threshold):
        if name not in known:
            known.add(name)
            warnings.warn(message, AccuracyWarning, stacklevel=6)


def warning_later(state: State, time_name: str) -> State:
    """Warn when the traced program runs, and raise for want of capacity, since that message has a number in it.

    The status then depends on this, so that it is not compiled away.
    """
    found = findings(state) | {
        "needed": jnp.where(state.status == Status.OUT_OF_CAPACITY.value, state.needed_capacity, 0)
    }
    found = {name: unvmap_max(jax.lax.stop_gradient(value)) for name, value in found.items()}
    passed = [found[name] > limit for name, limit in (LIMITS | {"needed": 0}).items() if name in found]

    def warn(found: dict[str, Any]) -> np.int32:
        warn_of(found, time_name, set())
        needed = int(found["needed"])
        if needed:
            raise RunError(explained(Status.OUT_OF_CAPACITY, needed))
        return np.int32(0)

    zero = jnp.int32(0)
    warned = jax.lax.cond(jnp.stack(passed).any(), lambda: jax.pure_callback(warn, zero, found), lambda: zero)
    return state.replace(status=state.status + warned)


def _messages(found: dict[str, float], when: str, better_threshold: float | None) -> Iterator[tuple[str, str]]:
    for name in (name for name, limit in LIMITS.items() if found.get(name, 0) > limit):
        sign = found[name]
        match name:
            case "growth":
                number = f"threshold = {better_threshold:.0e}, or " if better_threshold else ""
                message = (
                    f"the threshold {found['threshold']:g} is too tight for this lattice: the first step makes at "
                    f"least {sign:.3g} times as many simplices. A threshold has the units of length times speed. Try "
                    f'{number}threshold = "auto", which suits any units, or more cells'
                )
            case "rounding":
                message = (
                    f"{when} the nodes are only {1 / sign:.2g} roundings of float32 apart, so the sheet loses its "
                    'structure; use precision = "float64", or coordinates in which both q and x are nearer zero'
                )
            case "outside":
                message = f"{when}, {EXPLANATIONS[Status.OFF_THE_GRID]}"
            case "energy":
                message = (
                    f"the energy error has grown to {sign:.2g} {when}, so the result cannot be trusted; use shorter "
                    "steps, more cells or a tighter threshold, and a finer grid"
                )
            case _:
                message = f"{when}, {SHORTAGE}"
        yield name, message
