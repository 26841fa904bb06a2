"""The pictures, exports and measurements that have been made in a run's folder, under their default names."""

import re
from pathlib import Path

import h5py

from jcoldice.plot.figures import KINDS
from jcoldice.run.survey_sections import ENDINGS

_SOURCE, _KIND = r"(snapshot_(step_)?\d{3,}|checkpoint)", f"({'|'.join([*KINDS, 'history'])})"
_MEASURED = "|".join(rf"\.{kind}(\{ending}|\.png)" for kind, ending in ENDINGS.items())
_NAMES = re.compile(
    rf"{_SOURCE}({_MEASURED}|\.vtu|\.hdf5|\.csv|_{_KIND}\.png)|{_KIND}\.gif|history\.png|snapshots\.pvd"
)


def derived_files(folder: Path) -> list[Path]:
    """Return those files. Other codes use some of the same names, so particles and tables are told by their content."""
    files = folder.iterdir() if folder.is_dir() else ()
    return sorted(file for file in files if _NAMES.fullmatch(file.name) and file.is_file() and _has_our_content(file))


def _has_our_content(path: Path) -> bool:
    if "." in path.stem:  # Only a measurement has such a name.
        return True
    try:
        if path.suffix == ".hdf5":
            with h5py.File(path, "r", locking=False) as particles:
                return "PartType1/LagrangianCoordinates" in particles
        if path.suffix == ".csv":
            with path.open("rb") as table:
                return bool(re.match(rb"k[^,]*,power[^,]*,modes", table.readline(200)))
    except OSError:
        return False
    return True
