"""The mass that gravity sees in the hybrid scheme.

Each cell of the node lattice has a weight, which falls smoothly from 1 to 0 as the sheet bends there. That share of
its mass is spread over samples between the nodes, and the rest sits on its corners. The weight depends on the positions
alone, so a step can be undone.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jcoldice.errors import InputError
from jcoldice.lattice import cells
from jcoldice.lattice.cells import Field
from jcoldice.lattice.clouds import Clouds
from jcoldice.lattice.nodes import node_lattice
from jcoldice.loops.forms import on_accelerator
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import window_on
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.project.on_grid import Deposit

#: The force takes a cell as wound once its nodes stand so many spacings from the midpoints of their neighbours.
_WOUND = 0.4
#: Sharpening is exact for long waves. A little more of it also makes up what remains at 8 nodes a wave.
_BOOST = 1.08


class Sources(NamedTuple):
    """What gravity sees, in units of a node's mass and of the nodes' spacing.

    Attributes:
        psi: The displacements of the nodes.
        node_mass: The mass that sits on each node.
        corners: The displacements and the mass that are interpolated to each sample, if there are samples.
        offsets: The places of a cell's samples.
    """

    psi: list[Field]
    node_mass: Field
    corners: tuple[list[Field], Field] | None
    offsets: Float[np.ndarray, "samples dim"]

    @classmethod
    def of(cls, sheet: Sheet, grid: Grid) -> "Sources":
        nodes, psi, devices = node_lattice(sheet.lattice), cells.displacements(sheet), sheet.devices
        offsets = sample_offsets(nodes, grid)
        if not len(offsets):
            return cls(psi, jnp.ones_like(psi[0]), None, offsets)
        bends = [cells.bends(along, devices) for along in psi]
        weight = cells.mean_of_cells(smoothness(bends, devices), devices)
        sharp = _sharpened(psi, bends, weight, offsets, Clouds.in_cell(grid, nodes))
        return cls(psi, 1 - weight, (sharp, weight / len(offsets)), offsets)


def smoothness(bends: list[list[Field]], devices: DeviceGroup) -> Field:
    """Return the share of each cell that the force takes as a sheet."""
    squared = cells.mean_of_corners(reduce(jnp.add, (bend**2 for bend in jax.tree.leaves(bends))), devices)
    return jnp.maximum(1 - squared / _WOUND**2, 0) ** 2


def on_grid(sheet: Sheet, grid: Grid, sources: Sources) -> Deposit:
    """Deposit the sources. The unit of mass is that of one node."""
    nodes = node_lattice(sheet.lattice)
    # Sharpening can move a sample past the nodes around it, but by less than their spacing.
    window = window_on(sheet, grid, margin=-(-grid.shape[0] // nodes.shape[0]))
    clouds = Clouds.in_cell(grid, nodes, window)

    def add_nodes(total: Field, index: list[Field], own: tuple[list[Field], Field], _: None) -> Field:
        return clouds.add(total, jax.tree.map(jnp.add, index, own[0]), own[1])

    def add_samples(total: Field, index: list[Field], _: None, corners: tuple[list[Field], Field]) -> Field:
        def add(total: Field, offset: Field) -> tuple[Field, None]:
            return clouds.add(total, *_samples(index, corners, offset)), None

        # An accelerator's slab is the whole lattice, so there a gradient keeps nothing of each sample either.
        each = jax.checkpoint(add, prevent_cse=False) if on_accelerator() else add
        return jax.lax.scan(each, total, jnp.asarray(sources.offsets, total.dtype))[0]

    total = cells.fold_slabs(add_nodes, clouds.empty(sheet.u.dtype), sheet, (sources.psi, sources.node_mass))
    if sources.corners is not None:
        total = cells.fold_slabs(add_samples, total, sheet, None, sources.corners)
    return Deposit(clouds.without_rim(total), jnp.zeros((), total.dtype), window)


def _samples(index: list[Field], corners: tuple[list[Field], Field], offset: Field) -> tuple[list[Field], Field]:
    """Return the position and the mass of the sample at one offset in every cell."""
    psi, mass = jax.tree.map(lambda field: cells.inside(field, offset), corners)
    return [i + offset[axis] + psi[axis] for axis, i in enumerate(index)], mass


def sample_offsets(nodes: Grid, grid: Grid) -> Float[np.ndarray, "samples dim"]:
    """Return the places of a cell's samples. There are none unless the grid is finer than the nodes.

    Points on every other corner of the voxels, as on a chessboard, give each voxel the same mass. Two such boards are
    set a quarter of a voxel to either side. With one, the force would be out of place by up to half a voxel.
    """
    if any(n % m and m % n for n, m in zip(grid.shape, nodes.shape, strict=True)):
        raise InputError(
            f"the hybrid scheme needs a grid whose side is a multiple or a divisor of the {nodes.shape[0]} nodes a "
            f"side, or the two would beat; give {2 * nodes.shape[0]} in place of {grid.shape[0]}, or use "
            'scheme = "accurate"'
        )
    counts = np.maximum(np.floor_divide(grid.shape, nodes.shape), 1)
    corners = np.indices(counts.tolist()).reshape(grid.dim, -1).T[: 0 if counts.max() == 1 else None]
    board = corners if (counts % 2).any() else corners[corners.sum(1) % 2 == 0]
    return np.concatenate([board - 0.25, board + 0.25]) / counts % 1


def _sharpened(
    psi: list[Field], bends: list[list[Field]], weight: Field, offsets: Float[np.ndarray, "samples dim"], clouds: Clouds
) -> list[Field]:
    """Return the displacements from which the samples are interpolated, corrected for two kinds of smoothing.

    Linear interpolation to an offset t misses by t (1 - t) times the bend. And a cloud that lies s voxels from a corner
    smooths by a variance of 1/4 - s^2. The Green's function allows for the mean of that, 1/6, but the nodes of a gently
    displaced lattice share one s with their neighbours, and the rest is made up here.
    """
    linear, gains = (_BOOST * (offsets * (1 - offsets)).mean(0)).tolist(), []
    for axis, (along, scale) in enumerate(zip(psi, clouds.voxels_a_node, strict=True)):
        place = along * scale + (clouds.nodes.origin[axis] - clouds.grid.origin[axis]) / clouds.grid.spacing[axis]
        s = jnp.abs(place - jnp.round(place))
        of_force, of_mass = 1 / 4 - s**2, 3 / 16 - jnp.minimum(s, 1 / 2 - s) ** 2
        across_and_along = of_force + of_mass - 1 / 3, of_force - of_mass
        gains.append([linear[axis] + gain * (scale**-2 if scale > 1.5 else 0) for gain in across_and_along])
    return [
        along - weight * sum(gains[b][a == b] * bend for b, bend in enumerate(bends[a])) for a, along in enumerate(psi)
    ]
