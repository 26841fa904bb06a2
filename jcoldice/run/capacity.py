"""How much memory a run takes, and how its capacity grows within what there is."""

import ctypes
import math
import platform
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil
from jaxtyping import Array

from jcoldice.dynamics.solver import Solver
from jcoldice.errors import InputError
from jcoldice.fft_poisson.potential import transform_shape
from jcoldice.mesh_arrays.grid import MARGIN, Grid
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Room, Sheet, lattice_counts
from jcoldice.parallel.team import ALONE, Team
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement

GIGABYTE = 10**9
#: A gradient takes up to this many times the estimate for a step.
GRADIENT_FACTOR = 3
#: A step refines before it releases, and so passes its budget for a moment.
_OVERSHOOT = 1.25
#: In simplices and voxels.
_WORK_FOR_A_CORE, LARGE = 2**17, 2**20


def step_bytes(lattice: Grid, grid: Grid | None, capacity: int, lean: bool = False) -> int:
    """An upper estimate of a step's arrays, with room for whole copies of the sheet unless the run is `lean`."""
    nodes = Room.of(lattice).nodes(capacity) * (40 * lattice.dim + 16 if lean else 80 * lattice.dim + 32)
    simplices = capacity * (4 * math.comb(lattice.dim + 2, 2) + 24 if lean else 8 * math.comb(lattice.dim + 2, 2) + 100)
    if grid is None:
        return nodes + simplices
    voxels = math.prod(n + 2 * MARGIN for n in grid.shape)
    return nodes + simplices + 8 * (4 * math.prod(transform_shape(grid)) + (grid.dim + 3) * voxels)


def is_lean(sheet: Sheet, solver: Solver) -> bool:
    """Whether the run has only the plain arrays, and never holds them twice."""
    extras = sheet.partition, sheet.reference, sheet.node_fields, sheet.simplex_fields, sheet.particle_count
    plain = solver.external is None and solver.projection == Projection() and sheet.weights.shape[-1] == 1
    return plain and not any(jax.tree.leaves(part) for part in (extras, sheet.ancestry))


def available_bytes() -> int:
    """What the device has free: on a CPU, within any limit that a batch queue or a container has set."""
    if statistics := jax.local_devices()[0].memory_stats():
        return statistics["bytes_limit"] - statistics["bytes_in_use"]
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - used.vms)
    return max(0, int(0.9 * min(limits)))


def _cgroup_limits() -> list[int]:
    membership, limits = Path("/proc/self/cgroup"), []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                file = "/sys/fs/cgroup" / file
                if file.is_file() and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return limits


def require_memory(
    lattice: Grid,
    grid: Grid | None,
    memory_gb: float | None,
    simplices: int | None = None,
    runs: int = 1,
    team: Team = ALONE,
    lean: bool = False,
) -> float:
    """The bytes that may be used, which must hold so many runs of so many simplices; by default, the lattice's."""
    allowed = min(available_bytes(), math.inf if memory_gb is None else memory_gb * GIGABYTE)
    if team.size > 1:
        # The devices of one host share its memory; accelerators each have their own.
        hosts = team.from_devices([platform.node() if jax.default_backend() == "cpu" else rank for rank in team.ranks])
        allowed = min(team.from_processes(allowed)) * team.size / max(Counter(hosts).values())
    simplices = simplices or lattice_counts(lattice)[1]
    if (needed := runs * step_bytes(lattice, grid, simplices, lean)) > allowed:
        what = f"{simplices:,} simplices" + (f" on a grid of {grid.shape}" if grid else "")
        raise InputError(
            f"{what if runs == 1 else f'{runs} runs of {what}'} need {needed / GIGABYTE:,.3g} GB of memory, and "
            f"{allowed / GIGABYTE:.3g} GB is {'free' if memory_gb is None else 'free within memory_gb'}; "
            "use fewer cells or a coarser grid"
        )
    return allowed


def largest_capacity(lattice: Grid, grid: Grid | None, memory: float, devices: int = 1, lean: bool = False) -> int:
    """The most simplices on each device that fit in so many bytes in all."""
    first, stride = lattice_counts(lattice)[1], 2**20
    base = step_bytes(lattice, grid, first, lean)
    per_stride = step_bytes(lattice, grid, first + stride, lean) - base
    return min(LARGEST_CAPACITY, (first + math.floor((memory - base) / per_stride * stride)) // devices)


def starting_capacity(simplices: int) -> int:
    return max(min(16 * simplices, 2**17), simplices + max(min(simplices, 2**20), simplices // 12))


def grown_capacity(capacity: int, needed: int) -> int:
    """Each new capacity compiles the step again, so the leaps are long while that outweighs steps and memory."""
    return max(capacity + max(min(3 * capacity, 2**21), capacity // 12), needed + min(needed // 4, 2**21))


def worth_sharing(lattice: Grid, grid: Grid | None, simplices: int, devices: int) -> bool:
    """Whether a step is long enough to repay compiling it for so many cores, and their copies have ample memory."""
    if devices == 1 or simplices + (math.prod(grid.shape) if grid else 0) < _WORK_FOR_A_CORE * devices:
        return False
    return 2 * step_bytes(lattice, grid, simplices) < available_bytes()


def moved_into(sheet: Sheet, capacity: int) -> Sheet:
    """As `with_capacity`, for a sheet that nothing else uses. A large one's arrays are freed one by one."""

    def move(rows: int, array: Array) -> Array:
        if rows == len(array):
            return array
        larger = jnp.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)).block_until_ready()
        array.delete()
        _hand_back_freed_memory()
        return larger

    if sheet.partition is not None or not LARGE < capacity <= LARGEST_CAPACITY:
        return sheet.with_capacity(capacity)
    _hand_back_freed_memory()
    return sheet.changed(partial(move, sheet.room.nodes(capacity)), partial(move, capacity))


def _hand_back_freed_memory() -> None:
    """glibc would keep the holes, which the larger arrays do not fit."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def ceiling(lattice: Grid, refinement: Refinement | None, devices: int = 1) -> int:
    """The capacity that a run with a budget is not expected to pass."""
    if refinement is None or refinement.budget is None:
        return LARGEST_CAPACITY
    rows = _OVERSHOOT * float(refinement.budget) + _particle_rows(lattice, refinement)
    return math.ceil(rows * (1 if devices == 1 else 1.5 / devices))


def budget_in_simplices(lattice: Grid, grid: Grid, refinement: Refinement, memory: float) -> int:
    """The largest budget whose ceiling fits in so many bytes."""
    return math.floor((largest_capacity(lattice, grid, memory) - _particle_rows(lattice, refinement)) / _OVERSHOOT)


def _particle_rows(lattice: Grid, refinement: Refinement) -> int:
    return math.prod(lattice.shape) * refinement.particles_a_side(lattice.dim) ** lattice.dim
