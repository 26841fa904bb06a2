"""A lattice in a snapshot. It has the datasets of a mesh, but only those of its nodes are read back."""

from typing import Any

import h5py
import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.io.groups import Group
from jcoldice.io.sheet_groups import read_fields, read_grid, read_rows, shared_fields, stored_pieces
from jcoldice.lattice.nodes import node_lattice
from jcoldice.lattice.sheet import Lattice, Slabs
from jcoldice.mesh_arrays.kuhn import at_rest, kuhn_simplices
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.devices import DeviceGroup


@stored_pieces.register
def _(sheet: Lattice, file: h5py.File | None) -> tuple[list[Sheet], list[Any], np.ndarray]:
    devices, nodes, pieces = sheet.devices, node_lattice(sheet.lattice), []
    cells = sheet.lattice.shape[0] // devices.size, *sheet.lattice.shape[1:]
    slabs = devices.parts(sheet) if sheet.partition else [jax.tree.map(np.asarray, sheet)]
    for rank, slab in zip(devices.ranks, slabs, strict=True):
        axes = [np.arange(2 * n) + 2 * n * rank * (axis == 0) for axis, n in enumerate(cells)]
        along = [
            (low + i * h) % side for i, low, h, side in zip(axes, nodes.origin, nodes.spacing, nodes.box, strict=True)
        ]
        q = np.stack(np.meshgrid(*(each.astype(slab.u.dtype) for each in along), indexing="ij", copy=False), -1)
        piece = at_rest(sheet.lattice, q.reshape(slab.u.shape), kuhn_simplices(cells, nodes.shape, rank * cells[0], np))
        fields = {name: getattr(slab, name) for name in (*slab.arrays[0], *slab.arrays[1], "patches", "universe")}
        pieces.append(piece.replace(**fields, weights=np.broadcast_to(slab.simplex_mass, piece.weights.shape)))
    if sheet.partition is not None and file is not None:
        file.create_group("slabs").attrs.update(reach=sheet.partition.reach, devices=devices.size)
    return pieces, [slice(None)] * len(pieces), np.array([[len(pieces[0].q), sheet.capacity, 0]] * devices.size)


def read_slabs(file: Group, time: float, devices: DeviceGroup) -> list[Sheet]:
    """Read the slab of each device of this process."""
    lattice, simplices = read_grid(file["lattice"]), file["simplices"]
    if (len(file["nodes"]["u"]), len(simplices["mass"])) != lattice_counts(lattice):
        raise ValueError("its rows are not those of its lattice")
    each, mass = len(file["nodes"]["u"]) // devices.size, read_rows(simplices["mass"], slice(1))[0]
    own: dict[str, Any] = {
        "simplex_fields": read_fields(simplices, slice(None)),
        "partition": Slabs.of(lattice, devices),
    }
    rows = (slice(rank * each, (rank + 1) * each) for rank in devices.ranks)
    return [Lattice(mass, True, **own, **shared_fields(file, time, some)) for some in rows]


def lattice_from_slabs(file: Group, slabs: list[Sheet], devices: DeviceGroup) -> Sheet:
    """Join the slabs. As many devices get the windows that they had, and so add up the energy in the same order."""
    if devices.size == 1:
        return jax.tree.map(jnp.asarray, slabs[0])
    if "slabs" in file and file["slabs"].attrs["devices"] == devices.size:
        return devices.joined(slabs).with_reach(file["slabs"].attrs["reach"].tolist())
    return within_reach(devices.joined(slabs), anew=True)
