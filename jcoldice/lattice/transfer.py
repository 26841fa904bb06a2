"""Take the arrays of an unrefined periodic sheet to another that has the same nodes, in another order or other parts.

It is done on the devices, so that it works under `jit` and `grad`, and no device ever holds the whole lattice.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from jcoldice.lattice.nodes import node_lattice, sites_of
from jcoldice.loops.blocks import columns
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.sheet import NODE_FIELDS, Sheet, on_each_device
from jcoldice.mesh_arrays.window import Window, window_on
from jcoldice.parallel.devices import Each
from jcoldice.parallel.slabs import Slab, add_boxes, fetch_box


@eqx.filter_jit
@on_each_device
def moved_between(old: Sheet, new: Sheet) -> Each:
    """Return the arrays over the nodes of the `old` sheet by name, with the rows of the `new` one."""
    shape, devices, (window, site) = node_lattice(old.lattice).shape, old.devices, _places(old)
    # Of the copies of a node on a cut, only that of the lowest device is sent.
    sent = old.node_mask & (old.over_copies(jnp.full(len(old.u), devices.rank()), "min") == devices.rank())

    def of_column(column: Array) -> Array:
        box = (
            jnp.zeros(shape if window is None else window.shape, column.dtype)
            .at[*site]
            .add(jnp.where(sent, column, 0), mode="drop")
        )
        return at_nodes(box if window is None else add_boxes(box, window.origin, shape, devices), new)

    def moved(values: Shaped[Array, "rows ..."]) -> Array:
        table = values.reshape(len(values), -1).astype(jnp.int32 if values.dtype.itemsize < 4 else values.dtype)
        return jax.lax.map(of_column, table.T).T.reshape(-1, *values.shape[1:]).astype(values.dtype)

    return Each({name: jax.tree.map(moved, getattr(old, name)) for name in NODE_FIELDS[1:]})


def at_nodes(planes: Slab, sheet: Sheet) -> Shaped[Array, " nodes"]:
    """Read a field at the nodes. It is on their lattice or a finer one, and its planes are dealt out to the devices."""
    window, site = _places(sheet, planes.shape[-1] // node_lattice(sheet.lattice).shape[-1])
    if window is not None:
        planes = fetch_box(planes, window.shape, window.origin, node_lattice(sheet.lattice).shape, sheet.devices)
    return jnp.where(sheet.node_mask, planes.at[*site].get(mode="clip"), 0)


def _places(sheet: Sheet, times: int = 1) -> tuple[Window | None, list[Array]]:
    """Return the box of the lattice that holds this device's nodes, and their indices in it."""
    nodes = node_lattice(sheet.lattice)
    window = window_on(sheet.replace(displacement=jnp.zeros_like(sheet.u)), nodes)
    index = jnp.round(times * nodes.in_voxels(sheet.q)).astype(jnp.int32) - (
        0 if window is None else window.origin[None]
    )
    return window, columns(index % (times * along_last_axis(nodes.shape, index)))


def simplex_order(old: Sheet, new: Sheet) -> Int[Array, " simplices"]:
    """Return the row of each of the `new` mesh's simplices in the `old` one. A simplex is known by its vertices."""

    def by_vertices(mesh: Sheet) -> Array:
        return jnp.lexsort(jnp.sort(sites_of(mesh.lattice, mesh.q)[mesh.simplices[: new.capacity, : mesh.dim + 1]]).T)

    return by_vertices(old)[jnp.argsort(by_vertices(new))]
