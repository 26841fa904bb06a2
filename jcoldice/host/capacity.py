"""How a run's capacity grows within the memory that there is."""

import ctypes
import math
import platform
from typing import NamedTuple

from jaxtyping import Array

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.errors import RunError
from jcoldice.host import memory
from jcoldice.host.balance import distribute, recut
from jcoldice.loops.blocks import padded
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.refine.budget import OVERSHOOT
from jcoldice.refine.options import Refinement

#: In simplices and voxels.
_WORK_FOR_A_CORE, LARGE = 2**17, 2**20
#: By dimension, the simplices and voxels that one core steps while a run would move to several and compile for them.
_WORK_OF_MOVING = {2: 2**26, 3: 2**24}


class Bounds(NamedTuple):
    """The bytes that a run may use; and on each device, the most simplices that these hold, and that a budget needs."""

    memory: float
    largest: int
    ceiling: int

    @classmethod
    def of(cls, sheet: Sheet, solver: Solver, simplices: int, memory_gb: float | None) -> "Bounds":
        grid, devices, footprint = solver.grid_over(sheet), sheet.devices, memory.Footprint.of(solver, sheet)
        allowed = memory.require_memory(sheet.lattice, grid, memory_gb, simplices, devices=devices, footprint=footprint)
        largest = max(
            sheet.least_capacity(), memory.largest_capacity(sheet.lattice, grid, allowed, devices.size, footprint)
        )
        return cls(allowed, largest, ceiling(sheet.lattice, solver.refinement, devices.size))


def grown(state: State, solver: Solver, bounds: Bounds) -> State:
    """With the room that its last refinement lacked."""
    sheet, needed = state.sheet, int(state.needed_capacity)
    if needed <= sheet.capacity:
        return state
    if needed > bounds.largest:
        raise RunError(
            f"refinement needs {needed:,} simplices, and the memory limit of "
            f"{bounds.memory / memory.GIGABYTE:.3g} GB holds {bounds.largest:,}; allow more with memory_gb, or "
            "start again with a looser threshold or a budget",
            # A new cut mends a seam that has overflowed.
            state.replace(sheet=recut(sheet, solver, sheet.capacity)) if sheet.partition else state,
        )
    capacity = next_capacity(sheet.capacity, needed, bounds)
    return state.replace(sheet=recut(sheet, solver, capacity) if sheet.partition else moved_into(sheet, capacity))


def next_capacity(capacity: int, needed: int, bounds: Bounds) -> int:
    return min(grown_capacity(capacity, needed), bounds.largest, max(bounds.ceiling, needed + needed // 8))


def on_cores(state: State, refinement: Refinement | None, cores: DeviceGroup) -> State:
    """A run from one core, shared out with room to grow."""
    rows, state = int(state.sheet.simplex_count), distribute(state, cores)
    if refinement is None:
        return state
    room = min(grown_capacity(rows, rows) // cores.size, ceiling(state.sheet.lattice, refinement, cores.size))
    return state.replace(sheet=state.sheet.with_capacity(max(state.sheet.capacity, room)))


def starting_capacity(simplices: int) -> int:
    return max(min(16 * simplices, 2**17), simplices + max(min(simplices, 2**20), simplices // 12))


def grown_capacity(capacity: int, needed: int) -> int:
    """Each new capacity compiles the step again, so the leaps are long while that outweighs steps and memory."""
    return max(capacity + max(min(3 * capacity, 2**21), capacity // 12), needed + min(needed // 4, 2**21))


def worth_sharing(lattice: Grid, grid: Grid | None, simplices: int, devices: int) -> bool:
    """Whether a step is long enough to repay compiling it for so many cores, and their copies have ample memory."""
    if devices == 1 or simplices + (math.prod(grid.shape) if grid else 0) < _WORK_FOR_A_CORE * devices:
        return False
    return 2 * memory.step_bytes(lattice, grid, simplices) < memory.available_bytes()


def repays_moving(lattice: Grid, grid: Grid | None, steps: int, simplices: int, devices: int) -> bool:
    """Whether so many cores would have saved their cost on the steps so far, which had so many simplices in all."""
    work = simplices + steps * (math.prod(grid.shape) if grid else 0)
    return work * (1 - 1 / devices) >= _WORK_OF_MOVING[lattice.dim]


def moved_into(sheet: Sheet, capacity: int) -> Sheet:
    """As `with_capacity`, for a sheet that nothing else uses. A large one's arrays are freed one by one."""

    def move(array: Array, rows: int) -> Array:
        if rows == len(array):
            return array
        larger = padded(array, rows).block_until_ready()
        array.delete()
        _hand_back_freed_memory()
        return larger

    if sheet.partition is not None or not LARGE < capacity <= LARGEST_CAPACITY:
        return sheet.with_capacity(capacity)
    _hand_back_freed_memory()
    return sheet.padded(sheet.room.nodes(capacity), capacity, move)


def _hand_back_freed_memory() -> None:
    """glibc would keep the holes, which the larger arrays do not fit."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def ceiling(lattice: Grid, refinement: Refinement | None, devices: int = 1) -> int:
    """The capacity that a run with a budget is not expected to pass."""
    if refinement is None or refinement.budget is None:
        return LARGEST_CAPACITY
    rows = OVERSHOOT * float(refinement.budget) + _particle_rows(lattice, refinement)
    return math.ceil(rows * (1 if devices == 1 else 1.5 / devices))


def budget_in_simplices(lattice: Grid, grid: Grid, refinement: Refinement, allowed: float) -> int:
    """The largest budget whose ceiling fits in so many bytes."""
    return math.floor(
        (memory.largest_capacity(lattice, grid, allowed) - _particle_rows(lattice, refinement)) / OVERSHOOT
    )


def _particle_rows(lattice: Grid, refinement: Refinement) -> int:
    return math.prod(lattice.shape) * refinement.particles_a_side(lattice.dim) ** lattice.dim
