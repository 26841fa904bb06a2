"""The public reader of snapshots, which also makes the solver that the settings of a run file stand for."""

from dataclasses import replace
from os import PathLike

from jcoldice.arguments import public
from jcoldice.io import snapshot as files
from jcoldice.io.snapshot import Snapshot
from jcoldice.parallel.backends import Devices


@public
def read_snapshot(path: str | PathLike[str], *, devices: Devices = 1) -> Snapshot:
    """Open a snapshot or a checkpoint, of this release or any earlier one, however many devices wrote it.

    Args:
        devices: As in `distribute`. On several, each reads only its part of the sheet, and `density` is None.
    """
    snapshot = files.read_snapshot(path, devices=devices)
    if snapshot.solver is not None or not snapshot.settings:
        return snapshot
    # These bring in pydantic, which a program that reads no such snapshot need not wait for.
    from jcoldice.run.meaning import solver_of
    from jcoldice.run.settings import Settings

    try:
        return replace(snapshot, solver=solver_of(Settings.model_validate(snapshot.settings)))
    except ValueError:  # A snapshot that was written from Python may hold any settings of the user's own.
        return snapshot
