"""Differences on the lattice of nodes, and a loop over its cells. All of it is plain JAX, with every derivative.

On several devices, a field is this device's slab of the lattice, and the planes beside it come from its neighbours.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jcoldice.lattice.nodes import node_lattice, on_lattice
from jcoldice.loops.blocks import picked
from jcoldice.loops.forms import on_accelerator
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup

#: A field has one value for each node or each cell. A cell has the index of its lowest corner.
Field = Float[Array, "..."]
#: Several fields are stacked on a first axis, such as the components of a vector.
Stacked = Float[Array, "_fields ..."]
#: A CPU works on about so many cells at a time, which keeps them and the voxels that they reach in its cache.
_CELLS_AT_ONCE = 4096
#: So many points keep an accelerator busy, and take about 2 GB.
_POINTS_ON_AN_ACCELERATOR = 2**25
#: A map takes a larger lattice in stacks of planes, of at most so many cells, each with a rim for its differences.
_CELLS_IN_A_STACK, _RIM = 2**20, 4


def displacements(sheet: Sheet) -> Stacked:
    """Return each component of the displacement, in spacings of the nodes."""
    psi, nodes = on_lattice(sheet, sheet.displacement), node_lattice(sheet.lattice)
    return jnp.moveaxis(psi * (1 / np.array(nodes.spacing, psi.dtype, ndmin=psi.ndim)), -1, 0)


def indices(field: Field, devices: DeviceGroup) -> list[Field]:
    """Return the index of each of the field's nodes on each axis of the whole lattice."""
    first, *rest = jnp.indices(field.shape, field.dtype)
    return [first + len(field) * devices.rank().astype(field.dtype), *rest]


def extended(field: Field, dim: int, below: int, above: int, devices: DeviceGroup, first: int = 0) -> Field:
    """Continue a periodic field by so many layers below and above, on each axis of space from the `first` on."""
    field, indices = _continued(field, dim, below, above, devices, first)
    return picked(field, *np.ix_(*indices))


def _continued(field: Field, dim: int, below: int, above: int, devices: DeviceGroup, first: int) -> tuple[Field, list]:
    """Return the field with its neighbours' planes, if it has any, and the indices in it of the extended field."""
    indices = [np.arange(n) for n in field.shape[:first]]
    indices += [np.arange(-below, n + above) % n for n in field.shape[first : first + dim]]
    if devices.size > 1:
        n, planes = field.shape[first], partial(jax.lax.slice_in_dim, field, axis=first)
        before = [devices.from_neighbour(planes(n - below, n), -1)] if below else []
        after = [devices.from_neighbour(planes(0, above), 1)] if above else []
        field, indices[first] = jnp.concatenate([*before, field, *after], first), np.arange(below + n + above)
    return field, indices


def neighbours(field: Field, devices: DeviceGroup) -> list[tuple[Field, Field]]:
    """Return the field at the node before and at the node after, for each axis."""
    wide = extended(field, field.ndim, 1, 1, devices)

    def shifted(axis: int, by: int) -> Field:
        starts = [1 + by * (other == axis) for other in range(field.ndim)]
        return jax.lax.slice(wide, starts, np.add(starts, field.shape).tolist())

    return [(shifted(axis, -1), shifted(axis, 1)) for axis in range(field.ndim)]


def bends(field: Field, devices: DeviceGroup) -> list[Field]:
    """Return, for each axis, by how much the mean of a node's two neighbours exceeds its own value."""
    return [(before + after) / 2 - field for before, after in neighbours(field, devices)]


def inside(corners: Field, offset: Any, first: int = 0) -> Field:
    """Interpolate linearly on each axis, to one offset in every cell. The result is one layer smaller on each."""
    for axis, share in enumerate(offset, first):
        low, high = _ends(corners, axis)
        corners = low + share * (high - low)
    return corners


def slope(corners: Field, axis: int) -> Field:
    """Return the slope along an axis at the middle of every cell. The result is one layer smaller on each axis."""
    for other in range(corners.ndim):
        low, high = _ends(corners, other)
        corners = high - low if other == axis else (low + high) / 2
    return corners


def _ends(corners: Field, axis: int) -> tuple[Field, Field]:
    """Return the values at the lower and at the upper end of each edge along an axis."""
    return jax.lax.slice_in_dim(corners, 0, -1, axis=axis), jax.lax.slice_in_dim(corners, 1, None, axis=axis)


def mean_of_corners(field: Field, devices: DeviceGroup) -> Field:
    """Give each cell the mean of a field over its corners."""
    return inside(extended(field, field.ndim, 0, 1, devices), [0.5] * field.ndim)


def mean_of_cells(field: Field, devices: DeviceGroup) -> Field:
    """Give each node the mean of a field over the cells around it."""
    return inside(extended(field, field.ndim, 1, 0, devices), [0.5] * field.ndim)


def slab_planes(shape: Sequence[int], points: int = 1) -> int:
    """Return how many planes of a lattice to work on at a time, if each cell gives so many points."""
    cells = _POINTS_ON_AN_ACCELERATOR // points if on_accelerator() else _CELLS_AT_ONCE
    most = max(1, cells // math.prod(shape[1:]))
    return max(count for count in range(1, shape[0] + 1) if shape[0] % count == 0 and count <= most)


def fold_slabs(
    visit: Callable[[Array, list[Field], PyTree, PyTree], Array],
    total: Array,
    sheet: Sheet,
    own: PyTree,
    corners: PyTree = None,
    stack: tuple[Array, int] | None = None,
    stacked: bool = False,
    points: int = 1,
) -> Array:
    """Pass `total` through `visit(total, index, own, corners)` for each slab of a few planes of cells.

    `index` numbers the slab's cells on each axis. Each field in `own` is cut to the slab, and each in `corners` keeps
    one more layer, for `inside`. A gradient stores nothing for a slab, and visits it again.

    The fields may hold only a `stack` from `fold_stacks`, which is given as its first plane and its number of planes.
    If `stacked`, each array holds several fields. `visit` makes so many `points` of each cell.
    """
    shape, devices = on_lattice(sheet, sheet.u).shape[:-1], sheet.devices
    first, rim = shape[0] * devices.rank(), 0
    if stack is not None:
        first, rim, shape = stack[0], _RIM, (stack[1], *shape[1:])
    planes = slab_planes(shape, points)

    lead, rows = int(stacked), rim + np.arange(0, shape[0], planes)[:, None] + np.arange(planes + 1)[None]

    def cut(field: Field) -> Field:
        own = jax.lax.slice_in_dim(field, rim, rim + shape[0], axis=lead)
        return jnp.moveaxis(own.reshape(*own.shape[:lead], -1, planes, *own.shape[lead + 1 :]), lead, 0)

    def overlapping(field: Field) -> Field:
        field, indices = _continued(field, len(shape), 0, 1, devices, lead)
        others = [index[None] for index in np.ix_(*indices)]
        others[lead] = indices[lead][rows].reshape(len(rows), *[1] * lead, -1, *[1] * (len(shape) - 1))
        return picked(field, *others)

    def step(total: Array, slab: tuple) -> tuple[Array, None]:
        index = [jax.lax.broadcasted_iota(total.dtype, (planes, *shape[1:]), axis) for axis in range(len(shape))]
        return visit(total, [index[0] + slab[0], *index[1:]], *slab[1:]), None

    firsts = (jnp.arange(0, shape[0], planes, dtype=jnp.int32) + first).astype(total.dtype)
    slabs = firsts, jax.tree.map(cut, own), jax.tree.map(overlapping, corners)
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), total, slabs)[0]


def fold_stacks(visit: Callable[[Array, PyTree, Callable], Array], total: Array, sheet: Sheet, fields: PyTree) -> Array:
    """Pass `total` through `visit(total, fields, fold)` for each stack of planes, so that little is held at a time.

    `fold` is `fold_slabs` for that stack. The fields have a rim, within which differences on the lattice are wrong.
    """
    length, *rest = on_lattice(sheet, sheet.u).shape[:-1]
    most = max(2 * _RIM, _CELLS_IN_A_STACK // math.prod(rest))
    if length <= most or sheet.partition is not None:
        return visit(total, fields, partial(fold_slabs, sheet=sheet))
    planes = max(count for count in range(1, most + 1) if length % count == 0)

    def step(total: Array, first: Array) -> tuple[Array, None]:
        rows = (first + jnp.arange(-_RIM, planes + _RIM, dtype=jnp.int32)) % length
        fold = partial(fold_slabs, sheet=sheet, stack=(first, planes))
        return visit(total, jax.tree.map(lambda field: field[rows], fields), fold), None

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), total, jnp.arange(0, length, planes, jnp.int32))[0]
