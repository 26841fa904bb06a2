"""The traced loop over steps, which runs freely or along a schedule.

A pruning renumbers the mesh and forgets nodes, so it cannot be undone. The steps from one pruning to the next are a
segment, in which the mesh only grows. A run that is never pruned is one segment.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.dynamics.checkpoints import Checkpoints
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.state import State
from jcoldice.dynamics.step import Dynamics, adapt, move, pruned
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.status import Status


class Options(NamedTuple):
    """The choices that are compiled into a run. The first four are the arguments of `evolve`."""

    max_steps: int
    checkpoints: int
    max_prunings: int
    throw: bool
    recording: bool = False  # The run returns its whole schedule.
    reversible: bool = False  # The run keeps what a gradient's way back needs.
    replay_each: bool = False  # Each segment is recorded and then replayed, which forward mode can differentiate.
    stop: Callable[[State, Dynamics], Flag] | None = None  # The run is never pruned, and ends early if this holds.

    def prunes(self, dynamics: Dynamics) -> bool:
        return dynamics.refinement is not None and dynamics.refinement.prunes and self.stop is None


class Segment(NamedTuple):
    """What is kept of one segment. Its last sheet is kept only if a pruning may have changed that afterwards."""

    start: Scalar
    paused: Flag
    schedule: Schedule | None
    checkpoints: Checkpoints | None
    last: Sheet | None


def run_segments(
    state: State,
    dynamics: Dynamics,
    until: Scalar,
    replay: Schedule | None,
    options: Options,
    again: tuple[Segment, Count] | None = None,
) -> tuple[State, Segment, Count]:
    """Run to `until`. Return the last state, the segments that were kept, and how many there were in all.

    The segments of a pruned run are stacked in a ring, which holds the latest `max_prunings` + 1. To get earlier ones,
    give `again` that ring and the number of segments after which to stop.
    """
    if not options.prunes(dynamics):
        return *_run_segment(state, dynamics, until, replay, options, options.max_steps), jnp.int32(1)

    def visit(loop: tuple[State, Segment, Count, Flag]) -> tuple[State, Segment, Count, Flag]:
        before, ring, count, _ = loop
        given, steps_left = row_of(replay, count), options.max_steps - (before.steps - state.steps)
        if options.replay_each:
            fixed = jax.lax.stop_gradient((before, dynamics, until))
            given = _run_segment(*fixed, None, options._replace(recording=True), steps_left)[1].schedule
        after, segment = _run_segment(before, dynamics, until, given, options, steps_left)
        if options.reversible or options.recording:
            ring = jax.tree.map(lambda rows, row: rows.at[count % slots].set(row), ring, segment)
        unfinished = (after.sheet.time != until) | ~after.started
        return after, ring, count + 1, segment.paused & unfinished & (after.status == Status.OK.value)

    slots = options.max_prunings + 1 if replay is None else len(replay.steps)
    blank = _blank_segment(state.sheet, dynamics, row_of(replay, 0), options)
    ring = jax.tree.map(lambda row: jnp.broadcast_to(row, (slots, *row.shape)), blank)
    ring, most = again or (ring, slots if options.recording or replay is not None else 2**31 - 1)
    start = state, ring, jnp.int32(0), jnp.bool_(True)
    ended, ring, count, unfinished = jax.lax.while_loop(lambda loop: loop[3] & (loop[2] < most), visit, start)
    return ended.replace(status=jnp.where(unfinished, Status.TOO_MANY_PRUNINGS.value, ended.status)), ring, count


def row_of(stacked: PyTree, index: Count | int) -> PyTree:
    return jax.tree.map(lambda rows: rows[index], stacked)


def _blank_segment(sheet: Sheet, dynamics: Dynamics, replay: Schedule | None, options: Options) -> Segment:
    kept, prunes = options.recording or options.reversible, options.prunes(dynamics)
    schedule = replay or Schedule.blank(sheet, dynamics.refinement, options.max_steps, prunes) if kept else None
    checkpoints = Checkpoints.blank(sheet, options.checkpoints) if options.reversible and options.checkpoints else None
    last = sheet.replace(reference=None) if options.reversible and prunes else None
    return Segment(sheet.time, jnp.bool_(False), schedule, checkpoints, last)


def _run_segment(
    state: State, dynamics: Dynamics, until: Scalar, replay: Schedule | None, options: Options, most: Count | int
) -> tuple[State, Segment]:
    """Take steps until the end, a failure, a pruning or the `most` steps, whichever comes first.

    Under vmap all members may loop together. A member that has ended then takes steps of no length.
    """
    first = state
    start, _, schedule, checkpoints, last = _blank_segment(state.sheet, dynamics, replay, options)
    if replay is not None:
        sheet = replay.redo(state.sheet, -1, 0).replace(patches=replay.patches_of(0))
        state, schedule, most = state.replace(sheet=sheet), None, replay.steps

    def visit(loop: tuple) -> tuple:
        state, schedule, checkpoints, paused, _ = loop
        done, target, stepping = state.steps - first.steps, until, dynamics
        if replay is not None:
            target = replay.time_after(done + 1, start, until)
            stepping = dynamics.replaying(replay.patches_of(done + state.started.astype(jnp.int32)))
        state, _, pending = move(state, stepping, jnp.where((done < most) & ~paused, target, state.sheet.time))
        state, lineage, due = adapt(state, stepping, pending, schedule and schedule.lineage)
        steps, ok = state.steps - first.steps, state.status == Status.OK.value
        if replay is not None:
            state = state.replace(sheet=replay.redo(state.sheet, done, steps))
        elif options.stop is not None:
            due = ok & options.stop(state, dynamics)
        schedule = schedule and schedule.noting(state, steps, lineage)
        checkpoints = checkpoints and checkpoints.noting(
            state.sheet, steps, (state.sheet.time - start) / (until - start)
        )
        unfinished = ~state.started | (state.sheet.time != until) & (steps < most)
        return state, schedule, checkpoints, paused | due, unvmap_any(ok & unfinished & ~(paused | due))

    loop = state, schedule, checkpoints, jnp.bool_(False), jnp.bool_(True)
    state, schedule, checkpoints, paused, _ = jax.lax.while_loop(lambda loop: loop[-1], visit, loop)
    status, short = state.status, state.sheet.time != until
    if replay is not None:
        status, paused = replay.status_of_replay(first.sheet, status), replay.early | ~short
    status = jnp.where((status == Status.OK.value) & short & ~paused, Status.TOO_MANY_STEPS.value, status)
    schedule = replay or (schedule and schedule.replace(status=status, early=short & paused))
    state, paused = state.replace(status=status), paused & (status == Status.OK.value)
    last = last and state.sheet.replace(reference=None)
    if options.prunes(dynamics) and dynamics.refinement is not None:
        state, choices = pruned(state, dynamics.refinement, paused, replay.pruning if replay else None)
        schedule = schedule and schedule.replace(pruning=choices)
    return state, Segment(start, paused, schedule, checkpoints, last)
