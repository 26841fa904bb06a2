"""The stamp that every picture, export and measurement bears: who wrote it, of what time, and with which settings.

It is one line of plain ASCII, which every format holds near its start or its end. So it is found without a parser.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from jcoldice.dynamics.state import as_state
from jcoldice.files import written_atomically
from jcoldice.io.history import write_table
from jcoldice.io.snapshot import Snapshot
from jcoldice.measure.centres import sheet_facts

#: These are numbers, short texts and lists of them, under names such as "a" and "gravity.grid". The time comes first.
Facts = dict[str, Any]
_MARK, _REACH = "written by jcoldice ", 2**17


def facts_of(source: Any) -> Facts:
    """Return the time, the box and the cosmology of a snapshot, a state or a sheet, and the settings that led there."""
    if not isinstance(source, Snapshot):
        return sheet_facts(as_state(source).sheet)
    return sheet_facts(as_state(source.state).sheet, source.expanding) | facts_in(source.settings)


def facts_in(settings: Mapping[str, Any]) -> Facts:
    """Return those of a run's settings that shape its result."""
    facts: Facts = {}
    for name, value in settings.items():
        if name not in ("output", "run", "measure"):
            facts |= (
                {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, dict) else {name: value}
            )
    return {name: value for name, value in facts.items() if value is not None}


def stamp(facts: Facts) -> str:
    return f"{_MARK}{version('jcoldice')};" + "".join(map(_entry, facts.items()))


def _entry(fact: tuple[str, Any]) -> str:
    """No comma, quotation mark or # is left, so that the stamp can be a column's name in any reader of CSV."""
    name, value = fact
    words = map(str, value) if isinstance(value, list | tuple) else [str(value)]
    return f" {quote(name)} = {quote(' '.join(words), ' +:/')};"


def bears(path: Path, facts: Facts) -> bool:
    """Say whether this file has a stamp that holds all these facts."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        ends = file.read(_REACH)
        file.seek(max(0, path.stat().st_size - _REACH))
        ends += file.read()
    return all(text.encode() in ends for text in (_MARK, *map(_entry, facts.items())))


@contextmanager
def stamped_hdf5(path: Path, facts: Facts) -> Iterator[h5py.File]:
    """Open a new HDF5 file. Beside its stamp, each plain number among the facts is an attribute."""
    with written_atomically(path) as raw, h5py.File(raw, "w") as file:
        file.attrs["stamp"] = stamp(facts)
        file.attrs.update({name: value for name, value in facts.items() if isinstance(value, float | int)})
        yield file


def write_columns(path: Path, table: Mapping[str, np.ndarray], facts: Facts) -> None:
    """Write arrays of one length as CSV. A last column holds the time, and has the stamp in its name."""
    name, time = next(iter(facts.items()))
    names = [*table, f"{name} [{stamp(facts)}]"]
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    write_table(path, names, [dict(zip(names, (*row, time), strict=True)) for row in rows])


def save_figure(path: Path, figure: Any, facts: Facts) -> None:
    """Write a Matplotlib figure in the format that the path's ending names."""
    format = path.suffix[1:].lower()
    record = (
        {"pil_kwargs": {"comment": stamp(facts)}}
        if format in ("jpg", "jpeg")
        else {"metadata": {"Creator": stamp(facts)}}
    )
    with written_atomically(path) as file:
        figure.savefig(file, format=format, **record)
