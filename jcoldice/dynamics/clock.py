"""Where the next step ends. Time is the scale factor with expansion, and t without."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar, Vectors
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.solver import Solver, TimeStep
from jcoldice.dynamics.state import State
from jcoldice.loops.blocks import Block, block_size, fold_blocks
from jcoldice.mesh_arrays.sheet import Sheet


def next_time(state: State, solver: Solver, until: Scalar) -> Scalar:
    """The end of the longest step allowed, or `until` exactly if that comes first."""
    now, limits, cosmology = state.sheet.time, solver.time_step, solver.cosmology
    dt = _longest_step(state, solver) if limits.fixed is None else limits.fixed
    if cosmology is None:
        end = now + dt
    elif limits.fixed is not None:
        end = cosmology.after(now, dt)
    elif solver.growth is None:
        end = cosmology.after(now, jnp.minimum(dt, limits.expansion / (now**2 * cosmology.hubble(now))))
    else:
        last = jnp.minimum(now * (1 + _bullfrog_growth(state, solver.time_step, cosmology)), until)
        end = jnp.where(dt < cosmology.interval(now, last), cosmology.after(now, dt), last)
    # The slack keeps the rounding in a sum of fixed steps from leaving a last sliver of a step.
    return jnp.where(end + 1e-6 * (end - now) >= until, until, end)


def _bullfrog_growth(state: State, limits: TimeStep, cosmology: Cosmology) -> Scalar:
    """Its error goes as the square of this times the contrast. Past a contrast of 1, the grid's soon outgrows it."""
    contrast = jnp.minimum(state.stiffness / (1.5 * cosmology.omega_m * state.energy.time), 1)
    # A step that takes D to 3.2 times itself forgets the velocity, and cannot be undone.
    return jnp.minimum(jnp.minimum(limits.expansion, 1), limits.dynamical / (6 * contrast))


def _longest_step(state: State, solver: Solver) -> Scalar:
    sheet, limits, stiffness = state.sheet, solver.time_step, state.stiffness
    grid, streams = (
        solver.grid_over(sheet),
        solver.scheme == "accurate" and solver.self_gravity and not solver.cosmology,
    )
    if grid is not None and streams:
        # However weak gravity is, it changes as the sheet deforms. This is the rate at which a sine wave would.
        spread = _largest(sheet, jnp.positive) + _largest(sheet, jnp.negative)
        stiffness += (spread * (np.pi / np.array(grid.box)).astype(spread.dtype)).max() ** 2
    dt = limits.dynamical / jnp.sqrt(stiffness)
    dt = dt if limits.longest is None else jnp.minimum(dt, limits.longest)
    if grid is None or limits.cfl is None:
        return dt
    return jnp.minimum(dt, limits.cfl / (_largest(sheet, jnp.abs) / np.array(grid.spacing, dt.dtype)).max())


def _largest(sheet: Sheet, measure: Callable[[Vectors], Vectors]) -> Float[Array, " dim"]:
    """Of a function of the live nodes' velocities."""

    def visit(largest: Array, block: Block) -> Array:
        values = measure(block.read(sheet.u))
        return jnp.where(block.live[:, None] & (values > largest), values, largest)

    lanes = jnp.full((block_size(1024, len(sheet.u)), sheet.dim), -jnp.inf, sheet.u.dtype)
    return sheet.devices.max(fold_blocks(visit, lanes, sheet.node_count, len(sheet.u), 1024).max(0))
