"""Write tables as CSV, such as history.csv, which has one row for each step."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from jcoldice.aliases import Row, time_name
from jcoldice.files import written_atomically


def columns(expanding: bool) -> list[str]:
    time = time_name(expanding)
    energies = ["kinetic", "potential", "energy_error"]
    return ["step", time, "dt", "simplices", *energies, "seconds", f"{time}_mid", "expansion", "mass_outside"]


def write_table(path: Path, names: Sequence[str], rows: Sequence[Mapping[str, object]]) -> None:
    with written_atomically(path) as file:
        file.write(_lines([names, *([row[name] for name in names] for row in rows)]).encode())


def append_row(path: Path, names: Sequence[str], row: Row) -> None:
    with path.open("a", newline="") as file:
        file.write(_lines([[row[name] for name in names]]))


def _lines(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_never_a_formula, row) for row in rows])
    return text.getvalue()


def _never_a_formula(cell: object) -> object:
    """Put an apostrophe before any text that a spreadsheet would work out."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
