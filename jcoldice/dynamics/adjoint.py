"""Derivatives of a whole run, with its steps and splits held fixed.

Forward mode replays the run. Reverse mode runs it backward: the leapfrog is reversible and
refinement only appends, so nothing is stored per step but its time and a count.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, PyTree

from jcoldice.cosmology import Scalar
from jcoldice.dynamics.checkpoints import drift_between
from jcoldice.dynamics.clock import step_length
from jcoldice.dynamics.forces import forces_on, prepare_gravity
from jcoldice.dynamics.loop import Run
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Status
from jcoldice.dynamics.step import move
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.derivatives import only_varied, varying
from jcoldice.refine.lineage import Count
from jcoldice.refine.replay import Cotangent, undo_passes

#: How far, in lattice cells, the way back may miss the way forward.
LARGEST_DRIFT = {"float64": 1e-6, "float32": 1e-2}


class Motion(NamedTuple):
    """The fields of a sheet that have derivatives."""

    displacement: Float[Array, "nodes dim"]
    u: Float[Array, "nodes dim"]
    weights: Float[Array, "simplices weights"]
    time: Scalar

    @classmethod
    def of(cls, sheet: Sheet) -> "Motion":
        return cls(sheet.displacement, sheet.u, sheet.weights, sheet.time)

    def onto(self, sheet: Sheet) -> Sheet:
        return sheet.replace(**self._asdict())


class Causes(NamedTuple):
    """All that a run is differentiated with respect to."""

    motion: Motion
    solver: Solver
    until: Scalar


def push_forward(causes: Causes, first: Sheet, run: Run, tangents: Causes) -> Motion:
    schedule, green = _schedule_of(run), prepare_gravity(first, causes.solver)

    def replay(causes: Causes) -> Motion:
        def advance(steps: Count, sheet: Sheet) -> Sheet:
            end = schedule.time_after(steps + 1, causes.motion.time, causes.until)
            return schedule.redo(move(sheet, causes.solver, green, end), steps, steps + 1)

        sheet = schedule.redo(causes.motion.onto(first).replace(reference=None), -1, 0)
        return Motion.of(jax.lax.fori_loop(jnp.int32(0), unvmap_max(schedule.steps), advance, sheet))

    function, moving = varying(replay, causes, tangents)
    return _spoiled(jax.jvp(function, (moving,), (tangents,))[1], run.state.status != Status.OK.value)


def pull_back(causes: Causes, run: Run, cotangent: Motion, varied: Causes, throw: bool) -> Causes:
    schedule, green = _schedule_of(run), prepare_gravity(run.state.sheet, causes.solver)
    # The start time, the solver and the end time act in every step; the rest, through the sheet.
    constants = causes.motion.time, causes.solver, causes.until
    wanted = varied.motion.time, varied.solver, varied.until

    def step_back(sheet: Sheet, bar: Cotangent, steps: Count) -> tuple[Sheet, Cotangent, PyTree]:
        def timing(constants: PyTree) -> tuple[Scalar, Scalar]:
            start, solver, until = constants
            return step_length(solver.cosmology, *(schedule.time_after(n, start, until) for n in (steps - 1, steps)))

        def acceleration(inputs: PyTree) -> Array:
            displacement, time, weights, solver = inputs
            return forces_on(
                sheet.replace(displacement=displacement, time=time, weights=weights), solver, green
            ).acceleration

        (dt, midway), pull_timing = jax.vjp(*varying(timing, constants, wanted))
        middle = sheet.displacement - dt / 2 * sheet.u
        inputs = middle, midway, sheet.weights, causes.solver
        kick, pull_kick = jax.vjp(*varying(acceleration, inputs, (middle, midway, bar.weights, varied.solver)))
        u = sheet.u - dt * kick
        u_bar = bar.u + dt / 2 * bar.displacement
        ((by_position, midway_bar, weights_bar, solver_bar),) = pull_kick(dt * u_bar)
        x_bar = bar.displacement + by_position
        dt_bar = jnp.sum(bar.displacement * sheet.u / 2 + u_bar * kick + x_bar * u / 2)
        ((start_bar, by_timing, until_bar),) = pull_timing((dt_bar, midway_bar))
        return (
            sheet.replace(displacement=middle - dt / 2 * u, u=u),
            Cotangent(x_bar, u_bar + dt / 2 * x_bar, _sum(bar.weights, weights_bar)),
            (start_bar, _sum(solver_bar, by_timing), until_bar),
        )

    def unrefine(sheet: Sheet, bar: Cotangent, steps: Count | int) -> tuple[Sheet, Cotangent]:
        return undo_passes(sheet, bar, schedule.lineage, schedule.passes_after(steps), schedule.passes_after(steps - 1))

    def retreat(index: Count, loop: tuple) -> tuple:
        sheet, bar, totals, drift = loop
        if run.checkpoints is not None:
            sheet, drift = run.checkpoints.correct(sheet, most - index, drift)
        sheet, bar, gained = step_back(*unrefine(sheet, bar, most - index), most - index)
        return sheet, bar, _sum(totals, gained), drift

    most, last = unvmap_max(schedule.steps), run.state.sheet
    bar = Cotangent(cotangent.displacement, cotangent.u, None if varied.motion.weights is None else cotangent.weights)
    loop = last, bar, jax.tree.map(jnp.zeros_like, wanted), jnp.zeros_like(last.time)
    sheet, bar, (start_bar, solver_bar, until_bar), drift = jax.lax.fori_loop(jnp.int32(0), most, retreat, loop)
    sheet, bar = unrefine(sheet, bar, 0)
    drift = jnp.maximum(drift, drift_between(sheet, causes.motion.displacement))
    drifted = sheet.team.any(~(drift < LARGEST_DRIFT[causes.solver.precision]))
    if until_bar is not None:
        until_bar += jnp.where(schedule.early, 0, cotangent.time)
    if start_bar is not None:
        start_bar += jnp.where(schedule.early & (schedule.steps == 0), cotangent.time, 0)
    pulled = Causes(Motion(*bar, start_bar), solver_bar, until_bar)  # type: ignore[arg-type]
    pulled = only_varied(pulled, varied)
    if throw:
        message = "the run could not be retraced backward, as in a chaotic system; give evolve more `checkpoints`"
        pulled = eqx.error_if(pulled, drifted & (run.state.status == Status.OK.value), message)
    return _spoiled(pulled, drifted | (run.state.status != Status.OK.value))


def _schedule_of(run: Run) -> Schedule:
    assert run.schedule is not None
    return run.schedule


def _sum(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def _spoiled(derivatives: PyTree, failed: Array) -> PyTree:
    """A derivative has no status of its own to say that it is wrong, so it says so with NaN."""
    return jax.tree.map(lambda d: jnp.where(failed, jnp.nan, d), derivatives)
