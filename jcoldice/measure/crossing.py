"""When and where the sheet first folds."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Flag, Number, Scalar
from jcoldice.arguments import public
from jcoldice.dynamics.adjoint import differentiable_run
from jcoldice.dynamics.evolve import checked
from jcoldice.dynamics.loop import Options
from jcoldice.dynamics.own_functions import with_closures
from jcoldice.dynamics.parts import dynamics_of
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.start import runnable
from jcoldice.dynamics.state import State
from jcoldice.dynamics.step import Dynamics
from jcoldice.errors import InputError, is_concrete
from jcoldice.loops.blocks import Block, columns, fold_blocks, gather
from jcoldice.mesh_arrays.elements import determinant, shape_slopes
from jcoldice.mesh_arrays.sheet import Sheet, eulerian_edges, from_first, on_each_device
from jcoldice.status import Status


class Crossing(NamedTuple):
    time: Scalar
    q: Float[Array, " dim"]
    x: Float[Array, " dim"]


@public
def first_shell_crossing(start: Sheet | State, solver: Solver, until: Number, *, max_steps: int = 10_000) -> Crossing:
    """Run as `evolve` does until the sheet is about to fold, and give the `time` and the place, `q` and `x`.

    If it does not fold by `until`, the time is infinite and the place NaN. The start must not have folded yet.
    """
    solver = replace(solver, scheme=solver.scheme or "accurate")
    if solver.parts.on_lattice:
        raise InputError('the steps of the hybrid scheme cannot close in on a fold; use scheme = "accurate"')
    state, solver, until = runnable(start, solver, until)
    if is_concrete((state.sheet.time, until)) and float(until) < float(state.sheet.time):
        raise InputError("a first crossing is looked for forward in time; give an end after the sheet's time")
    state, crossing = _crossing(state, solver, until, max_steps)
    return jax.tree.map(lambda value: value + 0 * checked(state).status, crossing)


@eqx.filter_jit
def _crossing(state: State, solver: Solver, *rest: Any) -> tuple[State, Crossing]:
    return _crossing_part(state, dynamics_of(with_closures(solver, state.sheet), state), *rest)


def _is_near(state: State, dynamics: Dynamics) -> Flag:
    """Say whether the next step would go most of the way to the fold."""
    soon = dynamics.integrator.after_drift(state.sheet.time, 0.7 * _time_left(state.sheet)[0])
    return state.started & (soon < dynamics.integrator.next_time(state, jnp.full_like(soon, jnp.inf)))


@on_each_device
def _crossing_part(state: State, dynamics: Dynamics, until: Scalar, max_steps: int) -> tuple[State, Crossing]:
    options, after_drift = Options(max_steps, 3, 0, True, stop=_is_near), dynamics.integrator.after_drift

    def approach(loop: tuple[State, Scalar], _: None) -> tuple[tuple[State, Scalar], tuple[Crossing, Array]]:
        """The first run ends a step short of the fold. The second goes most of the rest, so that little is guessed."""
        state = differentiable_run(loop[0], dynamics, loop[1], None, options)[0]
        near = (state.status == Status.OK.value) & _is_near(*jax.lax.stop_gradient((state, dynamics)))
        (left, q, x), now = _time_left(state.sheet), state.sheet.time
        left = jnp.where(near, left, 0)
        return (state, after_drift(now, 0.6 * left)), (Crossing(after_drift(now, left), q, x), near)

    (state, _), (crossings, near) = jax.lax.scan(approach, (state, until), None, 2)
    time, q, x = (values[near[1].astype(jnp.int32)] for values in crossings)
    folds = near[0] & (time <= until)
    return state, Crossing(jnp.where(folds, time, jnp.inf), *(jnp.where(folds, at, jnp.nan) for at in (q, x)))


def _time_left(sheet: Sheet) -> tuple[Scalar, Array, Array]:
    """Return the time until the first fold if the nodes kept their velocities, and the q and x of that fold."""
    fixed, devices = jax.lax.stop_gradient(sheet), sheet.devices

    def visit(worst: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        rates = block.where(_squeezing(fixed, block.read(sheet.simplices)).max(1), -jnp.inf)
        return jnp.maximum(worst[0], rates.max()), jnp.where(
            rates.max() > worst[0], block.rows[rates.argmax()], worst[1]
        )

    start = jnp.full_like(sheet.time, -jnp.inf), jnp.int32(0)
    element = sheet.simplices[fold_blocks(visit, start, sheet.span, sheet.capacity, 1024)[1]]
    rates = _squeezing(sheet, element[None])[0]
    node = element[rates.argmax()]
    rates = devices.gather(rates.max())
    left = 1 / jnp.maximum(rates.max(), 1e-30)
    q, x = (devices.gather(at)[rates.argmax()] for at in (sheet.q[node], sheet.x[node] + left * sheet.u[node]))
    return left, q, x


def _squeezing(sheet: Sheet, elements: Int[Array, "block nodes"]) -> Float[Array, "block vertices"]:
    """Return minus the lowest eigenvalue of du/dx. The Jacobian keeps its sign where two axes collapse at once."""
    dim, nodes = sheet.dim, columns(elements)
    x = eulerian_edges(sheet.lattice, gather(sheet.q, nodes[: dim + 1]), gather(sheet.displacement, nodes))
    # At a vertex, a quadratic overstates the steepest slope of a wave; further in, it misses the peak along the other
    # axes. A sixteenth of the way in, the two balance for sine waves.
    slopes = shape_slopes(np.eye(dim + 1) + sheet.centred * (1 - (dim + 1) * np.eye(dim + 1)) / 16, 2).astype(
        sheet.u.dtype
    )
    dx, du = (
        [
            [sum(z[n][k][:, None] * slopes[None, :, e, n] for n in range(1, len(z))) for k in range(dim)]
            for e in range(dim)
        ]
        for z in (x, from_first(gather(sheet.u, nodes)))
    )

    def mixed(base: list, other: list) -> Array:
        return jnp.asarray(
            sum(determinant([*base[:e], other[e], *base[e + 1 :]]) for e in range(dim)) / determinant(dx)
        )

    mean, product = mixed(dx, du) / dim, determinant(du) / determinant(dx)
    tiny = jnp.finfo(mean.dtype).eps * (mean**2 + 1e-10)
    if dim == 2:
        return jnp.sqrt(jnp.maximum(mean**2 - product, tiny)) - mean
    pairs = mixed(du, dx)
    spread = jnp.sqrt(jnp.maximum(mean**2 - pairs / 3, tiny))
    skew = (mean**3 - (mean * pairs - product) / 2) / spread / spread**2
    edge = 1 - jnp.finfo(mean.dtype).eps
    return -mean - 2 * spread * jnp.cos((jnp.arccos(jnp.clip(skew, -edge, edge)) + 2 * np.pi) / 3)
