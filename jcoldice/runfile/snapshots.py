"""The public reader of snapshots, which also makes the solver that the settings of a run file stand for."""

from dataclasses import replace
from os import PathLike

from jcoldice.arguments import public
from jcoldice.errors import InputError
from jcoldice.io import snapshot as files
from jcoldice.io.migration import is_of_a_run_file
from jcoldice.io.snapshot import Snapshot
from jcoldice.parallel.backends import Devices


@public
def read_snapshot(path: str | PathLike[str], *, devices: Devices = 1) -> Snapshot:
    """Open a snapshot or a checkpoint, of this release or any earlier one, however many devices wrote it.

    Args:
        devices: As in `distribute`. On several, each reads only its part of the sheet, and `density` is None.
    """
    snapshot = files.read_snapshot(path, devices=devices)
    if snapshot.solver is not None or not is_of_a_run_file(snapshot.settings):
        return snapshot
    # These bring in pydantic, which a program that reads no such snapshot need not wait for.
    from jcoldice.runfile.meaning import solver_of
    from jcoldice.runfile.settings import Settings

    try:
        return replace(snapshot, solver=solver_of(Settings.model_validate(snapshot.settings)))
    except ValueError as error:
        raise InputError(f"{path}: its settings are not those of any run ({error}); use another snapshot") from None
