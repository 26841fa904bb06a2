"""Pictures, exports and measurements of a snapshot, or of all those in the folder of a run or a sweep."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jcoldice.errors import InputError, require_choice
from jcoldice.formats.gadget import first_part
from jcoldice.initial.particles import IN_HEADERS, read_gadget
from jcoldice.io.gadget_export import export_gadget
from jcoldice.io.snapshot import open_snapshot
from jcoldice.io.stamps import facts_of, save_figure, write_columns
from jcoldice.io.vtk import export_vtk, write_series
from jcoldice.jobs.derived import require_free
from jcoldice.jobs.folder import Folder
from jcoldice.jobs.measuring import Subject, files_of, kinds_asked
from jcoldice.jobs.resume import settings_of_start
from jcoldice.jobs.sources import holds_particles, read_source
from jcoldice.measure.haloes import find_haloes
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.figures import KINDS, animate, plot_history, plot_sheet
from jcoldice.plot.spectrum import export_table
from jcoldice.runfile.checks import require_room_to_measure
from jcoldice.runfile.settings import Measuring, Settings
from jcoldice.runfile.setup import first_sheet, prepare
from jcoldice.runfile.text import RunFile
from jcoldice.runfile.validation import given_settings, validated
from jcoldice.stepper.memory import available_bytes

_PICTURES = ".png", ".pdf", ".svg", ".jpg", ".jpeg"
_EXPORTS = {"vtk": ".vtu", "gadget": ".hdf5", "nodes": ".nodes.hdf5", "power": ".csv"}


def plot(source: Path, kind: str, out: Path | None, options: dict[str, Any]) -> Iterator[Path]:
    """Draw a snapshot, a run or each member of a sweep, and yield each path. A member's name is added to `out`."""
    members = _members(source)
    if not members:
        yield _plot_run(source, kind, out, options)
    for member in members:
        yield _plot_run(member, kind, out and out.parent / f"{out.stem}_{member.name}{out.suffix}", options)


def export(source: Path, format: str | None, out: Path | None, count: int | None, **options: Any) -> Iterator[Path]:
    """Export a snapshot, a run or a sweep, and yield each path. Each member of a sweep gets a folder within `out`."""
    members = _members(source)
    if not members:
        yield from _export_run(source, format, out, count, **options)
    for member in members:
        yield from _export_run(member, format, out and out / member.name, count, **options)


def measure_all(run_file: RunFile, source: Path) -> Iterator[Path]:
    """Make the measurements that a run file asks for, beside each snapshot, and yield each path."""
    others = Settings.model_fields.keys() - Measuring.model_fields.keys()
    keys = validated(run_file, Measuring, {name: each for name, each in run_file.content.items() if name not in others})
    if keys.measure is None and keys.light_cone is None:
        raise run_file.error("measure", 'is missing; add [measure] with take = ["power"], or with other kinds')
    if Folder(source).members():
        raise InputError(f"{source}: holds a sweep; name one member, such as {Folder(source).member(0).path}")
    header = {
        key: value for key, value in (keys.cosmology.given() if keys.cosmology else {}).items() if key in IN_HEADERS
    }
    initial = run_file.locate(keys.measure.initial) if keys.measure and keys.measure.initial else None

    header["length_unit"] = keys.measure and keys.measure.length_unit

    def start_of(file: Path) -> Sheet:
        if initial is not None:
            return read_gadget(initial, **header).sheet()
        if given_settings(run_file).initial.kind == "snapshot":
            raise run_file.error("initial.kind", "bias needs the linear start; give the first run's file")
        if holds_particles(file):
            return prepare(run_file, check_memory=False).sheet()
        return first_sheet(run_file, settings_of_start(run_file, file))

    unmade = kinds = kinds_asked(keys.measure, keys.light_cone)
    for file in _snapshots(source):
        start = partial(start_of, file) if initial or "initial" in run_file.content else None
        subject = Subject(read_source(file, initial, **header), keys.measure, keys.light_cone, start)
        require_room_to_measure(run_file, keys.measure, keys.light_cone, subject.sheet.lattice, 0, available_bytes())
        for kind in kinds:
            if subject.write(_stem(file), kind):
                unmade = [other for other in unmade if other != kind]
                yield files_of(_stem(file), kind)[0]
    if unmade:
        message = f"{source}: the run had not yet passed the light cone's nearest shell, so there is no convergence map"
        warnings.warn(f"{message}; name a later snapshot", stacklevel=2)


def region(source: Path, halo: int | None, near: list[float] | None, initial: Path | None) -> str:
    """Return the lines of a run file that make the cells fine where one halo of the last snapshot came from."""
    if halo is not None and near is not None:
        raise InputError("--halo and --near both choose the halo; give one of them")
    path = _snapshots(source)[-1]
    snapshot = read_source(path, initial)
    sheet, box = snapshot.state.sheet, snapshot.units.get("box_mpc_h")
    if box is None:
        raise InputError(f'{path}: has no box in Mpc/h; a fine region is for a run with kind = "spectrum"')
    if near is not None and (len(near) != sheet.dim or not np.isfinite(near).all()):
        raise InputError(f"--near takes {sheet.dim} finite numbers, in Mpc/h")
    found = find_haloes(sheet.replace(universe=None))
    number = halo or 1
    if number > len(found.mass):
        raise InputError(f"{path}: holds {len(found.mass)} haloes; choose one of those, or a later snapshot")
    if near is not None:
        number += int(np.linalg.norm((found.centre - np.divide(near, box) + 0.5) % 1 - 0.5, axis=1).argmin())
    place, origin = (
        ", ".join(f"{box * x:.4g}" for x in at[number - 1]) for at in (found.centre, found.lagrangian_centre)
    )
    # The halo's edge lies between its outermost members and the next nodes.
    radius = box * (found.lagrangian_radius[number - 1] + 0.5 / sheet.lattice.shape[0])
    return (
        f"# Halo {number} of {len(found.mass)} has {found.members[number - 1]:,} nodes, and lies at ({place}) Mpc/h.\n"
        f"# Put these lines under [initial].\nfine_centre = [{origin}]\nfine_radius = {radius:.4g}"
    )


def _stem(file: Path) -> Path:
    """Return the path without its ending. Another code's file keeps it, if only that tells it from another file."""
    has_namesake = file.suffix[1:].isdigit() or (file.suffix != ".h5" and file.with_suffix(".h5").exists())
    return file if has_namesake and holds_particles(file) else file.with_suffix("")


def _members(source: Path) -> list[Path]:
    """Return the folders of a sweep's members that hold a snapshot, or none if the source is not a sweep."""
    members = [member.path for member in Folder(source).members()]
    bare = [path for path in members if not _snapshots_in(path)]
    if bare and bare != members:
        names = ", ".join(path.name for path in bare)
        warnings.warn(f"{source}: these members have no snapshot, and are left out: {names}", stacklevel=2)
    return [path for path in members if path not in bare]


def _plot_run(source: Path, kind: str, out: Path | None, options: dict[str, Any]) -> Path:
    """Draw a snapshot, and return the picture's path. Of a folder, a GIF shows all snapshots and a picture the last."""
    require_choice("--kind", kind, [*KINDS, "history"])
    snapshots, moving = _snapshots(source), source.is_dir() and kind != "history"
    initial, options = options.get("initial"), {key: value for key, value in options.items() if key != "initial"}
    beside = source / kind if source.is_dir() else source.with_name(f"{_stem(source).name}_{kind}")
    out = out or beside.with_name(beside.name + (".gif" if moving else ".png"))
    require_choice("the ending of --out", out.suffix.lower(), [*_PICTURES, *[".gif"] * (kind != "history")])
    require_free(out)
    _make_folder(out.parent)
    if out.suffix.lower() == ".gif":
        animate(snapshots if source.is_dir() else [read_source(source, initial)], out, kind, **options)
        return out
    snapshot = read_source(snapshots[-1], initial)
    figure = plot_history(snapshot) if kind == "history" else plot_sheet(snapshot, kind, **options)
    save_figure(out, figure, facts_of(snapshot))
    return out


def _export_run(
    source: Path, format: str | None, out: Path | None, count: int | None, initial: Path | None = None, **options: Any
) -> Iterator[Path]:
    """Export each snapshot, and yield each path once it is written. If the source is a folder, so is `out`."""
    snapshots = _snapshots(source)
    format = format or ("power" if out and out.suffix == ".csv" else None)
    format = format or ("gadget" if count or (out and out.suffix in (".hdf5", ".h5")) else "vtk")
    require_choice("--format", format, _EXPORTS)
    if format == "nodes" and count:
        raise InputError("the nodes are as many as the lattice has; leave --particles out, or use --format gadget")
    if source.is_dir():
        targets = [(out or source) / (file.stem + _EXPORTS[format]) for file in snapshots]
    else:
        # Another code's snapshot may have a namesake in HDF5, which must not be overwritten.
        sampled = format == "gadget" and holds_particles(source)
        targets = [out or source.with_name(_stem(source).name + (".sampled" if sampled else "") + _EXPORTS[format])]
    times, series = {}, [targets[0].with_name("snapshots.pvd")] if source.is_dir() and format == "vtk" else []
    for target in *targets, *series:
        if target.is_dir() or target.resolve() in map(
            Path.resolve, [first_part(source), *Folder(target.parent).run_files()]
        ):
            raise InputError(f"{target}: this is a folder, or one of the run's own files; give another --out")
        require_free(target)
    for file, target in zip(snapshots, targets, strict=True):
        snapshot = read_source(file, initial)
        _make_folder(target.parent)
        if format == "vtk":
            export_vtk(target, snapshot)
        elif format == "power":
            write_columns(target, export_table(snapshot), facts_of(snapshot))
        elif format == "nodes":
            export_gadget(target, snapshot, None, **options)
        else:
            lattice = snapshot.state.sheet.lattice
            export_gadget(target, snapshot, count or 2**lattice.dim * math.prod(lattice.shape), **options)
        times[target.name] = float(snapshot.state.sheet.time)
        yield target
    for path in series:
        write_series(path, times)
        yield path


def _snapshots(source: Path) -> list[Path]:
    if not source.is_dir():
        return [source]
    files = _snapshots_in(source)
    if not files:
        raise InputError(f"{source}: holds no snapshot; name the output folder of a run or a sweep, or one file")
    return sorted(files, key=_steps_in)


def _snapshots_in(folder: Path) -> list[Path]:
    return [file for file in Folder(folder).saved_states() if file.match("snapshot_*")]


def _steps_in(path: Path) -> int:
    with open_snapshot(path) as file:
        return int(file["state"].attrs["steps"])


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror}); give another --out") from None
