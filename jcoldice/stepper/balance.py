"""The sheet is cut so that each device has the same work, and is cut again as it grows (section 6.2)."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.arguments import public
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.errors import InputError, is_concrete
from jcoldice.loops.blocks import Block
from jcoldice.mesh_arrays.cuts import balanced_cuts, dealt_out
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.pieces import dealt, pieces_of, placed
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.backends import Devices, group_of
from jcoldice.parallel.devices import Each
from jcoldice.project.common.source import Simplices
from jcoldice.project.common.tasks import Boxes
from jcoldice.project.flat import Flat
from jcoldice.project.orthant.bands import bands_of
from jcoldice.project.sheet import simplices_of

Start = TypeVar("Start", Sheet, State)

#: Apart from its projection, a simplex costs a step as much as so many tasks of the projection.
_TASKS_PER_SIMPLEX = {2: 5.0, 3: 2.0}
_STEPS_BETWEEN_BALANCING, _GROWTH_BETWEEN_BALANCING = 8, 1.03


@public
def distribute(start: Start, devices: Devices) -> Start:
    """Spread a sheet or a state over other devices. With `devices=1`, every process gets the whole of it.

    It works on the host, so not under `jit` or `grad`; there, give `devices` to the function that makes the sheet.

    Args:
        devices: How many of `jax.devices()`, or a list of devices, or "mpi" for all ranks.
    """
    if isinstance(start, State):
        sheet = _distributed(start.sheet, devices)
        return sheet.devices.replicated(jax.tree.map(np.asarray, start.replace(sheet=None))).replace(sheet=sheet)
    return _distributed(sheet_of(start), devices)


@eqx.filter_jit
@on_each_device
def costs(sheet: Sheet, grid: Grid | None) -> tuple[Each, Float[Array, " devices"]]:
    """Return what each simplex costs a step, and the total on each device. Without a grid, all cost the same."""

    def add(cost: Array, simplices: Simplices, block: Block) -> Array:
        assert grid is not None
        boxes = Boxes.around(simplices, block.live, grid)
        tasks = jnp.prod(jnp.maximum(jnp.array(bands_of(simplices.points, boxes)[1]), 1).astype(cost.dtype), 0)
        return block.write(cost, jnp.where(boxes.cut, tasks, 0) + _TASKS_PER_SIMPLEX[grid.dim])

    cost = sheet.simplex_mask.astype(jnp.float32)
    if grid is not None:
        cost = simplices_of(sheet, Flat("constant", sheet.displacement), grid).fold(add, cost)
    return Each(cost), sheet.devices.gather(cost.sum())


def imbalance(totals: Array | np.ndarray) -> float:
    """Return the share by which the busiest device has more work than the mean."""
    totals = np.asarray(totals)
    return float(totals.max() / totals.mean() - 1)


def balanced(state: State, solver: Solver, rows: tuple[int, int], allowed: float) -> Sheet:
    """Cut the sheet anew if that mends too large an imbalance. The `rows` are those before and after the step."""
    # The choice goes by the step and the count alone, so that a resumed run is cut where the whole one was.
    grown = len({math.floor(math.log(n, _GROWTH_BETWEEN_BALANCING)) for n in rows}) > 1
    divided = state.sheet.partition is not None and not solver.parts.on_lattice  # Equal slabs have equal work.
    due = divided and (grown or int(state.steps) % _STEPS_BETWEEN_BALANCING == 1)
    return recut(state.sheet, solver, allowed=allowed) if due else state.sheet


def recut(sheet: Sheet, solver: Solver, capacity: int = 0, allowed: float = 0.0) -> Sheet:
    """Make cuts of equal work. Unless a capacity is asked for, the old cuts stay if the new ones are no better."""
    assert sheet.partition is not None
    devices, (cost, totals) = sheet.devices, costs(sheet, solver.grid_over(sheet) if solver.self_gravity else None)
    if imbalance(totals) <= allowed and not capacity:
        return sheet
    pieces = pieces_of(sheet)
    cuts, counts, better = balanced_cuts(pieces, [each.value for each in devices.parts(cost)], devices)
    if imbalance(better) > imbalance(totals) - 0.02 and not capacity:
        return sheet
    roomy = capacity or (sheet.capacity if 1.1 * counts.max() < sheet.capacity else int(1.5 * counts.max()))
    pieces = dealt(list(zip(devices.ranks, pieces, strict=True)), cuts, devices)
    return within_reach(placed(pieces, cuts, devices, roomy, sheet.partition.reach, sheet.partition.seam.room))


def _distributed(start: Sheet, devices: Devices) -> Sheet:
    if not is_concrete(start):
        raise InputError("distribute cannot be traced; give `devices` to the function that makes the sheet")
    return dealt_out(start, group_of(devices))
