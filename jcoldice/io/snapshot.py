"""Snapshots in HDF5: all that a run needs in order to go on. docs/snapshots.md gives the format."""

import json
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np
from jaxtyping import Float

from jcoldice.aliases import Row, time_name
from jcoldice.arguments import public
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Energy, State, as_state
from jcoldice.errors import InputError, require_float64
from jcoldice.files import is_stored, open_input, written_atomically
from jcoldice.io.groups import Group
from jcoldice.io.lattice_groups import lattice_from_slabs, read_slabs
from jcoldice.io.migration import FORMAT_VERSION, migrated
from jcoldice.io.sheet_groups import (
    one_by_one,
    read_grid,
    read_pieces,
    read_rows,
    sheet_from_pieces,
    write_rows,
    write_sheet,
)
from jcoldice.io.solvers import solver_as_text, solver_from_text
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import slab_margin
from jcoldice.parallel.backends import Devices, group_of
from jcoldice.parallel.devices import DeviceGroup, Each

_STATE = ("status", "steps", "dt", "needed_capacity", "mass_outside", "stiffness", "started")
#: Only some runs have these.
_SETTLED = ("threshold", "growth_span", "paced_from", "growth_a_spacing")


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
        linear_power: Linear theory's spectrum at this time, as rows of k in h/Mpc and P in (Mpc/h)^dim.
        solver: The solver of the run, with which it can go on. A snapshot from a run file always has it. From Python,
            it is stored if it is given here, unless it holds functions of your own.
        given: The keys of `settings` that the run file gave. The others were defaults.
    """

    state: State
    expanding: bool
    density: Float[np.ndarray, "*shape"] | Each | None = None
    grid: Grid | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    units: dict[str, Any] = field(default_factory=dict)
    history: list[Row] = field(default_factory=list)
    linear_power: Float[np.ndarray, "rows 2"] | None = None
    solver: Solver | None = None
    given: list[str] = field(default_factory=list)


@public
def write_snapshot(path: str | PathLike[str], snapshot: Snapshot) -> None:
    """Write the file whole, or not at all. For a sheet on several processes, all call this and the first writes."""
    state = as_state(snapshot.state)
    sheet = state.sheet
    if sheet.time.ndim:
        raise InputError("a snapshot holds one run; take a member of this batch first, with jax.tree.map")
    with ExitStack() as stack:
        file = None
        if sheet.devices.leads:
            raw = stack.enter_context(written_atomically(Path(path)))
            file = stack.enter_context(h5py.File(raw, "w", libver=("v108", "v108")))
            _write_facts(file, snapshot, state)
        write_sheet(file, sheet)
        if isinstance(snapshot.density, Each):
            assert snapshot.grid is not None
            _write_slabs(file, snapshot.density, snapshot.grid, sheet.devices)
        elif snapshot.density is not None and file is not None:
            write_rows(file, {"density": np.asarray(snapshot.density)})
    sheet.devices.from_processes("written")


def _write_facts(file: h5py.File, snapshot: Snapshot, state: State) -> None:
    file.attrs.update(format_version=FORMAT_VERSION, written_by=f"jcoldice {version('jcoldice')}")
    file.attrs[time_name(snapshot.expanding)] = float(state.sheet.time)
    file.attrs.update(settings=json.dumps(snapshot.settings), units=json.dumps(snapshot.units))
    file.attrs["given"] = json.dumps(snapshot.given)
    if snapshot.solver is not None:
        file.attrs["solver"] = text = solver_as_text(completed(snapshot.solver, state))
        if text == "null":
            message = "the snapshot is written without its solver, which holds functions of your own"
            warnings.warn(message, stacklevel=4)
    file.create_group("state").attrs.update({name: np.asarray(getattr(state, name)) for name in _STATE})
    settled = {name: getattr(state, name) for name in _SETTLED}
    file["state"].attrs.update({name: np.asarray(value) for name, value in settled.items() if value is not None})
    if state.chosen_grid is not None:
        file.create_group("state/grid").attrs.update(asdict(state.chosen_grid))
    if state.observed is not None:
        named = state.observed if isinstance(state.observed, dict) else {"": state.observed}
        for name, total in named.items():
            path = f"observed/{name}".rstrip("/")
            write_rows(file, {path: np.atleast_1d(total)})
            file[path].attrs["is_scalar"] = np.ndim(total) == 0  # HDF5 keeps no checksum of a lone number.
    file.create_group("state/energy").attrs.update(
        {f.name: float(getattr(state.energy, f.name)) for f in fields(Energy)}
    )
    names = snapshot.history[0] if snapshot.history else ()
    write_rows(
        file.create_group("history"), {name: np.array([row[name] for row in snapshot.history]) for name in names}
    )
    if snapshot.linear_power is not None:
        write_rows(file, {"linear_power": np.asarray(snapshot.linear_power)})
    if snapshot.grid is not None:
        file.create_group("grid").attrs.update(asdict(snapshot.grid))


def _write_slabs(file: h5py.File | None, slabs: Each, grid: Grid, devices: DeviceGroup) -> None:
    margin = slab_margin(grid)
    for rank, slab in enumerate(one_by_one(devices, [each.value for each in devices.parts(slabs)])):
        first = (rank - margin) % devices.size
        planes = slab[(first + margin) // devices.size :][: len(range(first, grid.shape[0], devices.size))]
        inside = planes[:, *(slice(margin, margin + n) for n in grid.shape[1:])]
        write_rows(file, {"density": inside}, first, grid.shape[0], devices.size)


@contextmanager
def open_snapshot(path: Path) -> Iterator[Group]:
    """The file in the present format, with anything that goes wrong in reading it reported as damage."""
    open_input(path).close()
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "format_version" not in file.attrs:
                raise InputError(f"{path}: this is not a jcoldice snapshot, since it has no format_version")
            found = file.attrs["format_version"]
            if found > FORMAT_VERSION:
                raise InputError(f"{path}: has format version {found}, from a later jcoldice; upgrade to open it")
            yield migrated(Group(file))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: this snapshot is cut off or damaged ({error}); use an earlier one") from None


def read_snapshot(path: str | PathLike[str], *, devices: Devices = 1) -> Snapshot:
    """Read what the file holds. The public function of this name adds the solver that its settings stand for."""
    group = group_of(devices)
    snapshot, pieces = group.together(lambda: _read_own(Path(path), group))
    with open_snapshot(Path(path)) as file:
        state = group.replicated(snapshot.state).replace(sheet=_readers(file)[1](file, pieces, group))
    return replace(snapshot, state=state)


def _read_own(path: Path, devices: DeviceGroup) -> tuple[Snapshot, list[Sheet]]:
    with open_snapshot(path) as file:
        expanding, dtype = "a" in file.attrs, file["nodes"]["q"].dtype
        if dtype == np.float64:
            require_float64(f"{path}: this snapshot is")

        def scalar(value: Any) -> Any:
            return np.asarray(value, dtype if isinstance(value, np.floating) else None)

        history = {name: read_rows(dataset).tolist() for name, dataset in file["history"].items()}
        state = State(
            sheet=None,  # type: ignore[arg-type]
            energy=Energy(**{name: scalar(value) for name, value in file["state"]["energy"].attrs.items()}),
            **{name: scalar(file["state"].attrs[name]) for name in _STATE},
            **{name: jax.tree.map(scalar, file["state"].attrs.get(name)) for name in _SETTLED},
            chosen_grid=read_grid(file["state"]["grid"]) if "grid" in file["state"] else None,
            observed=_read_observed(file["observed"]) if "observed" in file else None,
        )
        return Snapshot(
            state=state,
            expanding=expanding,
            density=read_rows(file["density"]) if "density" in file and devices.size == 1 else None,
            grid=read_grid(file["grid"]) if "grid" in file else None,
            settings=json.loads(file.attrs["settings"]),
            units=json.loads(file.attrs["units"]),
            history=[dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)],
            linear_power=read_rows(file["linear_power"]) if "linear_power" in file else None,
            solver=solver_from_text(file.attrs.get("solver", "null")),
            given=json.loads(file.attrs["given"]),
        ), _readers(file)[0](file, float(file.attrs[time_name(expanding)]), devices)


def _readers(file: Group) -> tuple[Callable, Callable]:
    """Return the function that reads each device's part of this file's kind of sheet, and the one that joins them."""
    return (read_slabs, lattice_from_slabs) if file["simplices"].attrs["hybrid"] else (read_pieces, sheet_from_pieces)


def _read_observed(item: h5py.Dataset | Group) -> Any:
    """Read an observer's sum, which is one array or a dict of them."""
    if isinstance(item, Group):
        return {name: _read_observed(member) for name, member in item.items()}
    if not is_stored(item):
        raise ValueError(f"{item.name} claims more than the file holds")
    return np.asarray(item[0 if item.attrs.get("is_scalar") else ()])


def read_image(path: Path, checked: bool) -> tuple[Float[np.ndarray, "*shape"], float, Grid]:
    """The density, in 3D averaged to one layer along z, the time and the grid. `checked` reads all checksums too."""

    def in_parts(dataset: h5py.Dataset) -> Iterator[np.ndarray]:
        rows = max(1, 2**24 * len(dataset) // max(1, dataset.size))
        return (read_rows(dataset, slice(first, first + rows)) for first in range(0, len(dataset), rows))

    with open_snapshot(path) as file:
        for dataset in file.datasets() if checked else ():
            if dataset.name != "/density" and dataset.ndim:
                deque(in_parts(dataset), maxlen=0)
        parts = [part.mean(2, keepdims=True) if part.ndim == 3 else part for part in in_parts(file["density"])]
        return np.concatenate(parts), float(file.attrs["a" if "a" in file.attrs else "t"]), read_grid(file["grid"])
