"""Cut an unrefined periodic sheet that is on several devices anew, into the slabs that the hybrid scheme reads.

It is done on the devices, so that it works under `jit` and `grad`, and no device ever holds the whole lattice.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from jcoldice.aliases import Flag
from jcoldice.loops.blocks import columns
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.lattice import kuhn_simplices
from jcoldice.mesh_arrays.partition import Partition
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts, on_each_device
from jcoldice.mesh_arrays.window import window_on
from jcoldice.parallel.seam import Seam
from jcoldice.parallel.slabs import add_boxes, fetch_box


@eqx.filter_jit
@on_each_device
def cut_into_slabs(sheet: Sheet) -> tuple[Sheet, Flag]:
    """Return the slabs, and whether the sheet was one whole lattice of even mass. If not, their time is NaN."""
    lattice, devices = sheet.lattice, sheet.devices
    nodes = Grid([2 * n for n in lattice.shape], lattice.box, lattice.origin)
    cells = lattice.shape[0] // devices.size, *lattice.shape[1:]
    sides, first = (2 * cells[0] + 1, *nodes.shape[1:]), cells[0] * devices.rank()
    low = jnp.zeros(sheet.dim, jnp.int32).at[0].set(first)
    window = window_on(sheet.replace(displacement=jnp.zeros_like(sheet.q)), nodes)
    assert window is not None
    index = jnp.round(nodes.in_voxels(sheet.q)).astype(jnp.int32) - window.origin[None]
    site = columns(index % along_last_axis(nodes.shape, index))
    # Of the copies of a node on a cut, only that of the lowest device is sent.
    sent = sheet.node_mask & (sheet.over_copies(jnp.full(len(sheet.q), devices.rank()), "min") == devices.rank())

    def moved(values: Shaped[Array, "rows ..."]) -> Shaped[Array, "slab ..."]:
        def of_column(column: Array) -> Array:
            box = jnp.zeros(window.shape, column.dtype).at[*site].add(jnp.where(sent, column, 0), mode="drop")
            planes = add_boxes(box, window.origin, nodes.shape, devices)
            return fetch_box(planes, sides, 2 * low, nodes.shape, devices).ravel()

        table = values.reshape(len(values), -1).astype(jnp.int32 if values.dtype.itemsize < 4 else values.dtype)
        return jax.lax.map(of_column, table.T).T.reshape(-1, *values.shape[1:]).astype(values.dtype)

    count, weight = lattice_counts(lattice)[1], devices.max(sheet.weights[0, 0])
    uneven = (sheet.simplex_mask[:, None] & (abs(sheet.weights - weight) > 1e-5 * weight)).any()
    whole = ~devices.any(uneven) & (devices.sum(sheet.simplex_count) == count) & window.fits
    simplices = kuhn_simplices(cells, sides, first)
    slab = sheet.changed(moved, lambda values: jnp.zeros((len(simplices), *values.shape[1:]), values.dtype))
    slab = slab.replace(
        simplices=simplices,
        weights=slab.weights + weight,
        node_count=jnp.int32(math.prod(sides)),
        simplex_count=jnp.int32(len(simplices)),
    )
    # The nodes of two planes are on cuts, and their hashes deal them out evenly.
    room = 2 * math.prod(sides[1:]) / devices.size
    seam = Seam.blank(devices.size, math.ceil(room + 8 * room**0.5))
    bounds, reach = jnp.stack([low, low + np.array(cells, np.int32)]), (math.inf,) * sheet.dim
    partition = Partition(bounds[:, 0], bounds, seam, devices, reach, in_slabs=True)
    capacity = sheet.room.capacity_for(math.prod(sides), len(simplices))
    slab = slab.replace(partition=partition).padded(sheet.room.nodes(capacity), capacity).with_seam()
    return slab.replace(time=jnp.where(whole, sheet.time, jnp.nan)), whole
