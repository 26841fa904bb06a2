"""The derivatives of a whole run, with its steps, splits and patches held fixed.

Forward mode differentiates a replay. Reverse mode runs backward: a step can be undone and refinement only appends, so
nothing is stored for a step but its time and a count. A name such as `of_u` is the cotangent of u.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.dynamics.chaos import CHAOTIC, noisy_cotangent, noisy_tangent
from jcoldice.dynamics.checkpoints import drift_between
from jcoldice.dynamics.loop import Options, Segment, row_of, run_segments
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.state import State
from jcoldice.dynamics.step import Dynamics
from jcoldice.dynamics.step_back import Motion, StepBack
from jcoldice.loops.derivatives import call_with_derivatives, only_varied, varying
from jcoldice.loops.forms import by_platform, on_accelerator
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.refine.pruning import prune
from jcoldice.refine.replay import Cotangent, undo_passes
from jcoldice.status import Status

#: The way back may miss the way forward by so many lattice cells.
LARGEST_DRIFT = {"float64": 1e-6, "float32": 1e-2}
_LOST = "the run could not be retraced backward, as in a chaotic system; give evolve more `checkpoints`"
_FORGOT = "an accelerator does not repeat a run exactly, so a derivative must keep every pruning; raise `max_prunings`"


class Inputs(NamedTuple):
    """The arguments of a run. It is differentiated with respect to all but the last two."""

    motion: Motion
    observed: PyTree
    dynamics: Dynamics
    until: Any
    state: State
    replay: Schedule | None

    def run(self, options: Options, again: tuple[Segment, Count] | None = None) -> tuple[State, Segment, Count]:
        state = self.state.replace(sheet=self.motion.onto(self.state.sheet), observed=self.observed)
        return run_segments(state, self.dynamics, self.until, self.replay, options, again)


@on_each_device
def differentiable_run(
    state: State, dynamics: Dynamics, until: Scalar, replay: Schedule | None, options: Options
) -> tuple[State, Schedule | None]:
    """Run to `until`, and return the last state and any schedule. Derivatives leave by its `sheet` and `observed`."""
    # A CPU takes the members of a vmap in turn, since it is faster with one of them in its cache at a time.
    members = partial(by_platform, in_turn=state.sheet.devices.size == 1)
    run, pull_back = members(Inputs.run), members(_pull_back)

    def outputs(run: tuple[State, Segment, Count]) -> tuple[tuple, tuple]:
        return (Motion.of(run[0].sheet), run[0].observed), (run[0], run[1].schedule if options.recording else None)

    @by_platform
    def push_forward(inputs: Inputs, record: tuple[State, Segment, Count], tangents: Inputs) -> tuple:
        whole = _needs_no_repeat(inputs, options)
        inputs = inputs._replace(replay=record[1].schedule if whole else None)
        replayed = options._replace(recording=False, replay_each=not whole)
        tangents = tangents._replace(replay=None)
        function, moving = varying(lambda inputs: outputs(inputs.run(replayed))[0], inputs, tangents)
        pushed, failed = jax.jvp(function, (moving,), (tangents,))[1], record[0].status != Status.OK.value
        cosmology: Any = inputs.dynamics.integrator.cosmology
        if inputs.dynamics.integrator.winds:
            noisy = noisy_tangent(inputs.state.sheet, record[0].sheet, cosmology, tangents.motion, pushed[0])
            pushed = eqx.error_if(pushed, noisy & ~failed, CHAOTIC) if options.throw else pushed
            failed |= noisy
        pushed = _spoiled(pushed, failed | _forgot(inputs, record, options))
        return pushed, jax.tree.map(jnp.zeros_like, eqx.filter(outputs(record)[1], eqx.is_inexact_array))

    reversible = options._replace(reversible=True)
    (motion, observed), rest = call_with_derivatives(
        lambda inputs: outputs(run(inputs, options)),
        push_forward,
        lambda inputs, record, cotangents, varied: pull_back(inputs, record, *cotangents[0], varied, reversible),
        Inputs(Motion.of(state.sheet), state.observed, dynamics, until, *jax.lax.stop_gradient((state, replay))),
        recorded=lambda inputs: (outputs(record := run(inputs, reversible)), record),
        effects=state.sheet.devices.effects,
        twice=state.sheet.is_smooth and state.sheet.patches is None,
    )
    state, schedule = jax.lax.stop_gradient(rest)
    return state.replace(sheet=motion.onto(state.sheet), observed=observed), schedule


class _WayBack(NamedTuple):
    """The sheet on its way back, the cotangents so far, and the largest miss of the way forward."""

    sheet: Sheet
    of_motion: Motion
    of_constants: PyTree  # The constants are the segment's start, the dynamics and the end time.
    drift: Scalar


def _pull_back(
    inputs: Inputs, record: tuple, of_motion: Motion, of_observed: PyTree, varied: Inputs, options: Options
) -> Inputs:
    """Go back through the segments, the last one first."""
    (ended, kept, count), wanted = record, (varied.motion.time, varied.dynamics, varied.until)
    back_through = partial(_segment_back, inputs, wanted, inputs.dynamics.observer and of_observed)
    of_motion = of_motion._replace(weights=None if varied.motion.weights is None else of_motion.weights)
    nothing = jax.tree.map(jnp.zeros_like, (wanted, ended.sheet.time))
    way = _WayBack(ended.sheet.replace(reference=None), of_motion, *nothing)

    def through_ring(loop: tuple[Count, Segment, _WayBack]) -> tuple[Count, Segment, _WayBack]:
        (count, ring, way), slots = loop, len(kept.start)
        latest = jnp.minimum(count, slots)
        way = jax.lax.fori_loop(
            jnp.int32(0), latest, lambda i, w: back_through(row_of(ring, (count - 1 - i) % slots), w), way
        )
        # The ring has lost the earlier segments of a long run, so the run is made again as far as the last of those.
        return (
            count - latest,
            ring if _needs_no_repeat(inputs, options) else inputs.run(options, (ring, count - latest))[1],
            way,
        )

    if options.prunes(inputs.dynamics):
        way = jax.lax.while_loop(lambda loop: loop[0] > 0, through_ring, (count, kept, way))[2]
    else:
        way = back_through(kept, way)
    drift = jnp.maximum(way.drift, drift_between(way.sheet, inputs.motion.displacement))
    drifted, ok = way.sheet.devices.any(~(drift < LARGEST_DRIFT[drift.dtype.name])), ended.status == Status.OK.value
    _, of_dynamics, of_until = way.of_constants
    pulled = varied._replace(motion=way.of_motion, observed=of_observed, dynamics=of_dynamics, until=of_until)
    pulled = only_varied(pulled, varied)
    causes = {_FORGOT: _forgot(inputs, record, options), _LOST: drifted}
    if inputs.dynamics.integrator.winds:
        causes = {CHAOTIC: noisy_cotangent(inputs.state.sheet, ended.sheet, of_motion, way.of_motion)} | causes
    found = jnp.stack(list(causes.values()))
    if options.throw:
        pulled = eqx.branched_error_if(pulled, found.any() & ok, jnp.argmax(found), list(causes))
    return _spoiled(pulled, found.any() | ~ok)


def _needs_no_repeat(inputs: Inputs, options: Options) -> bool:
    """Say whether a derivative must do with the recorded schedule. Only a CPU is sure to repeat a free run exactly."""
    return options.recording or inputs.replay is not None or not options.prunes(inputs.dynamics) or on_accelerator()


def _forgot(inputs: Inputs, record: tuple, options: Options) -> Flag:
    """Say whether the run had more segments than were kept, and cannot make them again."""
    _, kept, count = record
    return (count > kept.start.size) & _needs_no_repeat(inputs, options)


def _segment_back(inputs: Inputs, wanted: PyTree, of_observed: PyTree, segment: Segment, way: _WayBack) -> _WayBack:
    """Undo the pruning that ended a segment, and then its steps."""
    schedule, last, rule = segment.schedule, segment.last, inputs.dynamics.refinement
    assert schedule is not None
    if last is not None and rule is not None:

        def after_pruning(motion: Motion) -> Motion:
            sheet = prune(motion.onto(last), rule, segment.paused, schedule.pruning)[0]
            return only_varied(Motion.of(sheet), way.of_motion)

        after, pull = jax.vjp(*varying(after_pruning, Motion.of(last), way.of_motion))
        drift = jnp.maximum(way.drift, drift_between(way.sheet, after.displacement))
        way = _WayBack(last, pull(way.of_motion)[0], way.of_constants, drift)

    def unrefined(way: _WayBack, step: Count | int) -> _WayBack:
        passes = schedule.passes_after(step), schedule.passes_after(step - 1)
        sheet, cotangent = undo_passes(way.sheet, Cotangent(*way.of_motion[:3]), schedule.lineage, *passes)
        return way._replace(sheet=sheet, of_motion=Motion(*cotangent, way.of_motion.time))

    def retreat(index: Count, way: _WayBack) -> _WayBack:
        step, (sheet, _, _, drift) = most - index, way
        if segment.checkpoints is not None:
            sheet, drift = segment.checkpoints.correct(sheet, step, drift)
        way = unrefined(way._replace(sheet=sheet, drift=drift), step)
        constants = segment.start, inputs.dynamics, inputs.until
        first_u = inputs.motion.u if inputs.dynamics.integrator.winds else None
        return _WayBack(*StepBack(schedule, step, constants, wanted, first_u)(*way[:3], of_observed), way.drift)

    most = unvmap_max(schedule.steps)
    way = unrefined(jax.lax.fori_loop(jnp.int32(0), most, retreat, way), 0)
    of_start, *rest = way.of_constants
    if of_start is None:
        return way
    of_motion = way.of_motion._replace(time=way.of_motion.time + of_start)
    return way._replace(of_motion=of_motion, of_constants=(jnp.zeros_like(of_start), *rest))


def _spoiled(derivatives: PyTree, failed: Any) -> PyTree:
    """A derivative has no status of its own to say that it is wrong, so it says so with NaN."""
    return jax.tree.map(lambda derivative: jnp.where(failed, jnp.nan, derivative), derivatives)
