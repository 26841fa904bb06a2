"""Snapshots in HDF5: all that a run needs in order to go on. docs/snapshots.md gives the format."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.dynamics.state import Energy, State, as_state
from jcoldice.errors import InputError, require_float64
from jcoldice.io.files import is_stored, open_input, written_atomically
from jcoldice.io.history import Row, time_name
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, capacity_for

FORMAT_VERSION = 1

_STATE = ("status", "steps", "dt", "needed_capacity", "mass_outside", "stiffness", "started")
_REFERENCE = ("initial_displacement", "initial_u")


@dataclass(frozen=True)
class Snapshot:
    """A run at one time.

    Attributes:
        state: The sheet, and how the run stands. `simulate` and `evolve` go on from it. For writing, a
            bare sheet will do.
        expanding: Whether the sheet's time is a scale factor.
        density: On `grid`: over the mean if periodic, else as mass per volume.
        settings: The run file, with every default filled in.
        units: What each quantity is measured in.
        history: The rows of history.csv so far.
    """

    state: State
    expanding: bool
    density: Float[np.ndarray, "*shape"] | None = None
    grid: Grid | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    units: dict[str, Any] = field(default_factory=dict)
    history: list[Row] = field(default_factory=list)


def write_snapshot(path: str | PathLike[str], snapshot: Snapshot) -> None:
    """Write the file whole, or not at all."""
    state = as_state(snapshot.state)
    sheet = state.sheet
    if sheet.time.ndim:
        raise InputError("a snapshot holds one run; take a member of this batch first, with jax.tree.map")
    nodes = {"q": sheet.q, "displacement": sheet.displacement, "u": sheet.u}
    nodes |= dict(zip(_REFERENCE, sheet.reference or (), strict=False))
    nodes = {name: np.asarray(array)[: int(sheet.node_count)] for name, array in nodes.items()}  # type: ignore[misc]
    elements, weights, level = (
        np.asarray(a)[: int(sheet.simplex_count)] for a in (sheet.simplices, sheet.weights, sheet.level)
    )
    simplices = {"nodes": elements, "mass": weights.mean(1), "level": level}
    with written_atomically(Path(path)) as raw, h5py.File(raw, "w", libver=("v108", "v108")) as file:
        file.attrs.update(format_version=FORMAT_VERSION, written_by=f"jcoldice {version('jcoldice')}")
        file.attrs[time_name(snapshot.expanding)] = float(sheet.time)
        file.attrs.update(settings=json.dumps(snapshot.settings), units=json.dumps(snapshot.units))
        _write_group(file, "nodes", nodes | {"x": nodes["q"] + nodes["displacement"]})
        _write_group(file, "simplices", simplices | ({"weights": weights} if weights.shape[1] > 1 else {}))
        file["simplices"].attrs["capacity"] = sheet.capacity
        file.create_group("lattice").attrs.update(asdict(sheet.lattice))
        file.create_group("state").attrs.update({name: np.asarray(getattr(state, name)) for name in _STATE})
        file.create_group("state/energy").attrs.update(
            {f.name: float(getattr(state.energy, f.name)) for f in fields(Energy)}
        )
        names = snapshot.history[0] if snapshot.history else ()
        _write_group(file, "history", {name: np.array([row[name] for row in snapshot.history]) for name in names})
        if snapshot.grid is not None:
            file.create_group("grid").attrs.update(asdict(snapshot.grid))
        if snapshot.density is not None:
            _write_group(file, "/", {"density": np.asarray(snapshot.density)})


def _write_group(file: h5py.File, name: str, arrays: dict[str, Any]) -> None:
    group = file.require_group(name)
    for key, array in arrays.items():
        rows = min(len(array), max(1, 2**20 // array[0].nbytes))
        group.create_dataset(key, data=array, chunks=(rows, *array.shape[1:]), fletcher32=True)


@contextmanager
def open_snapshot(path: Path) -> Iterator[h5py.File]:
    """The HDF5 file, with anything that goes wrong in reading it reported as damage."""
    open_input(path).close()
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "format_version" not in file.attrs:
                raise InputError(f"{path}: this is not a jcoldice snapshot, since it has no format_version")
            if (found := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path}: has format version {found}, from a later jcoldice; upgrade to open it")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: this snapshot is cut off or damaged ({error}); use an earlier one") from None


def read_grid(group: h5py.Group) -> Grid:
    return Grid(**{name: np.asarray(value).tolist() for name, value in group.attrs.items()})


def read_snapshot(path: str | PathLike[str]) -> Snapshot:
    """Open a snapshot or a checkpoint, of this release or any earlier one."""
    with open_snapshot(Path(path)) as file:
        expanding, dtype = "a" in file.attrs, file["nodes/q"].dtype
        if dtype == np.float64:
            require_float64(f"{path}: this snapshot is")
        history = {name: _read(dataset).tolist() for name, dataset in file["history"].items()}

        def scalar(value: Any) -> Array:
            return jnp.asarray(value, dtype if isinstance(value, np.floating) else np.asarray(value).dtype)

        state = State(
            sheet=_read_sheet(file, float(file.attrs[time_name(expanding)])),
            energy=Energy(**{name: scalar(value) for name, value in file["state/energy"].attrs.items()}),
            **{name: scalar(file["state"].attrs[name]) for name in _STATE},
        )
        return Snapshot(
            state=state,
            expanding=expanding,
            density=_read(file["density"]) if "density" in file else None,
            grid=read_grid(file["grid"]) if "grid" in file else None,
            settings=json.loads(file.attrs["settings"]),
            units=json.loads(file.attrs["units"]),
            history=[dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)],
        )


def _read(dataset: h5py.Dataset) -> np.ndarray:
    if not is_stored(dataset):
        raise ValueError(f"{dataset.name} claims more than the file holds")
    return dataset[()]


def _read_sheet(file: h5py.File, time: float) -> Sheet:
    nodes, simplices = file["nodes"], file["simplices"]
    elements = _read(simplices["nodes"])
    if elements.min() < 0 or elements.max() >= len(nodes["q"]):
        raise ValueError("its simplices name nodes that it does not have")
    weights = _read(simplices["weights"]) if "weights" in simplices else _read(simplices["mass"])[:, None]
    q, displacement, u, *reference = (
        jnp.asarray(_read(nodes[name])) for name in ("q", "displacement", "u", *(n for n in _REFERENCE if n in nodes))
    )
    sheet = Sheet(
        q=q,
        displacement=displacement,
        u=u,
        reference=(reference[0], reference[1]) if reference else None,
        simplices=jnp.asarray(elements, jnp.int32),
        weights=jnp.asarray(weights),
        level=jnp.asarray(_read(simplices["level"])),
        node_count=jnp.int32(len(q)),
        simplex_count=jnp.int32(len(elements)),
        time=jnp.asarray(time, q.dtype),
        lattice=read_grid(file["lattice"]),
    )
    least = capacity_for(sheet.lattice, len(q), len(elements))
    return sheet.with_capacity(max(int(simplices.attrs["capacity"]), least))
