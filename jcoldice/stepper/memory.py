"""How much memory a run takes, and how much there is."""

import math
import platform
from collections import Counter
from enum import Enum

import jax
import psutil

from jcoldice.dynamics.solver import Solver
from jcoldice.errors import InputError
from jcoldice.fft_poisson.potential import transform_shape
from jcoldice.machine.control_groups import free_in_groups
from jcoldice.mesh_arrays.grid import MARGIN, Grid
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Room, Sheet, lattice_counts
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.project.options import Projection

GIGABYTE = 10**9
#: A gradient takes up to this many times the estimate for a step.
GRADIENT_FACTOR = 3


class Footprint(Enum):
    """The bytes of a node for each axis and besides, and those of a simplex for each of its nodes and besides."""

    LATTICE = 56, 24, 0, 0  # It has no simplices.
    LEAN = 40, 16, 4, 24  # The run has only the plain arrays, and never holds them twice.
    COPIED = 64, 16, 8, 40  # It has further arrays, or needs room for a second copy.
    HEAVY = 80, 32, 8, 100  # It is pruned, zoomed, swept or differentiated. This defines a budget in bytes.

    @classmethod
    def of(cls, solver: Solver, sheet: Sheet | None = None) -> "Footprint":
        """Choose the footprint of a run. If no sheet is given, a plain one is assumed."""
        if solver.parts.on_lattice and solver.zoom is None:
            return cls.LATTICE
        if solver.zoom is not None or (solver.refinement is not None and solver.refinement.prunes):
            return cls.HEAVY
        extras = sheet and (sheet.partition, sheet.reference, sheet.node_fields, sheet.simplex_fields, sheet.ancestry)
        plain = not jax.tree.leaves(extras) and (sheet is None or sheet.weights.shape[-1] == 1)
        plain &= not (
            solver.external or solver.forces or solver.observer
        ) and solver.projection == Projection()._filled(centred=False)
        return cls.LEAN if plain else cls.COPIED


def step_bytes(lattice: Grid, grid: Grid | None, capacity: int, footprint: Footprint = Footprint.HEAVY) -> int:
    """Estimate the bytes of a step's arrays from above."""
    per_axis, per_node, per_corner, per_simplex = footprint.value
    nodes = Room.of(lattice).nodes(capacity) * (per_axis * lattice.dim + per_node)
    simplices = capacity * (per_corner * math.comb(lattice.dim + 2, 2) + per_simplex)
    if grid is None:
        return nodes + simplices
    voxels = math.prod(n + 2 * MARGIN for n in grid.shape)
    return nodes + simplices + 8 * (4 * math.prod(transform_shape(grid)) + (grid.dim + 3) * voxels)


def available_bytes() -> int:
    """Return what the device has free. On a CPU, that is within any limit of a batch queue or a container."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics:
        return statistics["bytes_limit"] - statistics["bytes_in_use"]
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available, free_in_groups()]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - used.vms)
    return max(0, int(0.9 * min(limits)))


def require_memory(
    lattice: Grid,
    grid: Grid | None,
    memory_gb: float | None,
    simplices: int | None = None,
    runs: int = 1,
    devices: DeviceGroup = ALONE,
    footprint: Footprint = Footprint.HEAVY,
) -> float:
    """Return the bytes that may be used. Refuse if so many runs of so many simplices, or of the lattice, do not fit."""
    allowed = min(available_bytes(), math.inf if memory_gb is None else memory_gb * GIGABYTE)
    if devices.size > 1:
        # The devices of one host share its memory; accelerators each have their own.
        hosts = devices.from_devices(
            [platform.node() if jax.default_backend() == "cpu" else rank for rank in devices.ranks]
        )
        allowed = min(devices.from_processes(allowed)) * devices.size / max(Counter(hosts).values())
    simplices = simplices or lattice_counts(lattice)[1]
    needed = runs * step_bytes(lattice, grid, simplices, footprint)
    if needed > allowed:
        what = f"{lattice_counts(lattice)[0]:,} nodes" if footprint is Footprint.LATTICE else f"{simplices:,} simplices"
        what += f" on a grid of {grid.shape}" if grid else ""
        raise InputError(
            f"{what if runs == 1 else f'{runs} runs of {what}'} need {needed / GIGABYTE:,.3g} GB of memory, and "
            f"{allowed / GIGABYTE:.3g} GB is {'free' if memory_gb is None else 'free within memory_gb'}; "
            f"use fewer {'nodes' if footprint is Footprint.LATTICE else 'cells'} or a coarser grid"
        )
    return allowed


def largest_capacity(
    lattice: Grid, grid: Grid | None, memory: float, devices: int = 1, footprint: Footprint = Footprint.HEAVY
) -> int:
    """Return the most simplices on each device that fit in so many bytes in all."""
    first, stride = lattice_counts(lattice)[1], 2**20
    base = step_bytes(lattice, grid, first, footprint)
    per_stride = step_bytes(lattice, grid, first + stride, footprint) - base
    return min(LARGEST_CAPACITY, (first + math.floor((memory - base) / per_stride * stride)) // devices)
