"""The dark matter particles of a Gadget, AREPO or SWIFT file, or of all the parts of one."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from jcoldice.errors import InputError
from jcoldice.files import open_input
from jcoldice.formats.gadget_binary import Particles, given, read_binary
from jcoldice.formats.gadget_hdf5 import read_hdf5

_PART = re.compile(r"(.*\.)(\d+)(\.hdf5|\.h5)?")


def first_part(path: Path) -> Path:
    """The file itself or, if the path is a base name as in Gadget's parameter files, the first file with that name."""
    names = [path.name, *(path.name + end for end in (".0", ".hdf5", ".0.hdf5")), f"{path.stem}.0{path.suffix}"]
    try:
        return next((path.parent / name for name in names if (path.parent / name).is_file()), path)
    except OSError:  # Opening the file says what is wrong with its path.
        return path


def read_particles(path: Path) -> Particles:
    path = first_part(path)
    named = _read_part(path)
    parts = [named if other == path else _read_part(other) for other in _all_parts(path, named.header.files)]
    if any((part.header.a, part.header.box) != (named.header.a, named.header.box) for part in parts):
        raise InputError(f"{path}: its parts differ in time or box, so they are from different runs; copy them again")
    counts = [sum(column) for column in zip(*(part.counts for part in parts), strict=False)]
    if not counts[1]:
        raise InputError(
            f"{path}: has no dark matter particles (type 1), only {sum(counts):,} of other types; "
            "the sheet needs cosmological initial conditions on a lattice"
        )
    if named.header.total not in (None, counts[1]):
        raise InputError(
            f"{path}: its header claims {named.header.total:,} particles of type 1, but it holds {counts[1]:,}; "
            "a part is missing or the header is wrong"
        )

    def joined(name: str) -> np.ndarray | None:
        arrays = [getattr(part, name) for part in parts if part.counts[1]]
        if any(array is None for array in arrays):
            return None
        whole = np.concatenate(arrays)
        if not np.isfinite(whole).all():
            raise InputError(f"{path}: some of its {name} are NaN or infinite; write the file again")
        return whole

    positions, masses, header = joined("positions"), joined("masses"), named.header
    assert positions is not None
    if masses is not None and np.ptp(masses) > 1e-3 * masses.max():
        raise InputError(
            f"{path}: its dark matter masses range from {masses.min():.4g} to {masses.max():.4g}; the sheet needs "
            "particles of one mass, on one lattice"
        )
    if masses is not None:
        header = replace(header, particle_mass=header.particle_mass or given(masses[0]))
    return Particles(header, counts, positions, joined("velocities"), joined("ids"), None)


def _read_part(path: Path) -> Particles:
    open_input(path).close()
    return read_hdf5(path) if h5py.is_hdf5(path) else read_binary(path)


def _all_parts(path: Path, count: int) -> list[Path]:
    if count == 1:
        return [path]
    name = _PART.fullmatch(path.name)
    if name is None:
        raise InputError(
            f"{path}: is one of {count:,} parts, but is not named like one (NAME.0, NAME.1, ...); rename it"
        )
    parts = []
    for index in range(count):
        parts.append(path.with_name(f"{name[1]}{index}{name[3] or ''}"))
        if not parts[-1].is_file():
            raise InputError(f"{path}: is one of {count:,} parts, but {parts[-1].name} is missing; put it beside it")
    return parts
