"""Read one file of Gadget format 1 or 2, in either byte order and precision."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jcoldice.errors import InputError
from jcoldice.files import open_input

_HEADER = [
    ("count", "u4", 6),
    ("masses", "f8", 6),
    ("time", "f8"),
    ("redshift", "f8"),
    ("flags", "i4", 2),
    ("total", "u4", 6),
    ("cooling", "i4"),
    ("files", "i4"),
    ("box", "f8"),
    ("omega_m", "f8"),
    ("omega_lambda", "f8"),
    ("h", "f8"),
]
#: A header is known by its size. GADGET-4's own has as many types as it was compiled for, and no cosmology.
_HEADERS: dict[int, Any] = {256: _HEADER} | {
    24 * n + 48: [
        ("count", "u8", n),
        ("total", "u8", n),
        ("masses", "f8", n),
        *_HEADER[2:4],
        ("box", "f8"),
        ("files", "i4"),
    ]
    for n in range(2, 17)
}


@dataclass(frozen=True)
class Header:
    """The facts that a particle file states of itself, in its own units. None stands for what it leaves out."""

    format: str
    a: float | None
    box: float | None
    omega_m: float | None
    omega_lambda: float | None
    h: float | None
    files: int
    total: int | None  # This counts the particles of type 1 in all the files.
    particle_mass: float | None = None
    length_unit: str | None = None
    without_h: bool = False  # The format's lengths and masses are not over h, whatever their unit.
    length_factor: float = 1.0  # This converts the file's lengths to `length_unit`.
    velocity_factor: float = 1.0  # This converts the file's velocities to km/s.
    velocities: str | None = "gadget"  # This is the velocities' convention, if the format fixes it.
    # This holds those of w0, wa and omega_r that the file states.
    background: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Particles:
    """The dark matter particles, which are type 1, and the number of particles of each type."""

    header: Header
    counts: list[int]
    positions: Float[np.ndarray, "particles 3"] = field(repr=False)
    velocities: Float[np.ndarray, "particles 3"] | None = field(repr=False)
    ids: Shaped[np.ndarray, " particles"] | None = field(repr=False)
    masses: Shaped[np.ndarray, " particles"] | None = field(repr=False)


class _Record(NamedTuple):
    start: int
    size: int


def given(value: float | None) -> float | None:
    """The value if it is positive and finite, or else None. Headers hold zero for what their writer did not know."""
    return float(value) if value is not None and np.isfinite(value) and value > 0 else None


def scale_factor(time: float | None, redshift: float | None) -> float | None:
    return given(time) or (1 / (1 + z) if (z := given(redshift)) else None)


def byte_order(start: bytes) -> tuple[str, int] | None:
    """The byte order and the format, if these are the first bytes of a Gadget file."""
    for order, name in (("<", "little"), (">", "big")):
        size = int.from_bytes(start[:4], name)  # type: ignore[arg-type]
        if size in _HEADERS or (size == 8 and start[4:8] == b"HEAD"):
            return order, 2 if size == 8 else 1
    return None


def read_binary(path: Path) -> Particles:
    with open_input(path) as file:
        kind = byte_order(file.read(8))
        if kind is None:
            raise InputError(f"{path}: this is not a Gadget file of format 1 or 2, nor HDF5; is it the right one?")
        order, version = kind
        blocks = _blocks(path, file, order, version)
        size = blocks["HEAD"].size
        if size not in _HEADERS:
            raise InputError(f"{path}: its header has {size} bytes, which fits no version of Gadget; is it its file?")
        file.seek(blocks["HEAD"].start)
        head = np.frombuffer(file.read(size), np.dtype(_HEADERS[size]).newbyteorder("<" if order == "<" else ">"), 1)[0]
        counts, stated = head["count"].tolist(), dict(zip(head.dtype.names or (), head, strict=True))

        def read(name: str, kind: str, width: int, counts: list[int] = counts) -> np.ndarray | None:
            if name not in blocks or not counts[1]:
                return None
            size, rest = divmod(blocks[name].size, width * sum(counts))
            if rest or size not in (4, 8):
                raise InputError(
                    f"{path}: its header claims {sum(counts):,} particles, which does not fit its {name} block of "
                    f"{blocks[name].size:,} bytes; the file is damaged, so write it again"
                )
            file.seek(blocks[name].start + counts[0] * width * size)
            return np.fromfile(file, f"{order}{kind}{size}", counts[1] * width).reshape(-1, width)

        positions, velocities, ids = read("POS", "f", 3), read("VEL", "f", 3), read("ID", "u", 1)
        masses = read(
            "MASS", "f", 1, [0 if mass else count for count, mass in zip(counts, head["masses"], strict=True)]
        )
    if positions is None and counts[1]:
        raise InputError(f"{path}: its header claims {sum(counts):,} particles, but it holds none; copy it again")
    precision = "" if positions is None else f", float{8 * positions.itemsize}"
    code = "Gadget" if size == 256 else "Gadget-4"
    header = Header(
        format=f"{code} format {version}, {'little' if order == '<' else 'big'}-endian{precision}",
        a=scale_factor(head["time"], head["redshift"]),
        box=given(head["box"]),
        omega_m=given(stated.get("omega_m")),
        omega_lambda=float(head["omega_lambda"]) if given(stated.get("omega_m")) else None,
        h=given(stated.get("h")),
        files=max(1, int(head["files"])),
        total=int(head["total"][1]) or None,
        particle_mass=given(head["masses"][1]),
    )
    positions = np.zeros((0, 3)) if positions is None else positions
    return Particles(
        header, counts, positions, velocities, *(None if each is None else each[:, 0] for each in (ids, masses))
    )


def _blocks(path: Path, file: BinaryIO, order: str, version: int) -> dict[str, _Record]:
    """The file's blocks by name. Format 1 has them in a fixed order, and format 2 puts a label before each."""
    records, wanted = _records(path, file, order), ("HEAD", "POS", "VEL", "ID", "MASS")
    if version == 1:
        return dict(zip(wanted, records, strict=False))
    blocks: dict[str, _Record] = {}
    for _, label in zip(range(1000), records, strict=False):
        file.seek(label.start)
        name = file.read(4).decode("latin-1").strip(" \0")
        record = next(records, None)
        if record is None:
            raise InputError(f"{path}: the file is cut off after the label {name!r}; copy it again")
        blocks.setdefault(name, record)
        if all(name in blocks for name in wanted):
            break
    return blocks


def _records(path: Path, file: BinaryIO, order: str) -> Iterator[_Record]:
    """Yield the Fortran records, each checked against the size of the file before anything is read from it."""
    position, end = 0, os.fstat(file.fileno()).st_size
    while position < end:
        file.seek(position)
        marker = file.read(4)
        size = int.from_bytes(marker, "little" if order == "<" else "big")
        if position + size + 8 > end:
            raise InputError(
                f"{path}: the file is cut off: the block at byte {position:,} claims {size:,} bytes, and "
                f"{max(0, end - position - 8):,} are left; copy it again"
            )
        file.seek(position + 4 + size)
        if file.read(4) != marker:
            raise InputError(
                f"{path}: the block at byte {position:,} does not end where it claims to, so the file is damaged or "
                "has a block over the limit of 4 GiB; write it again, as several files or as HDF5"
            )
        yield _Record(position + 4, size)
        position += size + 8
