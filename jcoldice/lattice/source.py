"""The mass that gravity sees in the hybrid scheme.

Each cell of the node lattice has a weight, which falls smoothly from 1 to 0 as the sheet bends there. That share of
its mass is spread over samples between the nodes, and the rest sits on its corners. The weight depends on the positions
alone, so a step can be undone.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jcoldice.errors import InputError
from jcoldice.lattice import cells
from jcoldice.lattice.cells import Field, Stacked
from jcoldice.lattice.clouds import Clouds
from jcoldice.lattice.nodes import node_lattice
from jcoldice.loops.blocks import apart
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import window_on
from jcoldice.project.on_grid import Deposit

#: The force takes a cell as wound once its nodes stand so many spacings from the midpoints of their neighbours.
_WOUND = 0.4
#: The sharpening is exact for long waves. Numbers fitted to faint fields make up what remains down to 4 nodes a wave:
#: a share of the fourth difference along the displacement and across it, and a factor on what depends on the voxel.
_FOURTH, _BOOST = (0.18, 0.52), 1.3


def surroundings(sheet: Sheet) -> Stacked:
    """Return the displacements in spacings of the nodes, with the two layers around them that their bends need."""
    return cells.extended(cells.displacements(sheet), sheet.dim, 2, 2, sheet.devices, first=1)


def _inner(fields: Stacked, axis: int = 0, by: int = 0) -> Stacked:
    """Drop the outer layer of the fields, after moving them by one node along an axis, or by none."""
    starts = [1 + by * (other == axis) for other in range(len(fields))]
    return jax.lax.slice(fields, [0, *starts], [len(fields), *np.add(starts, fields.shape[1:]) - 2])


def _bend(fields: Stacked, axis: int) -> Stacked:
    """Return by how much the mean of a node's two neighbours on an axis exceeds its own value."""
    return (_inner(fields, axis, -1) + _inner(fields, axis, 1)) / 2 - _inner(fields)


def sheet_weight(wide: Stacked) -> Field:
    """Return the share of each node's mass that the force takes as a sheet, given the `surroundings`."""
    middle = [0.5] * len(wide)

    def squared_bend(wide: Stacked) -> Field:
        return reduce(jnp.add, list(reduce(jnp.add, (_bend(wide, axis) ** 2 for axis in range(len(wide))))))

    def of_cells(squared: Field) -> Field:
        return jnp.maximum(1 - cells.inside(squared, middle) / _WOUND**2, 0) ** 2

    return apart(lambda smooth: cells.inside(smooth, middle), apart(of_cells, apart(squared_bend, wide)))


def on_grid(sheet: Sheet, grid: Grid, wide: Stacked, weight: Field) -> Deposit:
    """Deposit the nodes and the samples between them. The unit of mass is that of one node."""
    clouds, dim = _clouds(sheet, grid), sheet.dim
    samples = sample_offsets(clouds.nodes, grid)

    def sharp_with_mass(wide: Stacked, weight: Field) -> Stacked:
        mass = weight / len(samples) if len(samples) else jnp.ones_like(weight)
        return jnp.concatenate([_sharpened(wide, weight, samples, clouds), mass[None]])

    psi, sharp = cells.displacements(sheet), apart(sharp_with_mass, wide, weight)
    own, corners = (jnp.concatenate([psi, 1 - weight[None]]), sharp) if len(samples) else (sharp, None)
    # The node itself is the last of a cell's points.
    offsets = np.append(samples, np.zeros((1, dim)), 0).astype(psi.dtype).T.reshape(dim, -1, *[1] * dim)
    is_sample = np.arange(len(samples) + 1).reshape(1, -1, *[1] * dim) < len(samples)

    def points(own: Stacked, corners: Stacked) -> Stacked:
        return jnp.where(is_sample, cells.inside(corners[:, None], offsets[:, None], first=2), own[:, None])

    def add(total: Field, index: list[Field], own: Stacked, corners: Stacked | None) -> Field:
        *psi, mass = own[:, None] if corners is None else apart(points, own, corners)
        return clouds.add(total, [i[None] + t + along for i, t, along in zip(index, offsets, psi, strict=True)], mass)

    total = cells.fold_slabs(
        add, clouds.empty(sheet.u.dtype), sheet, own, corners, stacked=True, points=len(samples) + 1
    )
    return Deposit(clouds.without_rim(total), jnp.zeros((), total.dtype), clouds.part)


def of_nodes(sheet: Sheet, grid: Grid, mass: Field) -> Deposit:
    """Deposit the nodes alone, with these masses."""
    clouds = _clouds(sheet, grid)

    def add(total: Field, index: list[Field], own: Stacked, _: None) -> Field:
        return clouds.add(total, list(map(jnp.add, index, own)), own[-1])

    own = jnp.concatenate([cells.displacements(sheet), mass[None]])
    total = cells.fold_slabs(add, clouds.empty(mass.dtype), sheet, own, stacked=True)
    return Deposit(clouds.without_rim(total), jnp.zeros((), total.dtype), clouds.part)


def _clouds(sheet: Sheet, grid: Grid) -> Clouds:
    nodes = node_lattice(sheet.lattice)
    # Sharpening can move a sample past the nodes around it, but by less than their spacing.
    return Clouds.in_cell(grid, nodes, window_on(sheet, grid, margin=-(-grid.shape[0] // nodes.shape[0])))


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


def _sharpened(wide: Stacked, weight: Field, offsets: Float[np.ndarray, "samples dim"], clouds: Clouds) -> Stacked:
    """Return the displacements from which the samples are interpolated, corrected for two kinds of smoothing.

    Linear interpolation to an offset t misses by t (1 - t) times the bend. And a cloud that lies s voxels from a corner
    smooths by a variance of 1/4 - s^2. The Green's function allows for the mean of that, 1/6, but the nodes of a gently
    displaced lattice share one s with their neighbours, and the rest is made up here.
    """
    psi = _inner(_inner(wide))
    linear, change = ((offsets * (1 - offsets)).sum(0) / max(1, len(offsets))).tolist(), jnp.zeros_like(psi)
    for axis, (along, scale) in enumerate(zip(psi, clouds.voxels_a_node, strict=True)):
        place = along * scale + (clouds.nodes.origin[axis] - clouds.grid.origin[axis]) / clouds.grid.spacing[axis]
        s, lengthwise = jnp.abs(place - jnp.round(place))[None], np.indices((len(psi), *[1] * len(psi)))[0] == axis
        of_force = 1 / 4 - s**2
        if len(offsets):
            of_mass = 3 / 16 - jnp.minimum(s, 1 / 2 - s) ** 2
            gain = _BOOST / scale**2 * (of_force + jnp.where(lengthwise, -of_mass, of_mass - 1 / 3))
            # A finer grid resolves the kinks of the interpolation, whose own pull makes up for much along the axis.
            gain += np.where(lengthwise, min(1, 2 / scale) ** 0.8, 1).astype(psi.dtype) * linear[axis]
        else:
            gain = jnp.where(lengthwise, of_force - 1 / 4, 2 * of_force - 1 / 3) * (scale > 0.75)
        bend = _bend(wide, axis)
        change += gain * (_inner(bend) - np.where(lengthwise, *_FOURTH).astype(psi.dtype) * _bend(bend, axis))
    return psi - weight[None] * change
