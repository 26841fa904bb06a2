"""Cut and merge pieces of a sheet on the host, and put them on their devices.

A piece is a `Sheet` of NumPy arrays with no padding and no partition.
"""

import math
from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from jcoldice.errors import InputError, is_concrete
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.partition import SHEET, Partition, cell_keys, node_keys, seam_room
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Room, Sheet, on_each_device
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.parallel.seam import Seam

#: Cuts hold the first key of each device on the curve, and then one past the last key.
Cuts = Int[np.ndarray, " cuts"]
END = 2**30


def pieces_of(sheet: Sheet) -> list[Sheet]:
    """One piece for each device of this process. The arrays may be views of the devices' own."""
    parts = sheet.devices.parts(sheet.replace(partition=None)) if sheet.partition else [jax.tree.map(np.asarray, sheet)]
    return [part.changed(lambda x, n=part.node_count: x[:n], lambda x, n=part.simplex_count: x[:n]) for part in parts]


def whole_piece(sheet: Sheet) -> Sheet:
    """The whole sheet as one piece, which every process receives."""
    if not is_concrete(sheet) or sheet.time.ndim:
        raise InputError("this works on the host, on one sheet; call it outside jit, grad and vmap")
    return joined_pieces(sheet)


def whole_mesh(sheet: Sheet) -> Sheet:
    return pieces_of(whole_piece(sheet).as_mesh())[0]


@singledispatch
def joined_pieces(sheet: Sheet) -> Sheet:
    return pieces_of(sheet)[0] if sheet.partition is None else merged(sheet.devices.from_devices(pieces_of(sheet)))


def _end_to_end(pieces: Sequence[Sheet]) -> Any:
    whole = jax.tree.map(lambda *parts: np.concatenate(parts) if np.ndim(parts[0]) else parts[0], *pieces)
    return whole.replace(patches=pieces[0].patches)


@singledispatch
def simplex_counts(sheet: Sheet) -> Int[np.ndarray, " devices"]:
    if sheet.partition is None:
        return np.array([sheet.simplex_count], np.int64)
    return np.array(
        sheet.devices.from_devices([int(each.value) for each in sheet.devices.parts(Each(sheet.simplex_count))])
    )


def counted(piece: Sheet) -> Sheet:
    """The piece with its counts set from its arrays."""
    particles = None if piece.particle_count is None else np.int32((piece.level < 0).sum())
    nodes, simplices = np.int32(len(piece.q)), np.int32(len(piece.simplices))
    return piece.replace(node_count=nodes, simplex_count=simplices, particle_count=particles)


def subset(piece: Sheet, rows: Int[np.ndarray, " rows"]) -> Sheet:
    """The piece that holds only these simplices and their nodes."""
    elements, used = np.asarray(piece.simplices)[rows], np.zeros(len(piece.q), bool)
    used[elements] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return counted(piece.changed(lambda x: x[used], lambda x: x[rows]).replace(simplices=numbers[elements]))


def merged(pieces: Sequence[Sheet]) -> Sheet:
    """Merge pieces into one that has one copy of each node, and its nodes and simplices in the order of the curve."""
    starts = np.cumsum([0, *(len(piece.q) for piece in pieces[:-1])], dtype=np.int32)
    pieces = [piece.replace(simplices=piece.simplices + start) for piece, start in zip(pieces, starts, strict=True)]
    whole = _end_to_end(pieces)
    words = node_keys(whole.lattice, whole.q.T)
    packed = [cell.astype(np.int64) << 30 | rest for cell, rest in zip(words[::2], words[1::2], strict=True)]
    packed += [whole.node_fields[SHEET]] if SHEET in whole.node_fields else []
    order = np.lexsort([*packed, cell_keys(whole.lattice, words[::2])])
    first = np.any([np.diff(word[order], prepend=-1) != 0 for word in packed], 0)
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.cumsum(first) - 1
    rows = np.lexsort([simplex_keys(whole), whole.level >= 0])
    whole = whole.replace(simplices=numbers[whole.simplices])
    return counted(whole.changed(lambda x: x[order[first]], lambda x: x[rows]))


def simplex_cells(sheet: Sheet) -> list[Any]:
    """The index on each axis of the lattice cell that each simplex lies in, in NumPy or JAX."""
    lattice, xp, cells = sheet.lattice, sheet.q.__array_namespace__(), []
    for axis, (low, spacing, n) in enumerate(zip(lattice.origin, lattice.spacing, lattice.shape, strict=True)):
        place = (sheet.q[:, axis] - low) / spacing
        first, *others = (place[sheet.simplices[:, vertex]] for vertex in range(sheet.dim + 1))
        edges = sum(x - first - (n * xp.round((x - first) / n) if lattice.periodic else 0) for x in others)
        cell = xp.floor(first + edges / (sheet.dim + 1)).astype(np.int32)
        cells.append(cell % n if lattice.periodic else cell.clip(0, n - 1))
    return cells


def simplex_keys(piece: Sheet) -> Int[np.ndarray, " simplices"]:
    return cell_keys(piece.lattice, simplex_cells(piece))


def dealt(pieces: Sequence[tuple[int, Sheet]], cuts: Cuts, devices: DeviceGroup) -> list[Sheet]:
    """The piece that the cuts give each device of this process, from pairs (rank, piece) that are cut in any way."""
    parcels, nothing = [], subset(pieces[0][1], np.zeros(0, int))
    for rank, piece in pieces:
        owners = np.searchsorted(cuts, simplex_keys(piece), "right") - 1
        parcels += [(rank, int(owner), subset(piece, np.flatnonzero(owners == owner))) for owner in np.unique(owners)]
    return [merged([nothing, *received]) for received in devices.deliver(parcels)]


def placed(
    pieces: Sequence[Sheet],
    cuts: Cuts,
    devices: DeviceGroup,
    capacity: int,
    reach: Sequence[float],
    room: int = 0,
    spare: float = 1.25,
) -> Sheet:
    """Put the pieces on their devices as one sheet, with at least this capacity on each and this room in the seam."""
    lattice, parts = pieces[0].lattice, []
    sizes = Room.of(lattice, divided=True)
    needs = [sizes.capacity_for(len(piece.q), len(piece.simplices)) for piece in pieces]
    capacity = max(capacity, 1, *devices.from_devices(needs))
    if capacity > LARGEST_CAPACITY:
        raise InputError(f"{capacity:,} simplices pass the limit of {LARGEST_CAPACITY:,} a device; use more devices")
    for rank, piece in zip(devices.ranks, pieces, strict=True):
        cells = simplex_cells(piece)
        bounds = [[cell.min(initial=END) for cell in cells], [cell.max(initial=0) + 1 for cell in cells]]
        unsewn: Any = cuts[rank : rank + 2].astype(np.int32), np.array(bounds, np.int32), None
        partition = Partition(*unsewn, devices=devices, reach=tuple(reach))  # type: ignore[misc]
        parts.append(piece.padded(sizes.nodes(capacity), capacity).replace(partition=partition))
    sheet, room = devices.joined(parts), max(room, seam_room(lattice, capacity, devices))
    while True:
        sewn = sheet.replace(partition=_sewn(sheet, room))
        fullest = max(devices.from_devices([int(seam.filled.max()) for seam in devices.parts(sewn.partition.seam)]))
        if spare * fullest <= room:
            return sewn
        room = math.ceil(1.6 * fullest)


@eqx.filter_jit
@on_each_device
def _sewn(sheet: Sheet, room: int) -> Any:
    return sheet.with_seam(Seam.blank(sheet.devices.size, room)).partition


def first_reach(pieces: Sequence[Sheet], lattice: Grid, devices: DeviceGroup) -> list[float]:
    """The reach of a sheet that has yet to be displaced: 1.5 times the size of a part, plus a tenth of the box."""
    if not lattice.periodic:
        return [math.inf] * lattice.dim
    spans = [[np.ptp(cell) + 1 if cell.size else 0 for cell in simplex_cells(piece)] for piece in pieces]
    return (1.5 * np.max(devices.from_devices(spans), 0) * lattice.spacing + 0.1 * np.array(lattice.box)).tolist()
