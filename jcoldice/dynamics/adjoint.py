"""Derivatives of a whole run, with its steps, splits and patches held fixed.

Forward mode replays the run. Reverse mode runs it backward: the step is reversible and
refinement only appends, so nothing is stored per step but its time and a count.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, PyTree

from jcoldice.aliases import Count, Scalar, Vectors
from jcoldice.dynamics.checkpoints import drift_between
from jcoldice.dynamics.forces import forces_on, prepare_gravity
from jcoldice.dynamics.integrators import Coefficients, coefficients
from jcoldice.dynamics.loop import Run
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Status
from jcoldice.dynamics.step import step, step_back
from jcoldice.loops.derivatives import only_varied, varying
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.replay import Cotangent, undo_passes

#: How far, in lattice cells, the way back may miss the way forward.
LARGEST_DRIFT = {"float64": 1e-6, "float32": 1e-2}


class Motion(NamedTuple):
    """The fields of a sheet that have derivatives."""

    displacement: Vectors
    u: Vectors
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
    schedule, green = run.schedule, prepare_gravity(first, causes.solver)
    assert schedule is not None

    def replay(causes: Causes) -> Motion:
        def advance(steps: Count, sheet: Sheet) -> Sheet:
            end = schedule.time_after(steps + 1, causes.motion.time, causes.until)
            moved = step(
                schedule.with_patches(sheet, steps + 1), solver, green, coefficients(solver, sheet.time, end)
            ).sheet
            return schedule.redo(moved, steps, steps + 1)

        solver = causes.solver.replaying()
        sheet = schedule.redo(causes.motion.onto(first).replace(reference=None), -1, 0)
        return Motion.of(jax.lax.fori_loop(jnp.int32(0), unvmap_max(schedule.steps), advance, sheet))

    function, moving = varying(replay, causes, tangents)
    return _spoiled(jax.jvp(function, (moving,), (tangents,))[1], run.state.status != Status.OK.value)


def pull_back(causes: Causes, run: Run, cotangent: Motion, varied: Causes, throw: bool) -> Causes:
    schedule, green = run.schedule, prepare_gravity(run.state.sheet, causes.solver)
    assert schedule is not None
    # The start time, the solver and the end time act in every step; the rest, through the sheet.
    constants = causes.motion.time, causes.solver, causes.until
    wanted = varied.motion.time, varied.solver, varied.until

    def one_back(sheet: Sheet, bar: Cotangent, steps: Count) -> tuple[Sheet, Cotangent, PyTree]:
        def timing(constants: PyTree) -> Coefficients:
            start, solver, until = constants
            return coefficients(solver, *(schedule.time_after(n, start, until) for n in (steps - 1, steps)))

        def forces_at(sheet: Sheet) -> tuple[Vectors, Callable]:
            def acceleration(inputs: PyTree) -> Vectors:
                displacement, time, weights, solver = inputs
                moved = sheet.replace(displacement=displacement, time=time, weights=weights)
                return forces_on(schedule.with_patches(moved, steps), solver.replaying(), green).acceleration

            place = sheet.displacement, sheet.time
            return jax.vjp(
                *varying(acceleration, (*place, sheet.weights, causes.solver), (*place, bar.weights, varied.solver))
            )

        by, pull_timing = jax.vjp(*varying(timing, constants, wanted))
        sheet, earlier, by_bar, solver_bar = step_back(sheet, bar, forces_at, by)
        ((start_bar, by_timing, until_bar),) = pull_timing(by_bar)
        return sheet, earlier, (start_bar, _sum(solver_bar, by_timing), until_bar)

    def unrefine(sheet: Sheet, bar: Cotangent, steps: Count | int) -> tuple[Sheet, Cotangent]:
        return undo_passes(sheet, bar, schedule.lineage, schedule.passes_after(steps), schedule.passes_after(steps - 1))

    def retreat(index: Count, loop: tuple) -> tuple:
        sheet, bar, totals, drift = loop
        if run.checkpoints is not None:
            sheet, drift = run.checkpoints.correct(sheet, most - index, drift)
        sheet, bar, gained = one_back(*unrefine(sheet, bar, most - index), most - index)
        return sheet, bar, _sum(totals, gained), drift

    most, last = unvmap_max(schedule.steps), run.state.sheet.replace(reference=None)
    bar = Cotangent(cotangent.displacement, cotangent.u, None if varied.motion.weights is None else cotangent.weights)
    loop = last, bar, jax.tree.map(jnp.zeros_like, wanted), jnp.zeros_like(last.time)
    sheet, bar, (start_bar, solver_bar, until_bar), drift = jax.lax.fori_loop(jnp.int32(0), most, retreat, loop)
    sheet, bar = unrefine(sheet, bar, 0)
    drift = jnp.maximum(drift, drift_between(sheet, causes.motion.displacement))
    drifted = sheet.devices.any(~(drift < LARGEST_DRIFT[causes.solver.precision]))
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


def _sum(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def _spoiled(derivatives: PyTree, failed: Array) -> PyTree:
    """A derivative has no status of its own to say that it is wrong, so it says so with NaN."""
    return jax.tree.map(lambda d: jnp.where(failed, jnp.nan, d), derivatives)
