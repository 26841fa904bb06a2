"""The division of a sheet among devices (section 2.2).

Each device holds the lattice cells on one stretch of a closed Peano-Hilbert curve. All that refinement makes of a cell
stays with it. A node on a cut has a copy on each side, and the copies are matched by their Lagrangian position.
"""

import dataclasses
import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Flag, Rows, Vectors
from jcoldice.loops.blocks import columns, take
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.parallel.devices import DeviceGroup, Divided
from jcoldice.parallel.hilbert import hilbert_key, levels_for
from jcoldice.parallel.seam import Seam

#: This node field tells combined sheets apart.
SHEET = "sheet"


class Partition(Divided):
    """One device's place in a divided sheet.

    Attributes:
        stretch: The first key on the curve that this device holds, and the first that it does not.
        bounds: The lowest and highest corner of the box around the device's cells, in cells.
        seam: The device's nodes that lie on the cuts.
        reach: The longest extent in real space that any device's part may have, on each axis.
    """

    stretch: Int[Array, " 2"]
    bounds: Int[Array, "2 dim"]
    seam: Seam
    devices: DeviceGroup = eqx.field(static=True)
    reach: tuple[float, ...] = eqx.field(static=True)

    def with_nodes(self, lattice: Grid, q: Vectors, fields: dict[str, Array], count: Int[Array, ""]) -> "Partition":
        """The partition with any new nodes on the cuts added to its seam."""

        def keys(rows: Rows) -> list[Array]:
            words = node_keys(lattice, columns(take(q, rows)))
            return [*words, take(fields[SHEET], rows)] if SHEET in fields else words

        def is_shared(rows: Rows) -> Bool[Array, " rows"]:
            """Whether each node touches a cell of another device."""
            words = keys(rows)[: 2 * lattice.dim]
            downs = np.array(list(product((0, 1), repeat=lattice.dim)), np.int32).T[..., None]
            cells = [
                cell[None] - down * (rest == 0)[None]
                for cell, rest, down in zip(words[::2], words[1::2], downs, strict=True)
            ]
            key = cell_keys(lattice, cells)
            return ((key < self.stretch[0]) | (key >= self.stretch[1])).any(0)

        return dataclasses.replace(self, seam=self.seam.extended(self.devices, count, len(q), is_shared, keys))

    def overflowed(self) -> Flag:
        return self.devices.any((self.seam.filled > self.seam.room).any())


def coarsening(lattice: Grid) -> int:
    """The level of the blocks that the curve runs through, which have 2^level cells a side.

    It is zero unless the lattice is so large that keys of single cells would not fit in int32.
    """
    return max(0, levels_for(lattice.shape) - 30 // lattice.dim)


def cell_keys(lattice: Grid, cells: Sequence[Any]) -> Any:
    """The place of each cell on the curve.

    A cell beyond the lattice stands for its image, or for the nearest inside.
    """
    inside = [
        cell + n * (cell < 0) if lattice.periodic else cell.clip(0, n - 1)
        for cell, n in zip(cells, lattice.shape, strict=True)
    ]
    shift = coarsening(lattice)
    return hilbert_key([cell >> shift for cell in inside], levels_for(lattice.shape) - shift)


def node_keys(lattice: Grid, q: Sequence[Any]) -> list[Any]:
    """Integers that identify Lagrangian positions, in NumPy or JAX.

    There are two for each axis: the cell, and the place within it, in whole steps that are far above rounding.
    """
    xp, words = q[0].__array_namespace__(), []
    steps = 2 ** (30 if q[0].dtype == np.float64 else max(1, 21 - levels_for(lattice.shape)))
    for x, low, spacing, n in zip(q, lattice.origin, lattice.spacing, lattice.shape, strict=True):
        place = xp.round((x - low) * (steps / spacing))
        cell = xp.floor(place / steps)
        rest, cell = (place - cell * steps).astype(np.int32), cell.astype(np.int32)
        words += [cell + n * (cell < 0) - n * (cell >= n) if lattice.periodic else cell, rest]
    return [word.astype(np.int32) for word in words]


def seam_room(lattice: Grid, capacity: int, devices: DeviceGroup) -> int:
    """A generous guess of the seam's room: the nodes on the surface of a compact part, shared out over the devices."""
    surface = {2: 12, 3: 10}[lattice.dim] * capacity ** (1 - 1 / lattice.dim)
    return math.ceil(surface / devices.size + 4 * math.sqrt(surface / devices.size))
