"""A hybrid sheet as its measurements see it. Every cell of the node lattice is cut into parts, and each is a cloud.

In a smooth cell the clouds are as large as the parts, and so fill it evenly. As the cell winds up, they draw together
onto its nearest corner, where they stand for the particle of that node.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Vectors
from jcoldice.lattice import cells
from jcoldice.lattice.cells import Field
from jcoldice.lattice.clouds import Clouds
from jcoldice.lattice.nodes import node_lattice, on_lattice
from jcoldice.loops.blocks import columns
from jcoldice.mesh_arrays.elements import determinant
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet
from jcoldice.mesh_arrays.window import window_on
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.parallel.slabs import add_boxes

#: A sheet in redshift space keeps the shares that its cells had in real space, as a node field that no user can name.
SHEET_SHARE = "(sheet share)"
#: Unless `subdivisions` asks for more, a map has at most so many clouds, or 2 a side in each cell.
MOST_CLOUDS = 2**27
#: The clouds of a map fill a void without gaps until it is stretched so many times along an axis, in 2D and in 3D.
_STRETCH = {2: 8, 3: 4}
#: A particle is so many spacings of the nodes wide.
_PARTICLE = 0.25
#: The bends between the nodes understate those of short waves, and are raised by this factor.
_BOOST = 1.14
#: A sheet curves gently while its squared bend is under this share of its squared size.
_GENTLE = 0.02
#: A device's window allows for parts that lie so many spacings beyond all its nodes.
_OVERHANG = 3


class Parts(NamedTuple):
    """One part of each cell in a slab.

    Attributes:
        x: Its position on each axis, in spacings of the nodes and from the lattice's origin.
        widths: The sides of its cloud, in the same unit.
        weight: Its Lagrangian weight, by which its mass has been multiplied.
        volume: Its volume in real space.
        sheet_share: The share of its cell that is still a sheet.
        values: Any values on the nodes, interpolated to the part.
    """

    x: list[Field]
    widths: list[Field]
    mass: Field
    weight: Field
    volume: Field
    sheet_share: Field
    values: Field | None


def sums_of_parts(
    sheet: Sheet,
    grid: Grid,
    subdivisions: float,
    weigh: Callable[[Parts], Field],
    values: Float[Array, "nodes columns"] | None = None,
    in_slabs: bool = False,
) -> Field:
    """Return the sums of `weigh(parts)` in the voxels of any grid.

    Every device gets the whole map, summed over all devices. With `in_slabs`, each gets its slab of a periodic grid.
    """
    nodes = node_lattice(sheet.lattice)
    counts = [2 * math.ceil(count * subdivisions / 2) for count in parts_a_side(nodes, grid)]
    widest = _STRETCH[sheet.dim] * np.divide(nodes.spacing, grid.spacing) / counts
    margin = 1 + math.ceil(_OVERHANG * nodes.spacing[0] / grid.spacing[0])
    window = window_on(sheet, grid, margin=margin) if in_slabs else None
    clouds = Clouds(grid, nodes, tuple(1 if width < 1.001 else 2 for width in widest), window)
    one, row = sheet.u[0, 0], None if values is None else values[0]
    weights = jax.eval_shape(weigh, Parts([one] * sheet.dim, [one] * sheet.dim, one, one, one, one, row)).shape

    def add(total: Field, parts: Parts) -> Field:
        return clouds.add(total, parts.x, weigh(parts), parts.widths)

    total = fold_parts(add, clouds.empty(one.dtype, weights), sheet, counts, values)
    if window is None:
        return sheet.devices.sum(clouds.without_rim(total))
    sums = add_boxes(clouds.without_rim(total), window.origin, grid.shape, sheet.devices)
    return jnp.where(sheet.devices.any(~clouds.held(total)), jnp.nan, sums)


def parts_a_side(nodes: Grid, grid: Grid) -> list[int]:
    """Return how many parts a cell has on each axis, as far as `MOST_CLOUDS` allows. The numbers are even."""
    voxels = np.divide(nodes.spacing, grid.spacing) - 1e-9
    counts = [2 if each < 0.5 else 2 * max(2, math.ceil(each * _STRETCH[grid.dim] / 4)) for each in voxels]
    while math.prod(counts) * math.prod(nodes.shape) > MOST_CLOUDS and max(counts) > 2:
        counts[counts.index(max(counts))] = 2 * -(-max(counts) // 4)
    return counts


def sheet_share(sheet: Sheet) -> Field:
    """Return the share of each cell that measurements take as a sheet, which is more than the force does.

    It goes by the cell's squared bend over its squared size, a ratio that would be 3 if the nodes lay at random.
    """
    if SHEET_SHARE in sheet.node_fields:
        return on_lattice(sheet, sheet.node_fields[SHEET_SHARE])
    return _share(list(cells.displacements(sheet)), sheet.devices)


def _share(psi: list[Field], devices: DeviceGroup) -> Field:
    bend, size = (cells.mean_of_corners(field, devices) for field in _bend_and_size(psi, devices))
    wound = jnp.clip(bend / size - 0.5, 0, 1)
    return 1 - wound**2 * (3 - 2 * wound)


def fold_parts(
    visit: Callable[[Array, Parts], Array],
    total: Array,
    sheet: Sheet,
    counts: Sequence[int],
    values: Float[Array, "nodes columns"] | None = None,
) -> Array:
    """Pass `total` through `visit` for all the parts, of which each cell has `counts` on its axes."""
    nodes, dim = node_lattice(sheet.lattice), sheet.dim
    offsets = ((np.indices(counts).reshape(dim, -1).T + 0.5) / counts).astype(sheet.u.dtype)
    mass = sheet.node_mass / len(offsets)

    def visit_slab(total: Array, index: list[Field], share: Field, corners: tuple) -> Array:
        psi, sharp, bends, values, weights, sizes = corners
        curves = jax.tree.map(lambda bend: cells.inside(bend, [0.5] * dim), bends)
        slopes = [[cells.slope(along, b) + (a == b) for b in range(dim)] for a, along in enumerate(sharp)]

        def visit_part(total: Array, t: Field) -> tuple[Array, None]:
            def drawn(smooth: Field, wound: Field) -> Field:
                weight = share.reshape(*share.shape, *[1] * (smooth.ndim - dim))
                return weight * cells.inside(smooth, t) + (1 - weight) * cells.inside(wound, t.round())

            x, widths, sides = [], [], []
            particle = _PARTICLE if sizes is None else cells.inside(sizes, t.round())
            for a in range(dim):
                smooth = sharp[a] - sum(t[b] * (1 - t[b]) * bends[a][b] for b in range(dim))
                x.append(index[a] + drawn(smooth, psi[a]) + share * t[a] + (1 - share) * t[a].round())
                sides.append([(slopes[a][b] + (2 * t[b] - 1) * curves[a][b]) / counts[b] for b in range(dim)])
                # A cloud has the variance of its part along each axis.
                widths.append(share * jnp.sqrt(sum(side**2 for side in sides[a]) + 1e-10) + (1 - share) * particle)
            volume, own = jnp.abs(determinant(sides)) * nodes.voxel_volume, jax.tree.map(drawn, values, values)
            factor = jnp.ones_like(share) if weights is None else drawn(*weights)
            return visit(total, Parts(x, widths, mass * factor, factor, volume, share, own)), None

        return jax.lax.scan(jax.checkpoint(visit_part, prevent_cse=False), total, offsets)[0]

    def visit_stack(total: Array, fields: tuple, fold: Callable) -> Array:
        psi = [fields[0][..., axis] * (1 / spacing) for axis, spacing in enumerate(nodes.spacing)]
        share = _share(psi, sheet.devices) if fields[1] is None else fields[1]
        weights = None if fields[3] is None else (_sharpened(fields[3], share, sheet.devices), fields[3])
        corners = psi, *_curved(psi, share, sheet.devices), fields[2], weights, fields[4]
        return fold(visit_slab, total, own=share, corners=corners)

    rows = sheet.displacement, sheet.node_fields.get(SHEET_SHARE), values, sheet.node_fields.get(WEIGHT), _sizes(sheet)
    return cells.fold_stacks(visit_stack, total, sheet, jax.tree.map(lambda each: on_lattice(sheet, each), rows))


def _sizes(sheet: Sheet) -> Float[Array, " nodes"] | None:
    """Return the width of each node's particle, if there are patches. It is no wider than its finest patch's voxels."""
    patches = sheet.patches
    if patches is None:
        return None
    patches, x = jax.lax.stop_gradient((patches, patches.grid.in_voxels(sheet.x)))
    voxel = min(np.divide(patches.grid.spacing, node_lattice(sheet.lattice).spacing).tolist())
    return jnp.minimum(voxel * 2 ** -patches.depth(columns(x)), _PARTICLE)


def drawn_at(sheet: Sheet, q: Vectors) -> tuple[Vectors, Vectors]:
    """Return x and u of the mass at these Lagrangian positions, by the rule that places the parts."""
    nodes, share, psi = node_lattice(sheet.lattice), sheet_share(sheet), list(cells.displacements(sheet))
    spacing, place = along_last_axis(nodes.spacing, q), nodes.in_voxels(q)
    cell, t = jnp.floor(place).astype(jnp.int32), place - jnp.floor(place)
    (sharp, bends), u = _curved(psi, share, sheet.devices), on_lattice(sheet, sheet.u)
    table = jnp.stack([jnp.stack(along, -1) for along in bends], -2)

    def at(field: Field, steps: Sequence[int] | Array = (0,)) -> Field:
        return field[
            tuple(((cell + jnp.atleast_2d(jnp.asarray(steps, jnp.int32))) % np.array([nodes.shape], np.int32)).T)
        ]

    def between(field: Field) -> Field:
        corners = np.array(list(product((0, 1), repeat=sheet.dim)))
        terms = (
            jnp.einsum("p,p...->p...", jnp.where(c[None], t, 1 - t).prod(1), at(field, c), precision="highest")
            for c in corners
        )
        return reduce(jnp.add, terms)

    smooth = between(jnp.stack(sharp, -1)) - (between(table) * (t * (1 - t))[:, None]).sum(2)
    wound, weight = at(jnp.stack(psi, -1), t.round()) + t.round() - t, at(share)[:, None]
    x = q + spacing * (weight * smooth + (1 - weight) * wound)
    return x, weight * between(u) + (1 - weight) * at(u, t.round())


def _curved(psi: list[Field], share: Field, devices: DeviceGroup) -> tuple[list[Field], list[list[Field]]]:
    """Return the displacements to interpolate linearly, and the bends to add to them, as [component][axis].

    At an offset t, a gently curved sheet lies t (1 - t) bends below its chord. Where it curves sharply, it is better to
    move the nodes by the mean of that, a sixth. Both corrections fade where the sheet is wound.
    """
    bend, size = _bend_and_size(psi, devices)
    trusted, gentle = _BOOST * cells.mean_of_cells(share, devices), 1 / (1 + (bend / (_GENTLE * size)) ** 2)
    bends = [[trusted * each for each in cells.bends(along, devices)] for along in psi]
    sharp = [along - (1 - gentle) * sum(own) / 6 for along, own in zip(psi, bends, strict=True)]
    return sharp, jax.tree.map(lambda each: gentle * each, bends)


def _sharpened(weights: Field, share: Field, devices: DeviceGroup) -> Field:
    """Undo the smoothing by which linear interpolation would weaken a tracer's waves, and keep its whole mass."""
    around = zip(
        *(cells.neighbours(each, devices) for each in (weights, cells.mean_of_cells(share, devices))), strict=True
    )
    rises = (trust * (other - weights) for pairs in around for other, trust in zip(*pairs, strict=True))
    return weights - _BOOST / 12 * sum(rises)


def _bend_and_size(psi: list[Field], devices: DeviceGroup) -> tuple[Field, Field]:
    """Return the sums over the axes of the squared bend, and of the lattice's squared side, at each node."""
    bend, size = jnp.zeros_like(psi[0]), jnp.full_like(psi[0], 1e-6)
    for component, along in enumerate(psi):
        for axis, (before, after) in enumerate(cells.neighbours(along, devices)):
            bend += ((before + after) / 2 - along) ** 2
            size += ((after - before) / 2 + (axis == component)) ** 2
    return bend, size
