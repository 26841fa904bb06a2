"""Recognise the power spectra and transfer tables of CAMB, CLASS, N-GenIC and MP-GenIC."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jcoldice.errors import AccuracyWarning, InputError, require_choice
from jcoldice.formats import table_header
from jcoldice.formats.numbers import Numbers, read_numbers
from jcoldice.formats.table_header import K_UNITS, DoubtError, Unit

#: This says, for each form of table, what its second column or its `column` holds.
FORMATS = {
    "power": "P(k) in (Mpc/h)^3",
    "delta2": "k^3 P / (2 pi^2)",
    "log10_power": "log10 P against log10 k, as MP-GenIC reads it",
    "log10_delta2": "log10 of k^3 P / (2 pi^2) against log10 k, as N-GenIC reads it",
    "ln_power": "ln P against ln k",
    "ln_delta2": "ln of k^3 P / (2 pi^2) against ln k",
    "camb_transfer": "a transfer function divided by k^2, as CAMB writes it",
    "class_transfer": "a density transfer function, as CLASS writes it",
}

_MATTER_COLUMNS = ("d_m", "d_tot", "-T_tot/k2")
#: Below this k in h/Mpc, every spectrum still has its primordial slope.
_LARGE_SCALES = 0.005
#: Between these k in h/Mpc lies the radius of a curved universe, near which its spectrum bends or ends.
_CURVED_SCALES = 3e-5, 1e-3
#: CAMB's transfer tables have these names above their first columns.
_CAMB_NAMES = re.compile(r"k/h\W+CDM\W+baryon\W+photon\W+nu\W+mass_nu\W+total\b")


@dataclass(frozen=True)
class Table:
    """A spectrum table, by ascending k. `values` is P(k), or a transfer function in CLASS's or CAMB's form."""

    path: Path
    format: str
    k: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    columns: int
    column: int
    redshift: float | None  # This is None unless the header gives it.
    redshift_doubt: str | None  # These are the header's words, if it seems to state a redshift that is not understood.
    # This is the file's unit, if it is known. `k` and `values` are per Mpc and in Mpc^3 in any case.
    k_unit: str | None
    in_h_units: bool
    power_in_h_units: bool
    total_over_cold: float  # This ratio differs from 1 only where CLASS's total was taken for the matter.

    @property
    def is_transfer(self) -> bool:
        return self.format.endswith("transfer")


def read_table(path: Path, format: str | None = None, column: int | None = None, k_unit: str | None = None) -> Table:
    """Read a table. The other arguments settle what the file leaves open; `column` counts from 1."""
    numbers = _by_ascending_k(path, read_numbers(path))
    header, width = " ".join(numbers.header), numbers.values.shape[1]
    names = re.findall(r"\b\d+:([^\s,;\"]+)", next((h for h in reversed(numbers.header) if "1:k" in h), ""))
    if column is None:
        _require_own_header(path, header, names, numbers)
    lines = table_header.plain(numbers.header)
    unit, power_unit = _units(path, lines, k_unit)
    if format is None:
        format = _with_header(path, numbers, lines, names, column, unit or K_UNITS["h/Mpc"])
    require_choice("format", format, FORMATS)
    chosen, column = column is not None, column or _default_column(path, format, names, width)
    if not 2 <= column <= width:
        raise InputError(f"{path}: has {width} columns, so `column` must be from 2 to {width}, not {column}")
    k, values = numbers.values[:, 0], numbers.values[:, column - 1]
    if format.startswith(("log10", "ln")):
        with np.errstate(over="ignore"):
            k, values = (10**x if format.startswith("log10") else np.exp(x) for x in (k, values))
    if format.endswith("transfer"):
        values = values * np.sign(values[0])
    # Tables with a sharp cut-off end in zeros, and warm transfer functions ring around zero.
    wrong = (k <= 0) | ~np.isfinite(k * values) | ((values < 0) & (not format.endswith("transfer")))
    wrong = wrong | ((values == 0) & (k == k[0]))
    if wrong.any():
        raise InputError(
            f"{path}, line {numbers.lines[wrong.argmax()]}: read as {FORMATS[format]}, this row has a k or a "
            "power that is not positive and finite; remove the row, or set `format` and `column`"
        )
    try:
        redshift, doubt = table_header.stated_redshift(lines), None
    except DoubtError as error:
        redshift, doubt = None, str(error).strip()[:120]
    own = unit or K_UNITS["h/Mpc"]
    power_unit = power_unit if power_unit and format.endswith("power") else Unit(3, -3 * own.h, own.megaparsecs)
    values = 2 * np.pi**2 * values / k**3 if format.endswith("delta2") else np.abs(values)
    return Table(
        path=path,
        format=format,
        k=k / own.megaparsecs,
        values=values if format.endswith("transfer") else values * power_unit.megaparsecs**3,
        columns=width,
        column=column,
        redshift=redshift,
        redshift_doubt=doubt,
        k_unit=next((name for name, known in K_UNITS.items() if known == unit), unit and f"{unit.megaparsecs:g} Mpc"),
        in_h_units=own.h == 1,
        power_in_h_units=power_unit.h != 0,
        total_over_cold=1.0 if chosen else _total_over_cold(numbers, names, column),
    )


def _units(path: Path, lines: list[str], k_unit: str | None) -> tuple[Unit | None, Unit | None]:
    """The units of k and of the power, where they are known. `k_unit` overrules the header."""
    if k_unit is not None:
        require_choice("k_unit", k_unit, K_UNITS)
    try:
        stated = table_header.stated_units(lines)
    except DoubtError as error:
        if k_unit is not None:
            return K_UNITS[k_unit], None
        raise InputError(
            f"{path}: cannot tell the unit of k from {str(error).strip()[:120]!r} in its header; set `k_unit` to one "
            f"of {', '.join(K_UNITS)}"
        ) from None
    if k_unit is None or stated[0] == K_UNITS[k_unit]:
        return stated
    if stated[0] is not None:
        warnings.warn(f"{path}: its header gives k in another unit than {k_unit}, which is used", AccuracyWarning, 4)
    return K_UNITS[k_unit], None


def _with_header(
    path: Path, numbers: Numbers, lines: list[str], names: list[str], column: int | None, unit: Unit
) -> str:
    """The table's format, as the header names it. Where the numbers reach large scales, their slope must agree."""
    if numbers.values.shape[1] > 2 or (names and names[-1].startswith(("P", "d_", "-T_"))):
        return _recognise(path, numbers, names, column, unit)
    cure = f"set `format` to one of {', '.join(FORMATS)}"
    try:
        kind, base = table_header.stated_content(lines)
    except DoubtError as error:
        raise InputError(
            f"{path}: its header, {str(error).strip()[:120]!r}, seems to mix logarithms and plain numbers; save both "
            f"columns in one way, and {cure}"
        ) from None
    if base == "ln":
        numbers = numbers._replace(values=numbers.values / np.log(10))
    first = numbers.values[0, 0]
    large = (first if base or first < 0 else np.log10(max(first, 1e-300))) < np.log10(_LARGE_SCALES * unit.megaparsecs)
    if kind is None or large:
        found = _recognise(path, numbers, names, column, unit, kind == "transfer", base is not None)
        # Many call the dimensionless spectrum a power spectrum too.
        if (kind == "transfer") != found.endswith("transfer") and kind and numbers.values[0].all():
            raise InputError(
                f"{path}: its header speaks of a {kind}, but its slope is that of {FORMATS[found]}; {cure}"
            )
        kind = found.removeprefix("log10_")
    if kind.endswith("transfer") and base:
        raise InputError(f"{path}: holds the logarithm of a transfer function; save the function itself")
    base = base or ("log10" if first < 0 else None)
    return "camb_transfer" if kind == "transfer" else f"{base}_{kind}" if base and "transfer" not in kind else kind


def _total_over_cold(numbers: Numbers, names: list[str], column: int) -> float:
    """The ratio of CLASS's total to its cold matter, on scales that no kind of matter streams across.

    A fluid of dark energy, or radiation, dilutes the total.
    """
    cold = next((names.index(name) for name in ("d_cdm", "-T_cdm/k2") if name in names), None)
    if cold is None or "tot" not in names[column - 1]:
        return 1.0
    row = numbers.values[np.argmin(abs(numbers.values[:, 0] - _LARGE_SCALES))]
    return float(row[column - 1] / row[cold]) if row[cold] else 1.0


def _by_ascending_k(path: Path, numbers: Numbers) -> Numbers:
    values, lines, header = numbers
    if values.shape[1] > 2 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all():
        values = values[:, 1:]  # The first column holds row numbers, as pandas and R save them.
    in_order = [abs(np.sign(np.diff(column)).sum()) == len(column) - 1 for column in values.T[:2]]
    if in_order == [False, True] and len(np.unique(values[:, 0])) == len(values):
        raise InputError(f"{path}: its second column is in order and its first is not; put k in the first column")
    order = np.argsort(values[:, 0], kind="stable")
    values, lines = values[order], lines[order]
    repeated = np.diff(values[:, 0]) == 0
    if repeated.any():
        first = repeated.argmax()
        raise InputError(
            f"{path}, line {lines[first + 1]}: has the same k as line {lines[first]}; keep one spectrum, "
            "at one redshift, and save k with enough digits"
        )
    return Numbers(values, lines, header)


def _require_own_header(path: Path, header: str, names: list[str], numbers: Numbers) -> None:
    (rows, width), claim = numbers.values.shape, re.search(r"number of wavenumbers equal to (\d{1,18})", header)
    if (names and len(names) != width) or (claim and int(claim[1]) != rows):
        said = " and ".join(([f"{claim[1]} rows"] if claim else []) + ([f"{len(names)} columns"] if names else []))
        raise InputError(
            f"{path}: its header claims {said}, but it has {rows} rows and {width} columns, so it is cut off or "
            "the header is another file's; if the numbers are right, name the matter column with `column`"
        )


def _recognise(
    path: Path,
    numbers: Numbers,
    names: list[str],
    column: int | None,
    unit: Unit,
    transfer: bool = False,
    logs: bool = False,
) -> str:
    """The table's format, from the names of its columns, or else from its slope on large scales."""
    k, width = numbers.values[:, 0], numbers.values.shape[1]
    if any(name.startswith("d_") for name in names):
        return "class_transfer"
    if any(name.startswith("-T_") for name in names):
        return "camb_transfer"
    if width in (7, 13) and any(map(_CAMB_NAMES.search, numbers.header)):
        return "camb_transfer"
    if len(names) == width == 2 and names[1].startswith("P"):
        return "power"
    values = numbers.values[:, min(column or 2, width) - 1]
    logarithmic = logs or k[0] < 0 or (width == 2 and not transfer and (values < 0).mean() > 0.1)
    if not logarithmic and (k[0] == 0 or values[0] == 0):
        return "power"  # `read_table` then refuses the zero, and names its line.
    with np.errstate(divide="ignore"):
        x, y = (k, values) if logarithmic else (np.log10(k), np.log10(np.abs(values)))
    x = x - np.log10(unit.megaparsecs)
    slope, large = _slope(x, y), x[0] < np.log10(_LARGE_SCALES)
    if width > 2 and column is None:
        if width in (7, 13) and abs(slope) < 0.3 and (numbers.values[0, 1:7] >= 0).all():
            return "camb_transfer"
    elif large and abs(slope) < 0.3:
        return "camb_transfer"
    elif large and abs(slope - 2) < 0.3 and (width > 2 or transfer):
        return "class_transfer"
    elif large and 3.3 < slope < 4.5:
        return "log10_delta2" if logarithmic else "delta2"
    elif (large and 0.3 < slope < 1.5) or (not large and slope < (-0.5 if logarithmic else 1.5)):
        return "log10_power" if logarithmic else "power"
    keys = "`format`" if width == 2 or column else "`column`, and `format`"
    raise InputError(
        f"{path}: cannot tell what this table of {width} columns holds, from its slope of {slope:.2f} at "
        f"small k; set {keys} to one of {', '.join(FORMATS)}"
    )


def _slope(x: Float[np.ndarray, " rows"], y: Float[np.ndarray, " rows"]) -> float:
    """The slope of y against x = log10 k at the smallest k or, where the table allows, just past any curvature."""
    lowest, highest = np.log10(_CURVED_SCALES)
    for near in (min(len(x) - 1, int(np.searchsorted(x, highest))) if x[0] > lowest else 0, 0):
        far = min(len(x) - 1, int(np.searchsorted(x, x[near] + 0.2)))
        if near < far and x[far] < np.log10(_LARGE_SCALES):
            break
    with np.errstate(all="ignore"):
        return float((y[far] - y[near]) / (x[far] - x[near]))


def _default_column(path: Path, format: str, names: list[str], width: int) -> int:
    for name in _MATTER_COLUMNS:
        if name in names:
            return names.index(name) + 1
    if width == 2 or not format.endswith("transfer"):
        return 2
    if format == "camb_transfer" and width in (7, 13):
        return 7
    raise InputError(f"{path}: cannot tell which of its {width} columns is the total matter; set `column`")
