"""A run that passes several times, and keeps a function of its state at each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jcoldice.aliases import Scalar
from jcoldice.dynamics.loop import Run
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.state import State, Status

Save = Callable[[State], PyTree]


def run_series(
    run: Callable[[State, Scalar, Schedule | None], Run],
    state: State,
    times: Float[Array, " times"],
    replay: Schedule | None,
    save: Save,
) -> tuple[Run, PyTree]:
    """One `run` from each time to the next. The schedules and what is saved get an axis in front for the times."""

    def visit(before: State, stretch: tuple[Scalar, Schedule | None, Array]) -> tuple[State, tuple]:
        # A run that has stopped short stays where it is, with its first cause.
        failed = stretch[2] & (before.status != Status.OK.value)
        ended = run(before, jnp.where(failed, before.sheet.time, stretch[0]), stretch[1])
        after = ended.state.replace(status=jnp.where(failed, before.status, ended.state.status))
        return after, (ended.schedule, save(after))

    state, kept = jax.lax.scan(visit, state, (times, replay, jnp.arange(len(times)) > 0))
    return Run(state, kept[0]), kept[1]
