"""What was understood from a file of any kind, as values with their units."""

import json
import math
import warnings
from pathlib import Path

import h5py
import numpy as np

from jcoldice.errors import AccuracyWarning, InputError
from jcoldice.files import read_text
from jcoldice.formats.gadget import first_part
from jcoldice.formats.numbers import LARGEST_TABLE
from jcoldice.formats.tables import FORMATS, read_table
from jcoldice.initial.particles import ParticleLattice, read_gadget
from jcoldice.initial.tabulated import check_turnover, table_spectrum
from jcoldice.io.groups import Group
from jcoldice.io.sheet_groups import read_grid, read_patches
from jcoldice.io.snapshot import open_snapshot
from jcoldice.io.stamps import Facts
from jcoldice.jobs.folder import Folder
from jcoldice.jobs.histories import largest_energy_error
from jcoldice.jobs.sources import holds_particles
from jcoldice.jobs.sweep.members import slips_of_a_sweep, swept_values
from jcoldice.mesh_arrays.grid import MARGIN
from jcoldice.runfile.advice import note_on_the_scheme
from jcoldice.runfile.assumptions import assumptions, warn_of_slips
from jcoldice.runfile.coldice import is_coldice
from jcoldice.runfile.meaning import grid_of, lattice_of, solver_of, units_of
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.starts.gadget import particle_facts
from jcoldice.runfile.text import read_run_file
from jcoldice.stepper import memory
from jcoldice.stepper.capacity import starting_capacity

UNITS = {
    "box": "Mpc/h",
    "rms_displacement": "Mpc/h",
    "k_min": "h/Mpc",
    "k_max": "h/Mpc",
    "offset": "particle spacings",
    "velocity_ratio": "times the growing mode",
    "memory_gb": "GB",
    "free_memory_gb": "GB",
}


def describe(
    path: Path,
    overrides: list[str],
    format: str | None = None,
    column: int | None = None,
    k_unit: str | None = None,
    initial: Path | None = None,
    devices: int = 1,
) -> Facts:
    """Return what `jcoldice info` shows of a file, whose kind is told from its content."""
    if path.is_dir() and Folder(path).holds_a_run():
        if overrides:
            raise InputError(f"{path}: --set is for run files, and this is a folder; leave it out")
        return _sweep_folder(Folder(path)) if Folder(path).holds_a_sweep() else _run_folder(Folder(path))
    path = first_part(path)
    if holds_particles(path) or (h5py.is_hdf5(path) and not _has_format_version(path)):
        return _particles(read_gadget(path, evolved=True, initial=initial))
    if initial is not None:
        raise InputError(f"{path}: --initial is for another code's particles, and this is none; leave it out")
    if h5py.is_hdf5(path):
        return _snapshot(path)
    text = read_text(path, LARGEST_TABLE)
    lines = (line.strip() for line in text.split("\n"))
    if (
        path.suffix.lower() == ".toml"
        or is_coldice(path, text)
        or any(line.startswith(("[initial]", "[output]")) for line in lines)
    ):
        return _run_file(path, overrides, devices)
    if overrides:
        raise InputError(f"{path}: --set is for run files, and this is none; leave it out")
    return _table(path, format, column, k_unit)


def _has_format_version(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "format_version" in file.attrs
    except (OSError, KeyError, RuntimeError):
        return False


def _particles(found: ParticleLattice) -> Facts:
    return {"kind": "particle file"} | particle_facts(found)


def _table(path: Path, format: str | None, column: int | None, k_unit: str | None) -> Facts:
    table = read_table(path, format, column, k_unit)
    facts: Facts = {"kind": "spectrum table", "format": table.format, "holds": FORMATS[table.format]}
    facts |= {"rows": len(table.k), "columns": table.columns, "column": table.column, "redshift": table.redshift}
    facts["k_unit"] = table.k_unit or "h/Mpc, assumed"
    if table.redshift_doubt is not None:
        facts["redshift_unclear"] = table.redshift_doubt
    if abs(table.total_over_cold - 1) > 0.01:
        facts["total_over_cold_matter"] = table.total_over_cold
    if not (table.in_h_units and table.power_in_h_units):
        return facts | {"needs": "h, since its units are without it"}
    facts |= {"k_min": float(table.k[0]), "k_max": float(table.k[-1])}
    if table.is_transfer:
        return facts | {"needs": "n_s, and either sigma8 or both A_s and h"}
    spectrum = table_spectrum(table)
    check_turnover(spectrum, table, None, None, format is not None)
    return facts | ({"sigma8": float(spectrum.sigma8())} if spectrum.covers_sigma8 else {})


def _snapshot(path: Path) -> Facts:
    with open_snapshot(path) as file:
        name, lattice = "a" if "a" in file.attrs else "t", read_grid(file["lattice"])
        return {
            "kind": "snapshot" if "density" in file else "checkpoint",
            "format_version": int(file.attrs["format_version"]),
            name: float(file.attrs[name]),
            "step": int(file["state"].attrs["steps"]),
            "dim": lattice.dim,
            "periodic": lattice.periodic,
            "simplices": len(file["simplices"]["nodes"]),
            "nodes": len(file["nodes"]["q"]),
            "grid": list(read_grid(file["grid"]).shape) if "grid" in file else None,
            **({"patches": _open_patches(file["patches"])} if "patches" in file else {}),
            "units": json.loads(file.attrs["units"]),
            "settings": json.loads(file.attrs["settings"]),
        }


def _open_patches(group: Group) -> Facts:
    """Return each open patch, under its level and its place among those of that level, both counted from 1."""
    patches, listed = read_patches(group), {}
    for row, slot in np.argwhere(patches.strength > 0).tolist():
        voxel = np.divide(patches.grid.spacing, 2 ** (row + 1))
        listed[f"{row + 1}.{slot + 1}"] = {
            "centre": patches.centre[row, slot].tolist(),
            "sides": (voxel * patches.shape).tolist(),
            "voxel": float(voxel.max()),
            "strength": float(patches.strength[row, slot]),
        }
    return {"open": len(listed), "too_few": bool(patches.short)} | listed


def _run_folder(folder: Folder) -> Facts:
    """Return the time of each snapshot, and all that is known of the newest whole snapshot or checkpoint."""
    whole, unread = {}, []
    for path in folder.saved_states():
        try:
            whole[path.name] = _snapshot(path)
        except InputError:
            unread.append(path.name)
    newest = max(whole, key=lambda name: (whole[name]["step"], name), default=None)
    facts: Facts = {"kind": "run folder", "newest": newest, "largest_energy_error": largest_energy_error(folder)}
    facts["times"] = {name: known.get("a", known.get("t")) for name, known in whole.items()}
    facts["unreadable"] = unread or None
    facts["missing"] = [path.name for path in folder.lacking() if path.name not in unread] or None
    if newest is None:
        return facts
    known = whole[newest]
    times = known["settings"].get("output", {}).get("at")
    if times:
        facts["finished"] = folder.snapshot(len(times) - 1).name in whole
    return facts | {key: value for key, value in known.items() if key != "kind"}


def _sweep_folder(folder: Folder) -> Facts:
    """Return how far each member has come, and the settings in which the members differ."""
    runs = {member.path.name: _run_folder(member) for member in folder.members()}
    settings = {
        name: {
            f"{section}.{key}": value
            for section, keys in run.get("settings", {}).items()
            if isinstance(keys, dict) and section not in ("output", "run")
            for key, value in keys.items()
        }
        for name, run in runs.items()
    }
    first, *others = [values for values in settings.values() if values] or [{}]
    varied = [key for key in first if any(values.get(key) != first[key] for values in others)]
    shown = "finished", "a", "t", "step", "simplices", "largest_energy_error", "unreadable", "missing"
    members = {
        name: {key: settings[name].get(key) for key in varied} | {key: run[key] for key in shown if key in run}
        for name, run in runs.items()
    }
    return {"kind": "sweep folder", "varied": varied, "members": members}


def _run_file(path: Path, overrides: list[str], devices: int) -> Facts:
    run_file = read_run_file(path, overrides)
    swept = swept_values(run_file)
    setup = prepare(run_file.with_values({key: values[0] for key, values in swept.items()}), check_memory=False)
    settings, lattice = setup.settings, lattice_of(setup.settings)
    nodes, simplices = setup.start.counts(lattice)
    grid, free, footprint = grid_of(settings), memory.available_bytes(), memory.Footprint.of(solver_of(settings))
    room = starting_capacity(simplices) if settings.refinement.enabled else simplices
    facts: Facts = {
        "kind": "run file",
        "dim": grid.dim,
        "simplices": simplices,
        "nodes": nodes,
        "grid": list(grid.shape),
    }
    facts |= {
        "memory_gb": memory.step_bytes(lattice, grid, room, footprint) / memory.GIGABYTE / devices,
        "free_memory_gb": free / memory.GIGABYTE,
        "simplices_that_fit": max(0, memory.largest_capacity(lattice, grid, free, footprint=footprint)),
    }
    facts["least_devices"] = math.prod(n + 2 * MARGIN for n in grid.shape) // 2**31 + 1
    if swept:
        facts |= {"sweep_runs": math.prod(map(len, swept.values())), "swept": list(swept)}
    facts |= setup.start.facts()
    warn_of_slips(setup)
    for slip in slips_of_a_sweep(run_file, swept, settings):
        warnings.warn(slip, AccuracyWarning, stacklevel=2)
    facts |= {"assumed": assumed} if (assumed := assumptions(setup)) else {}
    facts |= {"note": note} if (note := note_on_the_scheme(setup)) else {}
    return facts | {"units": units_of(settings), "settings": settings.model_dump()}
