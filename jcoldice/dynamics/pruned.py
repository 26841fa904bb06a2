"""A run that coarsens or releases: legs in which the mesh only grows, with a pruning after each.

A pruning forgets nodes, so the way back cannot undo it. With its choices fixed it is a plain map,
which JAX differentiates, and a gradient keeps the sheet at each.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.aliases import Flag, Scalar
from jcoldice.dynamics.leg import Options, run_leg
from jcoldice.dynamics.loop import Run
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, Status
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.devices import Each
from jcoldice.refine.coarsening import ANCESTRY_WORDS
from jcoldice.refine.pruning import Pruning, prune


def prunable(state: State, solver: Solver) -> State:
    """With the arrays that this solver's pruning needs."""
    sheet, rule = state.sheet, solver.refinement
    if rule is None:
        return state
    wanted = rule.coarsen is not None and sheet.ancestry is None, rule.release and sheet.particle_count is None
    return state.replace(sheet=sheet.replace(**_blank_arrays(sheet, *wanted).value)) if any(wanted) else state


@eqx.filter_jit
@on_each_device
def _blank_arrays(sheet: Sheet, ancestry: bool, particles: bool) -> Each:
    arrays = {"ancestry": jnp.zeros((sheet.capacity, ANCESTRY_WORDS), jnp.uint32)} if ancestry else {}
    return Each(arrays | ({"particle_count": jnp.int32(0)} if particles else {}))


def pruning_is_due(state: State, solver: Solver, stepped: Flag) -> Flag:
    sheet, rule, due = state.sheet, solver.refinement, jnp.bool_(False)
    if rule is None:
        return due
    if rule.coarsen is not None:
        due |= stepped & (state.steps % rule.coarsen_every == 0)
    if rule.budget is not None and sheet.particle_count is not None:
        due |= sheet.devices.sum((sheet.simplex_count - sheet.particle_count).astype(sheet.q.dtype)) > rule.budget
    if rule.release and rule.max_level is not None:
        due |= sheet.devices.any(sheet.level.max() > rule.max_level)
    return due


@on_each_device
def pruned(state: State, solver: Solver, due: Flag, replay: Pruning | None) -> tuple[State, Pruning]:
    assert solver.refinement is not None
    sheet, needed, choices = prune(state.sheet, solver.refinement, due, replay)
    cramped = due & (needed > sheet.capacity)
    return state.replace(
        sheet=sheet,
        status=jnp.where(cramped, Status.OUT_OF_CAPACITY.value, state.status),
        needed_capacity=jnp.where(due, needed, state.needed_capacity),
    ), choices


def run_pruned(state: State, solver: Solver, until: Scalar, replay: Schedule | None, options: Options) -> Run:
    """A plain run has as many legs as it needs. One that is recorded or differentiated has a fixed number."""
    if options.keep or replay is not None:
        ended, schedule = _fixed_legs(state, solver, until, replay, options)
    else:
        ended, schedule = _free_legs(state, solver, until, options), None
    status = jnp.where(ended.sheet.time != until, Status.TOO_MANY_PRUNINGS.value, Status.OK.value)
    status = jnp.where(ended.steps - state.steps > options.max_steps, Status.TOO_MANY_STEPS.value, status)
    status = jnp.where(ended.status == Status.OK.value, status, ended.status).astype(jnp.int32)
    displacement, u = _spoiling((ended.sheet.displacement, ended.sheet.u), status != Status.OK.value)
    return Run(ended.replace(status=status, sheet=ended.sheet.replace(displacement=displacement, u=u)), schedule)


def _leg(state: State, solver: Solver, until: Scalar, replay: Schedule | None, options: Options) -> Run:
    run = run_leg(state, solver, until, replay, options, pruning_is_due)
    due = jnp.asarray(run.paused) if replay is None else run.state.status == Status.OK.value
    state, choices = pruned(run.state, solver, due, replay.pruning if replay else None)
    return Run(state, run.schedule and run.schedule.replace(pruning=choices), None, run.paused)


def _fixed_legs(
    state: State, solver: Solver, until: Scalar, replay: Schedule | None, options: Options
) -> tuple[State, Schedule | None]:
    def visit(state: State, replay: Schedule | None) -> tuple[State, Schedule | None]:
        return _leg(state, solver, until, replay, options)[:2]

    return jax.lax.scan(visit, state, replay, None if replay else options.max_prunings + 1)


@eqx.filter_custom_jvp
def _free_legs(state: State, solver: Solver, until: Scalar, options: Options) -> State:
    def visit(run: Run) -> Run:
        run = _leg(run.state, solver, until, None, options)
        within = run.state.steps - state.steps <= options.max_steps
        return run._replace(paused=run.paused & within & (run.state.status == Status.OK.value))

    return jax.lax.while_loop(lambda run: run.paused, visit, Run(state, None, None, jnp.bool_(True))).state


@_free_legs.def_jvp
def _(primals: tuple, tangents: tuple) -> Any:
    def run(state: State, solver: Solver, until: Scalar) -> State:
        return _fixed_legs(state, solver, until, None, primals[3])[0]

    ended, pushed = eqx.filter_jvp(run, primals[:3], tangents[:3])
    return ended, eqx.filter(pushed, eqx.is_inexact_array)


@jax.custom_jvp
def _spoiling(arrays: tuple[Array, Array], failed: Flag) -> tuple[Array, Array]:
    """The arrays, with derivatives of NaN if the run failed."""
    return arrays


@_spoiling.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    arrays, failed = primals
    return arrays, tuple(tangent * jnp.where(failed, jnp.nan, 1).astype(tangent.dtype) for tangent in tangents[0])
