"""The nodes of an unrefined periodic sheet as one dense lattice, which is all that the hybrid scheme reads.

The vertices and the tracers together are the corners of a lattice that is twice as fine as the sheet's cells. On
several devices each holds a slab of its planes, and then a copy of the next device's first plane.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jcoldice.aliases import Scalar
from jcoldice.errors import InputError, is_concrete
from jcoldice.loops.blocks import padded
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts
from jcoldice.mesh_arrays.slabs import cut_into_slabs
from jcoldice.mesh_arrays.window import within_reach

_NEEDS_A_LATTICE = (
    "the hybrid scheme needs one periodic sheet of even mass that has never been refined; for this one, use "
    'scheme = "accurate"'
)


def node_lattice(lattice: Grid) -> Grid:
    """Return the grid whose voxels have the nodes at their lowest corners."""
    return Grid([2 * n for n in lattice.shape], lattice.box, lattice.origin)


def on_lattice(sheet: Sheet, values: Shaped[Array, "nodes ..."]) -> Shaped[Array, "..."]:
    """Give values on the nodes the shape of their lattice, or of this device's slab. It must be in lattice order."""
    first, *rest = node_lattice(sheet.lattice).shape
    shape = first // sheet.devices.size, *rest
    return values[: math.prod(shape)].reshape(*shape, *values.shape[1:])


def as_rows(sheet: Sheet, field: Shaped[Array, "..."]) -> Shaped[Array, "nodes ..."]:
    """Undo `on_lattice`."""
    if sheet.partition is not None:
        field = jnp.concatenate([field, sheet.devices.from_neighbour(field[:1], 1)])
    return padded(field.reshape(-1, *field.shape[sheet.dim :]), len(sheet.q))


def gathered_on_lattice(sheet: Sheet, values: Float[Array, "nodes dim"]) -> Float[Array, "..."]:
    """Give every device the whole lattice of a vector on the nodes of an unrefined sheet, which may be in any order."""
    shape, live = node_lattice(sheet.lattice).shape, sheet.node_mask[:, None].astype(values.dtype)
    sums = jnp.zeros((math.prod(shape), sheet.dim + 1), values.dtype)
    sums = sheet.devices.sum(sums.at[sites_of(sheet.lattice, sheet.q)].add(jnp.concatenate([live, live * values], 1)))
    return (sums[:, 1:] / sums[:, :1]).reshape(*shape, -1)


def node_mass(sheet: Sheet) -> Scalar:
    """Return the mass that each node stands for."""
    nodes, simplices = lattice_counts(sheet.lattice)
    return sheet.weights[0, 0] * (simplices / nodes)


def in_lattice_order(sheet: Sheet) -> Sheet:
    """Number the nodes in the C order of their lattice. Refuse a sheet that is not one whole lattice of even mass.

    A traced sheet cannot be refused, so it gets a time of NaN, which stops its run.
    """
    if not sheet.lattice.periodic or sheet.particle_count is not None:
        raise InputError(_NEEDS_A_LATTICE)
    if sheet.partition is not None:
        return sheet if sheet.partition.in_slabs and sheet.hybrid else _in_slabs(sheet)
    mesh = sheet.q, sheet.weights, sheet.node_count, sheet.simplex_count
    known = is_concrete(mesh)
    q, weights, *counts = map(np.asarray, mesh) if known else mesh
    nodes, simplices = lattice_counts(sheet.lattice)
    even = (abs(weights[:simplices] - weights[0, 0]) <= 1e-5 * weights[0, 0]).all()
    whole = (counts[0] == nodes) & (counts[1] == simplices) & even
    if known and not whole:
        raise InputError(_NEEDS_A_LATTICE)
    if not known:
        return _sorted(sheet).replace(time=jnp.where(whole, sheet.time, jnp.nan))
    return sheet if (sites_of(sheet.lattice, q[:nodes]) == np.arange(nodes)).all() else _sorted(sheet)


def as_hybrid(sheet: Sheet) -> Sheet:
    """Return a sheet that is not traced as the hybrid scheme would leave it, with the reach that it now needs."""
    sheet = in_lattice_order(sheet).replace(hybrid=True)
    return sheet if sheet.partition is None else within_reach(sheet, anew=True)


def require_equal_slabs(lattice: Grid, devices: int) -> None:
    if lattice.shape[0] % devices:
        raise InputError(
            f"the hybrid scheme gives each device an equal slab, and {devices} devices do not divide "
            f'{lattice.shape[0]} cells; change either number, or use scheme = "accurate"'
        )


def _in_slabs(sheet: Sheet) -> Sheet:
    assert sheet.partition is not None
    require_equal_slabs(sheet.lattice, sheet.devices.size)
    if sheet.simplex_fields:
        raise InputError("on several devices, the hybrid scheme carries no fields on simplices; put them on the nodes")
    reach = sheet.partition.reach
    if is_concrete(sheet):
        sheet = within_reach(sheet.replace(displacement=0 * sheet.displacement), anew=True).replace(
            displacement=sheet.displacement
        )
    slabs, whole = cut_into_slabs(sheet)
    if is_concrete(whole) and not whole:
        raise InputError(_NEEDS_A_LATTICE)
    return slabs.with_reach([reach[0]] + [np.inf] * (sheet.dim - 1))


def sites_of(lattice: Grid, q: Any) -> Any:
    """Return the place of each node in the C order of the lattice, in NumPy or JAX."""
    nodes = node_lattice(lattice)
    index = ((q - along_last_axis(nodes.origin, q)) / along_last_axis(nodes.spacing, q)).round().astype(np.int32)
    return sum(index[:, axis] % n * math.prod(nodes.shape[axis + 1 :]) for axis, n in enumerate(nodes.shape))


@eqx.filter_jit
def lattice_rows(sheet: Sheet) -> Int[Array, " nodes"]:
    """Return the row that `in_lattice_order` gives each node. The padding keeps its rows."""
    return jnp.where(sheet.node_mask, sites_of(sheet.lattice, sheet.q), jnp.arange(len(sheet.q), dtype=jnp.int32))


@eqx.filter_jit
def _sorted(sheet: Sheet) -> Sheet:
    rows, sites = jnp.arange(len(sheet.q), dtype=jnp.int32), lattice_rows(sheet)
    order = rows.at[sites].set(rows)
    sheet = sheet.changed(lambda values: values[order], lambda values: values)
    return sheet.replace(simplices=jnp.where(sheet.simplex_mask[:, None], sites[sheet.simplices], 0))


def grid_suits_nodes(shape: Sequence[int], lattice: Grid) -> bool:
    """Say whether a grid's sides are multiples or divisors of the nodes', so that the two do not beat."""
    return not any(n % (2 * cells) and 2 * cells % n for n, cells in zip(shape, lattice.shape, strict=False))
