"""The sheet's groups in a snapshot, written and read one device's piece at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import singledispatch
from typing import Any

import equinox as eqx
import h5py
import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.aliases import with_values
from jcoldice.cosmology import PARAMETERS, Cosmology
from jcoldice.files import is_stored
from jcoldice.io.groups import Group
from jcoldice.mesh_arrays.cuts import balanced_cuts
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.pieces import counted, dealt, pieces_of, placed
from jcoldice.mesh_arrays.sheet import Mesh, Sheet, on_each_device
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.universe import Universe

_REFERENCE = ("initial_displacement", "initial_u")
_FLAGS = ("centred", "hybrid", "random_field")
_ROWS_AT_ONCE = 2**20


def write_sheet(file: h5py.File | None, sheet: Sheet) -> None:
    """Write the sheet's groups. Every process that holds a part calls this, and the one that leads has the file."""
    devices, (pieces, owned, counts) = sheet.devices, stored_pieces(sheet, file)
    for rank, groups in enumerate(one_by_one(devices, list(map(_datasets, pieces, owned)))):
        assert file is not None
        for name, arrays, rows in zip(("nodes", "simplices", "particles"), groups, counts.T, strict=False):
            write_rows(file.require_group(name), arrays, rows[:rank].sum(), rows.sum())
    if file is not None:
        file["simplices"].attrs.update(
            {name: getattr(sheet, name) for name in _FLAGS}, capacity=sheet.capacity * devices.size
        )
        file.create_group("lattice").attrs.update(asdict(sheet.lattice))
        universe = pieces[0].universe
        if universe is not None:
            numbers = {name: getattr(universe.cosmology, name) for name in PARAMETERS} | vars(universe)
            numbers = {name: value for name, value in numbers.items() if eqx.is_array(value)}
            file.create_group("universe").attrs.update(numbers)
        patches = pieces[0].patches
        if patches is not None:
            arrays = {name: getattr(patches, name) for name in ("centre", "strength", "velocity", "drifts")}
            group = file.create_group("patches")
            write_rows(group, {k: v for k, v in arrays.items() if v is not None})
            group.attrs.update(shape=patches.shape, short=patches.short)
            group.create_group("grid").attrs.update(asdict(patches.grid))


@singledispatch
def stored_pieces(sheet: Sheet, file: h5py.File | None) -> tuple[list[Sheet], list[Any], np.ndarray]:
    """Return this process's pieces with their nodes numbered as in the file, and the nodes that each is to write.

    The last result counts each device's nodes, simplices and particles. Any cuts are written here.
    """
    devices, pieces = sheet.devices, pieces_of(sheet)
    owned: list[Any] = [slice(None)]
    counts = np.array([[len(piece.q), (piece.level >= 0).sum(), (piece.level < 0).sum()] for piece in pieces], np.int64)
    if sheet.partition is not None:
        names = [
            (owner[:n], place[:n])
            for (owner, place), n in zip(
                (each.value for each in devices.parts(_node_names(sheet))), counts[:, 0], strict=True
            )
        ]
        owned = [owner == rank for (owner, _), rank in zip(names, devices.ranks, strict=True)]
        counts[:, 0] = [own.sum() for own in owned]
        counts = np.array(devices.from_devices(list(counts)))
        firsts = (counts[:, 0].cumsum() - counts[:, 0]).astype(np.int32 if counts[:, 0].sum() < 2**31 else np.int64)
        pieces = [
            piece.replace(simplices=(firsts[owner] + place)[piece.simplices])
            for piece, (owner, place) in zip(pieces, names, strict=True)
        ]
        stretches = devices.from_devices([part.stretch for part in devices.parts(sheet.partition)])
        if file is not None:
            group = file.create_group("partition")
            group.attrs.update(reach=sheet.partition.reach, seam=sheet.partition.seam.room)
            write_rows(group, {"cuts": np.append(np.array(stretches)[:, 0], stretches[-1][1])})
            write_rows(group, {"simplices": counts[:, 1], "particles": counts[:, 2]})
    return pieces, owned, counts


def one_by_one(devices: DeviceGroup, values: Sequence[Any]) -> Iterator[Any]:
    """Yield each device's value in turn to the process that leads.

    The others must exhaust this too, and get nothing.
    """
    for rank in range(devices.size):
        arrived = devices.deliver(
            [(rank, 0, value) for own, value in zip(devices.ranks, values, strict=True) if own == rank]
        )
        if devices.leads:
            yield arrived[0][0]


@eqx.filter_jit
@on_each_device
def _node_names(sheet: Sheet) -> Each:
    """The owner of each node, which is the lowest device that has it, and its place among that owner's nodes."""
    owner = sheet.over_copies(jnp.full(len(sheet.u), sheet.devices.rank()), "min")
    own = owner == sheet.devices.rank()
    return Each((owner, sheet.over_copies(jnp.where(own, jnp.cumsum(own, dtype=jnp.int32) - 1, -1), "max")))


def _datasets(piece: Sheet, owned: Any) -> list[dict[str, Any]]:
    """The datasets of a piece by name: one dict for the nodes, one for the simplices, and one for any particles."""

    def part(arrays: dict[str, Any], fields: dict[str, Any], rows: Any) -> dict[str, Any]:
        arrays = arrays | {f"fields/{name}": field for name, field in fields.items()}
        return {name: array[rows] for name, array in arrays.items() if array is not None}

    nodes = {"q": piece.q, "displacement": piece.displacement, "u": piece.u, "x": piece.x}
    nodes |= dict(zip(_REFERENCE, piece.reference or (), strict=False))
    simplices = {"nodes": piece.simplices, "mass": piece.mass, "level": piece.level, "ancestry": piece.ancestry}
    simplices["weights"] = piece.weights if piece.weights.shape[1] > 1 else None
    first, fields = piece.particle_count, piece.simplex_fields
    groups = [part(nodes, piece.node_fields, owned), part(simplices, fields, slice(first, None))]
    particles = {"node": piece.simplices[:, 0], "mass": piece.weights[:, 0]}
    return groups if first is None else [*groups, part(particles, fields, slice(first))]


def write_rows(
    group: h5py.Group, arrays: dict[str, Any], first: int = 0, total: int | None = None, stride: int = 1
) -> None:
    """Write the arrays from row `first` on, into datasets of `total` rows. By default the datasets hold just these."""
    for name, array in arrays.items():
        if name not in group:
            shape = len(array) if total is None else total, *array.shape[1:]
            rows = min(shape[0], max(1, 2**20 // (array.itemsize * max(1, int(np.prod(shape[1:]))))))
            layout = {"chunks": (1 if stride > 1 else rows, *shape[1:]), "fletcher32": True} if all(shape) else {}
            group.create_dataset(name, shape, array.dtype, **layout)
        if len(array):
            group[name][first : first + stride * len(array) : stride] = array


def read_rows(dataset: h5py.Dataset, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """Read the rows of a dataset that a slice, or an array of ascending row numbers, selects."""
    if not is_stored(dataset):
        raise ValueError(f"{dataset.name} claims more than the file holds")
    if isinstance(rows, slice):
        return dataset[rows]
    runs = np.split(rows, np.flatnonzero(np.diff(rows // _ROWS_AT_ONCE)) + 1)
    return np.concatenate([dataset[:0], *(dataset[run[0] : run[-1] + 1][run - run[0]] for run in runs if run.size)])


def read_grid(group: Group) -> Grid:
    return Grid(**{name: np.asarray(value).tolist() for name, value in group.attrs.items()})


def read_pieces(file: Group, time: float, devices: DeviceGroup) -> list[Sheet]:
    """Read consecutive simplices for each device of this process.

    If as many devices wrote the file, each gets the simplices that it wrote.
    """

    def rows(group: str, rank: int) -> slice:
        count = len(file[group]["mass"]) if group in file else 0
        ends = [count * device // devices.size for device in range(devices.size + 1)]
        if was_written_by(file, devices):
            ends = [0, *read_rows(file["partition"][group]).cumsum()]
        return slice(ends[rank], ends[rank + 1])

    return [
        _read_piece(file, time, rows("simplices", r), rows("particles", r), devices.size == 1) for r in devices.ranks
    ]


def sheet_from_pieces(file: Group, pieces: list[Sheet], devices: DeviceGroup) -> Sheet:
    """Put the pieces on their devices, with the file's cuts if they suit these devices, and otherwise with new ones."""
    capacity = -(-int(file["simplices"].attrs["capacity"]) // devices.size)
    if devices.size == 1:
        sheet = jax.tree.map(jnp.asarray, pieces[0])
        return sheet.with_capacity(max(capacity, sheet.least_capacity()))
    if was_written_by(file, devices):
        layout = file["partition"]
        return placed(
            pieces,
            read_rows(layout["cuts"]),
            devices,
            capacity,
            layout.attrs["reach"].tolist(),
            int(layout.attrs["seam"]),
            spare=1,
        )
    cuts = balanced_cuts(pieces, [np.ones(len(piece.level)) for piece in pieces], devices)[0]
    pieces = dealt(list(zip(devices.ranks, pieces, strict=True)), cuts, devices)
    return within_reach(placed(pieces, cuts, devices, capacity, [np.inf] * pieces[0].dim), anew=True)


def was_written_by(file: Group, devices: DeviceGroup) -> bool:
    """Whether the file has cuts for this number of devices."""
    if "slabs" in file:
        return bool(file["slabs"].attrs["devices"] == devices.size)
    return "partition" in file and len(file["partition"]["simplices"]) == devices.size


def _read_piece(file: Group, time: float, rows: slice, particles: slice, whole: bool) -> Sheet:
    nodes, fields = file["nodes"], _read_simplices(file["simplices"], rows)
    if "particles" in file:
        first = _read_particles(file["particles"], particles, fields)
        fields = jax.tree.map(lambda *both: np.concatenate(both), first, fields) | {"particle_count": 0}
    elements = fields["simplices"]
    if elements.min(initial=0) < 0 or elements.max(initial=0) >= len(nodes["q"]):
        raise ValueError("its simplices name nodes that it does not have")
    used, numbers = (slice(None), elements) if whole else np.unique(elements, return_inverse=True)
    fields |= {"q": read_rows(nodes["q"], used), "simplices": numbers.reshape(elements.shape).astype(np.int32)}
    return counted(Mesh(**fields, **shared_fields(file, time, used), node_count=np.int32(0), simplex_count=np.int32(0)))  # type: ignore[arg-type]


def shared_fields(file: Group, time: float, rows: slice | np.ndarray) -> dict[str, Any]:
    """Read the fields that both kinds of sheet have, with these rows of the nodes."""
    nodes = file["nodes"]
    return {
        **{name: read_rows(nodes[name], rows) for name in ("displacement", "u")},
        "reference": tuple(read_rows(nodes[name], rows) for name in _REFERENCE if name in nodes) or None,
        "node_fields": read_fields(nodes, rows),
        "time": nodes["u"].dtype.type(time),
        **{name: bool(file["simplices"].attrs[name]) for name in ("centred", "random_field")},
        "patches": read_patches(file["patches"]) if "patches" in file else None,
        "universe": _read_universe(file["universe"]) if "universe" in file else None,
        "lattice": read_grid(file["lattice"]),
    }


def _read_universe(group: Group) -> Universe:
    """The numbers keep the precision in which they were stored."""
    numbers = {name: np.asarray(value) for name, value in group.attrs.items()}
    cosmology = with_values(Cosmology(), **{name: numbers.get(name) for name in PARAMETERS})
    return with_values(Universe(cosmology), **{name: numbers.get(name) for name in ("box", "untouched", "skew")})


def read_patches(group: Group) -> Patches:
    arrays: dict[str, Any] = {name: read_rows(group[name]) for name in group if name != "grid"}
    arrays["short"] = np.asarray(group.attrs["short"])
    return Patches(**arrays, grid=read_grid(group["grid"]), shape=tuple(group.attrs["shape"].tolist()))


def _read_simplices(group: Group, rows: slice) -> dict[str, Any]:
    return {
        "simplices": read_rows(group["nodes"], rows),
        "weights": read_rows(group["weights"], rows) if "weights" in group else read_rows(group["mass"], rows)[:, None],
        "level": read_rows(group["level"], rows),
        "ancestry": read_rows(group["ancestry"], rows) if "ancestry" in group else None,
        "simplex_fields": read_fields(group, rows),
    }


def _read_particles(group: Group, rows: slice, like: dict[str, Any]) -> dict[str, Any]:
    """Read particles as simplices whose nodes are all the same one."""
    node, mass = (read_rows(group[name], rows)[:, None] for name in ("node", "mass"))
    blank = jax.tree.map(lambda array: np.zeros((len(node), *array.shape[1:]), array.dtype), like)
    return blank | {
        "simplices": blank["simplices"] + node,
        "weights": blank["weights"] + mass,
        "level": blank["level"] - 1,
        "simplex_fields": read_fields(group, rows),
    }


def read_fields(group: Group, rows: slice | np.ndarray) -> dict[str, np.ndarray]:
    return {name: read_rows(dataset, rows) for name, dataset in group.get("fields", {}).items()}
