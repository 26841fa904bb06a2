"""A differentiable stretch of a run, in which the mesh only grows."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.dynamics.adjoint import Causes, Motion, pull_back, push_forward
from jcoldice.dynamics.checkpoints import Checkpoints
from jcoldice.dynamics.loop import Pause, Run, run_loop
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, Status
from jcoldice.loops.derivatives import call_with_derivatives
from jcoldice.loops.forms import by_platform


class Options(NamedTuple):
    """The arguments of `evolve` that are compiled in, and whether to return the schedule."""

    keep: bool
    max_steps: int
    checkpoints: int
    max_prunings: int
    throw: bool


def run_leg(
    state: State, solver: Solver, until: Scalar, replay: Schedule | None, options: Options, pause: Pause | None = None
) -> Run:
    keep, max_steps, slots, _, throw = options
    devices = state.sheet.devices
    members = partial(by_platform, in_turn=devices.size == 1)  # a CPU is faster with one member in its cache at a time

    @members
    def run(inputs: Any, for_derivative: bool) -> Run:
        causes, (state, replay) = inputs
        state = state.replace(sheet=causes.motion.onto(state.sheet))
        schedule = Schedule.blank(state.sheet, causes.solver, max_steps) if keep or for_derivative else None
        checkpoints = Checkpoints.blank(state.sheet, slots) if for_derivative and slots else None
        ended = run_loop(
            Run(state, replay or schedule, checkpoints), causes.solver, causes.until, max_steps, bool(replay), pause
        )
        if replay is None or replay.lineage is None:
            return ended
        suits = (replay.lineage.counts[0] == jnp.stack([state.sheet.node_count, state.sheet.simplex_count])).all()
        return ended._replace(
            state=ended.state.replace(
                status=jnp.where(devices.any(~suits), Status.WRONG_SCHEDULE.value, ended.state.status)
            )
        )

    def results(run: Run) -> tuple[Motion, Run]:
        return Motion.of(run.state.sheet), Run(run.state, run.schedule if keep else None, None, run.paused)

    @by_platform
    def forward(inputs: Any, run: Run, tangents: Any) -> Any:
        rest = jax.tree.map(jnp.zeros_like, eqx.filter(results(run)[1], eqx.is_inexact_array))
        return push_forward(inputs[0], inputs[1][0].sheet, run, tangents[0]), rest

    backward = members(pull_back)
    motion, ended = call_with_derivatives(
        lambda inputs: results(run(inputs, False)),
        forward,
        lambda inputs, run, cotangents, varied: backward(inputs[0], run, cotangents[0], varied[0], throw),
        (Causes(Motion.of(state.sheet), solver, until), jax.lax.stop_gradient((state, replay))),
        recorded=lambda inputs: (results(ended := run(inputs, True)), ended),
        effects=devices.effects,
    )
    ended = jax.lax.stop_gradient(ended)
    return ended._replace(state=ended.state.replace(sheet=motion.onto(ended.state.sheet)))
