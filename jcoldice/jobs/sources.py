"""What the commands take as a snapshot: one of jcoldice's own, or another code's file of particles."""

from pathlib import Path
from typing import Any

import h5py

from jcoldice.dynamics.state import as_state
from jcoldice.errors import InputError
from jcoldice.files import open_input
from jcoldice.formats.gadget import first_part
from jcoldice.formats.gadget_binary import byte_order
from jcoldice.initial.particles import read_gadget
from jcoldice.io.snapshot import Snapshot
from jcoldice.runfile.snapshots import read_snapshot


def holds_particles(path: Path) -> bool:
    """Say whether this is a file of Gadget, AREPO or SWIFT, or the base name of a set of them."""
    with open_input(path := first_part(path)) as file:
        if byte_order(file.read(8)):
            return True
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "Header" in file
    except (OSError, KeyError, RuntimeError):
        return False


def read_source(path: Path, initial: Path | None = None, **header: Any) -> Snapshot:
    """Read either kind. The other arguments are those of `read_gadget`."""
    if not holds_particles(path):
        if initial is not None:
            raise InputError(f"{path}: an initial file is for another code's particles, and this is none; leave it out")
        return read_snapshot(path)
    found = read_gadget(path, evolved=True, initial=initial, **header)
    return Snapshot(as_state(found.sheet()), expanding=True, units={"box_mpc_h": found.box})
