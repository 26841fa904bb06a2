"""The table sweep.csv, which has a row for each member and each output time."""

from dataclasses import fields
from typing import Any

import numpy as np
from jaxtyping import Float

from jcoldice.aliases import time_name
from jcoldice.dynamics.state import Energy, State
from jcoldice.io.history import write_table
from jcoldice.io.sheet_groups import read_rows
from jcoldice.io.snapshot import open_snapshot
from jcoldice.jobs.sweep.energies import Energies, energies_in
from jcoldice.jobs.sweep.members import Member, Sweep
from jcoldice.status import Status

#: A member's results at one time, under the names of their columns. The column of the time is called "time" here.
Results = dict[str, Any]

_COLUMNS = "status", "steps", "simplices", "kinetic", "potential", "energy_error", "peak_density", "density_rms"
#: These are the results of a member that failed and left no state, as when its process was killed.
NO_RESULTS: Results = {"status": "failed"}


class Table:
    """The results so far. The rows are written in order of output time, and then of member."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._results: dict[tuple[int, int], Results] = {}

    def add(self, member: Member, output: int, results: Results) -> None:
        self._results[output, member.index] = results

    def has(self, member: Member, output: int) -> bool:
        return (output, member.index) in self._results

    def write(self) -> None:
        time = time_name(self._sweep.shared.cosmology is not None)
        values = [_value_columns(member.values) for member in self._sweep.members]
        names = ["member", *dict.fromkeys(name for columns in values for name in columns), time, *_COLUMNS]
        rows = [
            dict.fromkeys(names, "") | {"member": member, **values[member], time: results.get("time", ""), **results}
            for (_, member), results in sorted(self._results.items())
        ]
        write_table(self._sweep.folder.sweep_table, names, rows)


def _value_columns(values: dict[str, Any]) -> dict[str, Any]:
    """Give each swept number a column. The list under `key` becomes key_0, key_1 and so on."""
    columns: dict[str, Any] = {}
    for key, value in values.items():
        columns |= {f"{key}_{i}": item for i, item in enumerate(value)} if isinstance(value, list) else {key: value}
    return columns


def results_of_state(state: State, energies: Energies, density: Float[np.ndarray, "*shape"]) -> Results:
    simplices = int(state.sheet.simplex_count - (state.sheet.particle_count or 0))
    counts = int(state.status), int(state.steps), simplices
    return _results(float(state.sheet.time), *counts, energies, state.energy, density)


def results_in_snapshot(member: Member, output: int) -> Results:
    """Read the results from a snapshot. Its sheet is not read, since that would compile a program for each size."""
    with open_snapshot(path := member.folder.snapshot(output)) as file:
        time, state = float(file.attrs[time_name("a" in file.attrs)]), file["state"].attrs
        stored, dtype = file["state"]["energy"].attrs, file["nodes"]["q"].dtype
        parts: dict[str, Any] = {field.name: np.asarray(stored[field.name], dtype) for field in fields(Energy)}
        counts = int(state["status"]), int(state["steps"]), len(file["simplices"]["nodes"])
        account, density = Energy(**parts), read_rows(file["density"])
    return _results(time, *counts, energies_in(member, path, account), account, density)


def _results(
    time: float,
    status: int,
    steps: int,
    simplices: int,
    energies: Energies,
    account: Energy,
    density: Float[np.ndarray, "*shape"],
) -> Results:
    numbers: tuple[Any, ...] = *energies, account.error, density.max(), density.std()
    row = Status(status).name.lower(), steps, simplices, *map(float, numbers)
    return {"time": time, **dict(zip(_COLUMNS, row, strict=True))}


def failure_message(sweep: Sweep, reasons: dict[int, str]) -> str:
    """Name the members that stopped short, given the reason for each, and say what happened to the first."""
    failed, table = sorted(reasons), sweep.folder.sweep_table
    return f"members {failed} stopped short; in the first, {reasons[failed[0]]}. {table} has all results"
