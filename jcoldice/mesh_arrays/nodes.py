"""The nodes of an unrefined periodic sheet as one dense lattice, which is all that the hybrid scheme reads.

The vertices and the tracers together are the corners of a lattice that is twice as fine as the sheet's cells.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from jcoldice.aliases import Scalar
from jcoldice.errors import InputError, is_concrete
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts

ONE_DEVICE = 'the hybrid scheme runs on one device; for several, use scheme = "accurate"'


def node_lattice(lattice: Grid) -> Grid:
    """Return the grid whose voxels have the nodes at their lowest corners."""
    return Grid([2 * n for n in lattice.shape], lattice.box, lattice.origin)


def on_lattice(sheet: Sheet, values: Shaped[Array, "nodes ..."]) -> Shaped[Array, "..."]:
    """Give values on the nodes the shape of their lattice. The sheet must be in lattice order."""
    shape = node_lattice(sheet.lattice).shape
    return values[: math.prod(shape)].reshape(*shape, *values.shape[1:])


def node_mass(sheet: Sheet) -> Scalar:
    """Return the mass that each node stands for."""
    nodes, simplices = lattice_counts(sheet.lattice)
    return sheet.weights[0, 0] * (simplices / nodes)


def in_lattice_order(sheet: Sheet) -> Sheet:
    """Number the nodes in the C order of their lattice. Refuse a sheet that is not one whole lattice of even mass.

    A traced sheet cannot be refused, so it gets a time of NaN, which stops its run.
    """
    if sheet.partition is not None:
        raise InputError(ONE_DEVICE)
    mesh = sheet.q, sheet.weights, sheet.node_count, sheet.simplex_count
    known = is_concrete(mesh)
    q, weights, *counts = map(np.asarray, mesh) if known else mesh
    nodes, simplices = lattice_counts(sheet.lattice)
    even = (abs(weights[:simplices] - weights[0, 0]) <= 1e-5 * weights[0, 0]).all()
    whole = (counts[0] == nodes) & (counts[1] == simplices) & even
    if not sheet.lattice.periodic or sheet.particle_count is not None or (known and not whole):
        raise InputError(
            "the hybrid scheme needs one periodic sheet of even mass that has never been refined; for this one, use "
            'scheme = "accurate"'
        )
    if not known:
        return _sorted(sheet).replace(time=jnp.where(whole, sheet.time, jnp.nan))
    return sheet if (_sites(sheet.lattice, q[:nodes]) == np.arange(nodes)).all() else _sorted(sheet)


def _sites(lattice: Grid, q: Any) -> Any:
    """Return the place of each node in the C order of the lattice, in NumPy or JAX."""
    nodes = node_lattice(lattice)
    index = ((q - along_last_axis(nodes.origin, q)) / along_last_axis(nodes.spacing, q)).round().astype(np.int32)
    return sum(index[:, axis] % n * math.prod(nodes.shape[axis + 1 :]) for axis, n in enumerate(nodes.shape))


@eqx.filter_jit
def lattice_rows(sheet: Sheet) -> Int[Array, " nodes"]:
    """Return the row that `in_lattice_order` gives each node. The padding keeps its rows."""
    return jnp.where(sheet.node_mask, _sites(sheet.lattice, sheet.q), jnp.arange(len(sheet.q), dtype=jnp.int32))


@eqx.filter_jit
def _sorted(sheet: Sheet) -> Sheet:
    rows, sites = jnp.arange(len(sheet.q), dtype=jnp.int32), lattice_rows(sheet)
    order = rows.at[sites].set(rows)
    sheet = sheet.changed(lambda values: values[order], lambda values: values)
    return sheet.replace(simplices=jnp.where(sheet.simplex_mask[:, None], sites[sheet.simplices], 0))
