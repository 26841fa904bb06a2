"""How a run's capacity grows within the memory that there is."""

import ctypes
import math
import platform
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.errors import RunError
from jcoldice.loops.blocks import padded
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Sheet
from jcoldice.parallel.devices import DeviceGroup, Result
from jcoldice.refine.budget import OVERSHOOT
from jcoldice.refine.options import Refinement
from jcoldice.status import Status
from jcoldice.stepper import memory
from jcoldice.stepper.balance import distribute

#: These count simplices and voxels.
_WORK_FOR_A_CORE, LARGE = 2**17, 2**20
#: In the time that a 2D or 3D run takes to compile for several cores, one core steps so many simplices and voxels.
_WORK_OF_MOVING = {2: 2**26, 3: 2**24}
#: A hybrid run has only some tens of steps in which to repay that, and needs so many voxels.
_VOXELS_FOR_HYBRID = 2**24


class Bounds(NamedTuple):
    """The bytes that a run may use, the largest capacity that these hold, and the largest that a budget needs."""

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


def with_enough_capacity(
    attempt: Callable[[int], tuple[State, Result]], capacity: int, bounds: Bounds
) -> tuple[State, Result]:
    """Call `attempt(capacity)`. While the state that it returns has overflowed, grow the capacity and call it again.

    The state may be a batch. Members that the memory cannot hold are left behind, and raise once the others fit.
    """
    while True:
        state, result = attempt(capacity)
        needs = np.asarray(state.needed_capacity)[np.asarray(state.status) == Status.OUT_OF_CAPACITY.value]
        if not needs.size:
            return state, result
        if needs.min() > bounds.largest:
            raise RunError(
                f"refinement needs {needs.min():,} simplices, and the memory limit of "
                f"{bounds.memory / memory.GIGABYTE:.3g} GB holds {bounds.largest:,}; raise any memory_gb, or start "
                'again with a budget, or with a looser threshold, such as "auto"',
                state,
            )
        capacity = next_capacity(state.sheet.capacity, int(needs[needs <= bounds.largest].max()), bounds)
        del state, result  # Their arrays may be needed for the larger ones.


def next_capacity(capacity: int, needed: int, bounds: Bounds) -> int:
    return min(grown_capacity(capacity, needed), bounds.largest, max(bounds.ceiling, needed + needed // 8))


def on_cores(state: State, refinement: Refinement | None, cores: DeviceGroup) -> State:
    """Share a run from one core among several, with room to grow."""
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


def worth_sharing(lattice: Grid, grid: Grid | None, simplices: int, devices: int, hybrid: bool) -> bool:
    """Say whether a step is long enough to repay compiling it for so many cores, and their copies have ample memory."""
    voxels = math.prod(grid.shape) if grid else 0
    if devices == 1 or simplices + voxels < _WORK_FOR_A_CORE * devices:
        return False
    if hybrid and (voxels < _VOXELS_FOR_HYBRID or lattice.shape[0] % devices):  # Its slabs must be equal.
        return False
    if hybrid:  # The slabs take hardly more memory than the whole lattice.
        return 1.2 * memory.step_bytes(lattice, grid, simplices, memory.Footprint.LATTICE) < memory.available_bytes()
    return 2 * memory.step_bytes(lattice, grid, simplices) < memory.available_bytes()


def repays_moving(lattice: Grid, grid: Grid | None, steps: int, simplices: int, devices: int) -> bool:
    """Say whether more cores would have saved their cost on the steps so far, which had so many simplices in all."""
    work = simplices + steps * (math.prod(grid.shape) if grid else 0)
    return work * (1 - 1 / devices) >= _WORK_OF_MOVING[lattice.dim]


def moved_into(sheet: Sheet, capacity: int) -> Sheet:
    """Enlarge a sheet that nothing else uses. If it is large, each old array is freed as soon as it is copied."""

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
    """Return the capacity that a run with a budget is not expected to pass."""
    if refinement is None or refinement.budget is None:
        return LARGEST_CAPACITY
    rows = OVERSHOOT * float(refinement.budget) + _particle_rows(lattice, refinement)
    return math.ceil(rows * (1 if devices == 1 else 1.5 / devices))


def budget_in_simplices(lattice: Grid, grid: Grid, refinement: Refinement, allowed: float) -> int:
    """Return the largest budget whose ceiling fits in so many bytes."""
    return math.floor(
        (memory.largest_capacity(lattice, grid, allowed) - _particle_rows(lattice, refinement)) / OVERSHOOT
    )


def _particle_rows(lattice: Grid, refinement: Refinement) -> int:
    return math.prod(lattice.shape) * refinement.particles_a_side(lattice.dim) ** lattice.dim
