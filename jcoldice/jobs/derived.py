"""The pictures, exports and measurements that commands make of snapshots. No other file is ever replaced."""

import re
from contextlib import suppress
from pathlib import Path

from jcoldice.errors import InputError
from jcoldice.io.snapshot import open_snapshot
from jcoldice.io.stamps import bears
from jcoldice.plot.figures import KINDS
from jcoldice.runfile.survey_sections import MEASUREMENTS

_SOURCE, _KIND = r"(snapshot_(step_)?\d{3,}|checkpoint)", f"({'|'.join([*KINDS, 'history'])})"
_MEASURED = "|".join(rf"\.{name}(\{kind.ending}|\.png)" for name, kind in MEASUREMENTS.items())
#: A run gives these names to its own pictures and measurements.
_OF_A_RUN = re.compile(rf"{_SOURCE}({_MEASURED}|\.png)")
_NAMES = re.compile(
    rf"{_OF_A_RUN.pattern}|{_SOURCE}(\.vtu|\.hdf5|\.csv|_{_KIND}\.png)|{_KIND}\.gif|history\.png|snapshots\.pvd"
)


def derived_files(folder: Path, pattern: str = "*") -> list[Path]:
    """Return those that lie in a folder under their default names."""
    return sorted(file for file in folder.glob(pattern) if _NAMES.fullmatch(file.name) and _is_ours(file))


def require_free(path: Path) -> None:
    if path.exists() and not _is_ours(path):
        raise InputError(
            f"{path}: is in the way, and is no picture, export or measurement with jcoldice's stamp, so it is not "
            "replaced; move it, or write elsewhere"
        )


def _is_ours(path: Path) -> bool:
    """A run whose snapshots say that it stamps nothing is known by its names."""
    if bears(path, {}):
        return True
    named = _OF_A_RUN.fullmatch(path.name)
    if named:
        with suppress(InputError), open_snapshot(path.with_name(f"{named[1]}.h5")) as file:
            return not file.attrs.get("stamps", True)
    return False
