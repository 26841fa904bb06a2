"""Catalogues as tables in HDF5, which astropy and pandas open."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jcoldice.arguments import public
from jcoldice.io.sheet_groups import write_rows
from jcoldice.io.stamps import stamped_hdf5
from jcoldice.measure.haloes import Haloes
from jcoldice.measure.sky import Catalogue


@public
def export_haloes(path: str | PathLike[str], haloes: Haloes) -> None:
    """Write the result of `find_haloes`: a table `haloes` with a row for each, and the array `regions`.

    The table's attributes give the units.
    """
    columns = {"mass": haloes.mass, "members": haloes.members}
    for prefix, vectors in {
        "": haloes.centre,
        "v": haloes.velocity,
        "q": haloes.lagrangian_centre,
        "peak_": haloes.peak,
    }.items():
        columns |= {prefix + axis: column for axis, column in zip("xyz", vectors.T, strict=False)}
    names = "lagrangian_radius", "m200c", "m200m", "r200c", "r200m", "vmax", "dispersion"
    columns |= {name: getattr(haloes, name) for name in names}
    columns["trusted"] = haloes.trusted.astype(np.int8)
    with stamped_hdf5(Path(path), haloes.facts) as file:
        write_rows(file, {"haloes": _table(columns)})
        file["haloes"].attrs.update({f"{name}_unit": unit for name, unit in haloes.units.items()})
        file.create_dataset("regions", data=haloes.regions, compression="gzip", fletcher32=True)


def sky_table(found: Catalogue, weight: str) -> np.ndarray:
    """Return a catalogue as one table, in which its weights have this name."""
    columns = dict(zip([*found._fields[:4], *"xyz", weight], [*found[:4], *found.x.T, found.weight], strict=True))
    return _table(columns)


def _table(columns: dict[str, Any]) -> np.ndarray:
    return np.rec.fromarrays(list(map(np.asarray, columns.values())), [(k, v.dtype) for k, v in columns.items()])
