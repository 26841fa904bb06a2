"""The nodes of an unrefined periodic sheet are the corners of a lattice that is twice as fine as its cells."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Shaped

from jcoldice.errors import InputError
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet


def on_lattice(sheet: Sheet, values: Shaped[Array, "nodes ..."]) -> Shaped[Array, "..."]:
    """Give values on the nodes the shape of their lattice, or of this device's slab."""
    return values.reshape(-1, *node_lattice(sheet.lattice).shape[1:], *values.shape[1:])


def node_lattice(lattice: Grid) -> Grid:
    """Return the grid whose voxels have the nodes at their lowest corners."""
    return Grid([2 * n for n in lattice.shape], lattice.box, lattice.origin)


def require_equal_slabs(lattice: Grid, devices: int) -> None:
    if lattice.shape[0] % devices:
        raise InputError(
            f"the hybrid scheme gives each device an equal slab, and {devices} devices do not divide "
            f'{2 * lattice.shape[0]} nodes a side into even numbers; change either, or use scheme = "accurate"'
        )


def sites_of(lattice: Grid, q: Any) -> Any:
    """Return the place of each node in the C order of the lattice, in NumPy or JAX."""
    nodes = node_lattice(lattice)
    index = ((q - along_last_axis(nodes.origin, q)) / along_last_axis(nodes.spacing, q)).round().astype(np.int32)
    return sum(index[:, axis] % n * math.prod(nodes.shape[axis + 1 :]) for axis, n in enumerate(nodes.shape))


def grid_suits_nodes(shape: Sequence[int], lattice: Grid) -> bool:
    """Say whether a grid's sides are multiples or divisors of the nodes', so that the two do not beat."""
    return not any(n % (2 * cells) and 2 * cells % n for n, cells in zip(shape, lattice.shape, strict=False))
