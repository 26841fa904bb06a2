"""Where the next step ends. Time is the scale factor with expansion, and t without."""

import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.aliases import Scalar
from jcoldice.dynamics.solver import Solver, grid_for
from jcoldice.dynamics.state import State
from jcoldice.loops.blocks import Block, block_size, fold_blocks
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet


def next_time(state: State, solver: Solver, until: Scalar) -> Scalar:
    """The end of the longest step allowed, or `until` exactly if that comes first."""
    now, dt = state.sheet.time, _longest_step(state, solver)
    end = now + dt if solver.cosmology is None else solver.cosmology.after(now, dt)
    # The slack keeps the rounding in a sum of fixed steps from leaving a last sliver of a step.
    return jnp.where(end + 1e-6 * (end - now) >= until, until, end)


def _longest_step(state: State, solver: Solver) -> Scalar:
    sheet, limits = state.sheet, solver.time_step
    if limits.fixed is not None:
        return limits.fixed
    dt = limits.dynamical / jnp.sqrt(state.stiffness)
    if solver.grid is not None:
        dt = jnp.minimum(dt, limits.cfl / _voxels_per_time(sheet, grid_for(sheet, solver.grid)))
    if solver.cosmology is not None:
        dt = jnp.minimum(dt, limits.expansion / (sheet.time**2 * solver.cosmology.hubble(sheet.time)))
    return dt


def _voxels_per_time(sheet: Sheet, grid: Grid) -> Scalar:
    def visit(fastest: Array, block: Block) -> Array:
        speeds = jnp.abs(block.read(sheet.u))
        return jnp.where(speeds > fastest, speeds, fastest)

    size = 1024
    lanes = jnp.zeros((block_size(size, len(sheet.u)), sheet.dim), sheet.u.dtype)
    fastest = fold_blocks(visit, lanes, sheet.node_count, len(sheet.u), size)
    return sheet.team.max((fastest / along_last_axis(grid.spacing, fastest)).max())
