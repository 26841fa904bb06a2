"""Tables of numbers in text files, as programs and spreadsheets save them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jcoldice.errors import InputError
from jcoldice.files import read_text

LARGEST_TABLE = 32 * 2**20
#: These limits bound the work that a file can ask for. The last two count characters.
_MOST_LINES, _LONGEST_LINE, _LONGEST_HEADER = 2**21, 2**13, 2**16

#: Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
#: A spreadsheet's errors, such as #DIV/0!, are no comments.
_COMMENT = re.compile(
    r"#(?!DIV/0!|N/A\b|NAME\?|NULL!|NUM!|REF!|VALUE!)|(?<!DIV/0)(?<!NULL)(?<!NUM)(?<!REF)(?<!VALUE)!|//|^\W*%"
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\f": " "})


class Numbers(NamedTuple):
    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    header: list[str]  # These are the comments and titles above the first row.


def read_numbers(path: Path) -> Numbers:
    """Read rows of two or more numbers, parted by spaces, tabs, commas or semicolons, below any titles."""
    lines = _lines(path)
    contents = [_COMMENT.split(line, maxsplit=1)[0].strip() for line in lines]
    sample = [content for content in contents if content][-50:]
    separator = max([None, ";", "\t", ",", "|"], key=lambda s: _merit([_fields(content, s) for content in sample]))
    rows: list[list[str]] = []
    found: list[int] = []
    for number, content in enumerate(contents, 1):
        fields = _fields(content, separator)
        if not fields or (not rows and _is_title(fields)):
            continue
        wrong = [f for f in fields if not _NUMBER.fullmatch(f)]
        if wrong:
            fault = f"{wrong[0][:40]!r} is not a finite number" if wrong[0] else "a cell is empty"
            raise InputError(f"{path}, line {number}: {fault}; correct the row, or start it with # to skip it")
        if rows and len(fields) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: has {len(fields)} columns, but line {found[0]} has {len(rows[0])}; "
                "is the file cut off, or do its numbers have thousands separators?"
            )
        rows.append(fields)
        found.append(number)
    if len(rows) < 2:
        raise InputError(f"{path}: holds no table; it needs at least two rows of two or more numbers")
    _refuse_bad_first_row(path, lines[: found[0] - 1], separator, len(rows[0]))
    _refuse_doubtful(path, rows, found, ends_abruptly=found[-1] == len(lines))
    values = np.array([[_value(field) for field in row] for row in rows])
    finite = np.isfinite(values).all(1)
    if not finite.all():
        raise InputError(f"{path}, line {found[finite.argmin()]}: a number is too large for float64; correct the row")
    header = [line for line in lines[: found[0] - 1] if line.strip()]
    size = sum(map(len, header))
    if size > _LONGEST_HEADER:
        raise InputError(
            f"{path}: its header, above line {found[0]}, has {size:,} characters, over the limit of "
            f"{_LONGEST_HEADER:,}; keep only the lines that name the columns, the units and the redshift"
        )
    return Numbers(values, np.array(found), header)


def _lines(path: Path) -> list[str]:
    text = read_text(path, LARGEST_TABLE)
    if text.count("\n") > _MOST_LINES:
        raise InputError(f"{path}: has more lines than the limit of {_MOST_LINES:,} for a table; keep fewer rows")
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{path}, line {number}: has {len(line):,} characters, over the limit of {_LONGEST_LINE:,} for a "
                "table; give each k a line of its own, and keep comments short"
            )
    return text.translate(_LOOKALIKES).split("\n")


def _fields(content: str, separator: str | None) -> list[str]:
    if separator is None:
        fields = content.split()
    else:
        fields = next(csv.reader([content], delimiter=separator, skipinitialspace=True), [])
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields[next((i for i, field in enumerate(fields) if field), 0) :]


def _is_row(fields: list[str]) -> bool:
    return len(fields) > 1 and all(_NUMBER.fullmatch(field) for field in fields)


def _merit(rows: list[list[str]]) -> tuple[int, int]:
    """The score of a separator: first the whole rows that it makes, and then the numbers."""
    return sum(map(_is_row, rows)), sum(bool(_NUMBER.fullmatch(field)) for row in rows for field in row)


def _is_title(fields: list[str]) -> bool:
    """Whether a line is a title. A row count alone is one, but a row that starts as data and then goes wrong is not."""
    return len(fields) == 1 or not _NUMBER.fullmatch(fields[0]) or (fields[0].isdigit() and not _is_row(fields))


def _refuse_bad_first_row(path: Path, above: list[str], separator: str | None, width: int) -> None:
    """Refuse a line among the titles that is a row of the table, but for a k that is missing or no number."""
    for number, line in enumerate(above, 1):
        fields = [] if _COMMENT.match(line.lstrip()) else _fields(line, separator)
        k, rest = "".join(fields[: 1 - width]), fields[1 - width :]
        is_data = len(fields) in (width - 1, width) and all(_NUMBER.fullmatch(each) for each in rest)
        if is_data and not all(map(str.isdigit, rest)) and not re.search(r"(?i)[=:]|^[azh]$|redshift|sigma", k):
            fault = f"{k[:40]!r} is not a finite number" if k else "a cell is empty"
            raise InputError(f"{path}, line {number}: {fault}; correct the row, or start it with # to skip it")


def _refuse_doubtful(path: Path, rows: list[list[str]], lines: list[int], ends_abruptly: bool) -> None:
    comma, point = (next((i for i, row in enumerate(rows) if mark in "".join(row)), None) for mark in ",.")
    if comma is not None and point is not None:
        raise InputError(
            f"{path}, line {lines[comma]}: has a comma in a number, and line {lines[point]} a point, so one may "
            "part thousands; save the table with one decimal mark and no thousands separators"
        )
    exponents = [len(match[2] or "") for row in rows[-5:] if (match := _NUMBER.fullmatch(row[-1]))]
    if ends_abruptly and exponents[-1] < min(exponents[:-1]) and len({len(row[-1]) for row in rows[-5:-1]}) == 1:
        raise InputError(f"{path}, line {lines[-1]}: the file ends in the middle of a number; copy it again")


def _value(field: str) -> float:
    match = _NUMBER.fullmatch(field)
    assert match is not None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
