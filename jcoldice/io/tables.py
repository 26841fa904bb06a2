"""Recognising the power spectra and transfer tables of CAMB, CLASS, N-GenIC and MP-GenIC."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jcoldice.errors import InputError, require_choice
from jcoldice.io.numbers import Numbers, read_numbers

#: Each form of table, and what its second column, or its `column`, holds.
FORMATS = {
    "power": "P(k) in (Mpc/h)^3",
    "delta2": "k^3 P / (2 pi^2)",
    "log10_power": "log10 P against log10 k, as MP-GenIC reads it",
    "log10_delta2": "log10 of k^3 P / (2 pi^2) against log10 k, as N-GenIC reads it",
    "camb_transfer": "a transfer function divided by k^2, as CAMB writes it",
    "class_transfer": "a density transfer function, as CLASS writes it",
}

_MATTER_COLUMNS = ("d_m", "d_tot", "-T_tot/k2")
#: Below this k in h/Mpc, every spectrum still has its primordial slope.
_LARGE_SCALES = 0.005


@dataclass(frozen=True)
class Table:
    """A spectrum table, by ascending k. `values` is P(k), or a transfer function in CLASS's or CAMB's form."""

    path: Path
    format: str
    k: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    columns: int
    column: int
    redshift: float | None  # if the header gives it
    in_h_units: bool

    @property
    def is_transfer(self) -> bool:
        return self.format.endswith("transfer")


def read_table(path: Path, format: str | None = None, column: int | None = None) -> Table:
    """Read a table. `format` and `column`, which counts from 1, settle what the file leaves open."""
    numbers = _by_ascending_k(path, read_numbers(path))
    header, width = " ".join(numbers.header), numbers.values.shape[1]
    names = re.findall(r"\b\d+:([^\s,;\"]+)", next((h for h in reversed(numbers.header) if "1:k" in h), ""))
    if column is None:
        _require_own_header(path, header, names, numbers)
    if format is None:
        format = _recognise(path, numbers, names, column)
    require_choice("format", format, FORMATS)
    column = column or _default_column(path, format, names, width)
    if not 2 <= column <= width:
        raise InputError(f"{path}: has {width} columns, so `column` must be from 2 to {width}, not {column}")
    k, values = numbers.values[:, 0], numbers.values[:, column - 1]
    if format.startswith("log10"):
        with np.errstate(over="ignore"):
            k, values = 10**k, 10**values
    if format.endswith("transfer"):
        values = values * np.sign(values[0])
    # Tables with a sharp cut-off end in zeros, and warm transfer functions ring around zero.
    wrong = (k <= 0) | ~np.isfinite(k * values) | ((values < 0) & (not format.endswith("transfer")))
    if (wrong := wrong | ((values == 0) & (k == k[0]))).any():
        raise InputError(
            f"{path}, line {numbers.lines[wrong.argmax()]}: read as {FORMATS[format]}, this row has a k or a "
            "power that "
            "is not positive and finite; remove the row, or set `format` and `column`"
        )
    redshift = re.search(r"\b(?:redshift|at)\s+z\s*=\s*(\d+(?:\.\d*)?(?:e[+-]?\d+)?)", header)
    return Table(
        path=path,
        format=format,
        k=k,
        values=2 * np.pi**2 * values / k**3 if format.endswith("delta2") else np.abs(values),
        columns=width,
        column=column,
        redshift=float(redshift[1]) if redshift else None,
        in_h_units=not re.search(r"\bk\W{0,3}(?:in\s)?(?:1/Mpc|Mpc\^?\W?-1)", header) or "h/Mpc" in header,
    )


def _by_ascending_k(path: Path, numbers: Numbers) -> Numbers:
    values, lines, header = numbers
    if values.shape[1] > 2 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all():
        values = values[:, 1:]  # row numbers, as pandas and R save them
    in_order = [abs(np.sign(np.diff(column)).sum()) == len(column) - 1 for column in values.T[:2]]
    if in_order == [False, True] and len(np.unique(values[:, 0])) == len(values):
        raise InputError(f"{path}: its second column is in order and its first is not; put k in the first column")
    order = np.argsort(values[:, 0], kind="stable")
    values, lines = values[order], lines[order]
    if (repeated := np.diff(values[:, 0]) == 0).any():
        first = repeated.argmax()
        raise InputError(
            f"{path}, line {lines[first + 1]}: has the same k as line {lines[first]}; keep one spectrum, "
            "at one redshift, and save k with enough digits"
        )
    return Numbers(values, lines, header)


def _require_own_header(path: Path, header: str, names: list[str], numbers: Numbers) -> None:
    (rows, width), claim = numbers.values.shape, re.search(r"number of wavenumbers equal to (\d+)", header)
    if (names and len(names) != width) or (claim and int(claim[1]) != rows):
        said = " and ".join(([f"{claim[1]} rows"] if claim else []) + ([f"{len(names)} columns"] if names else []))
        raise InputError(
            f"{path}: its header claims {said}, but it has {rows} rows and {width} columns, so it is cut off or "
            "the header is another file's; if the numbers are right, name the matter column with `column`"
        )


def _recognise(path: Path, numbers: Numbers, names: list[str], column: int | None) -> str:
    k, width = numbers.values[:, 0], numbers.values.shape[1]
    if any(name.startswith("d_") for name in names):
        return "class_transfer"
    if any(name.startswith("-T_") for name in names):
        return "camb_transfer"
    if len(names) == width == 2 and names[1].startswith("P"):
        return "power"
    values = numbers.values[:, min(column or 2, width) - 1]
    logarithmic = k[0] < 0 or (width == 2 and (values < 0).mean() > 0.1)
    if not logarithmic and (k[0] == 0 or values[0] == 0):
        return "power"  # to be refused with the line
    with np.errstate(divide="ignore"):
        x, y = (k, values) if logarithmic else (np.log10(k), np.log10(np.abs(values)))
    far = min(len(x) - 1, int(np.searchsorted(x, x[0] + 0.2)))
    slope, large = (y[far] - y[0]) / (x[far] - x[0]), x[0] < np.log10(_LARGE_SCALES)
    if width > 2 and column is None:
        if width in (7, 13) and abs(slope) < 0.3 and (numbers.values[0, 1:7] >= 0).all():
            return "camb_transfer"
    elif large and abs(slope) < 0.3:
        return "camb_transfer"
    elif large and abs(slope - 2) < 0.3 and width > 2:
        return "class_transfer"
    elif large and 3.3 < slope < 4.5:
        return "log10_delta2" if logarithmic else "delta2"
    elif (large and 0.3 < slope < 1.5) or (not large and slope < (-0.5 if logarithmic else 1.5)):
        return "log10_power" if logarithmic else "power"
    keys = "`format`" if width == 2 or column else "`column`, and `format`"
    raise InputError(
        f"{path}: cannot tell what this table of {width} columns holds, from its slope of {slope:.2f} at the "
        f"smallest k; set {keys} to one of {', '.join(FORMATS)}"
    )


def _default_column(path: Path, format: str, names: list[str], width: int) -> int:
    for name in _MATTER_COLUMNS:
        if name in names:
            return names.index(name) + 1
    if width == 2 or not format.endswith("transfer"):
        return 2
    if format == "camb_transfer" and width in (7, 13):
        return 7
    raise InputError(f"{path}: cannot tell which of its {width} columns is the total matter; set `column`")
