"""The energies at a snapshot's own time. A state holds those of its last mid-step, which differs between members.

A member's job measures them with the step that it has compiled already, and notes them in its folder.
"""

import json
from contextlib import suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import Energy, State
from jcoldice.files import written_atomically
from jcoldice.io.snapshot import read_snapshot
from jcoldice.jobs.folder import Folder
from jcoldice.jobs.sweep.members import Member
from jcoldice.measure.energy import kinetic_energy, potential_energy
from jcoldice.runfile.meaning import solver_of
from jcoldice.stepper.loop import Stepper
from jcoldice.stepper.programs import compiled_move

#: These are the kinetic and the potential energy.
Energies = tuple[float, float]


def energies_of(state: State, solver: Solver) -> Energies:
    """Measure the energies of a state, whether or not its run stopped short."""
    return float(kinetic_energy(state.sheet)), float(potential_energy(state.sheet, solver))


def note_present_energies(folder: Folder, stepper: Stepper) -> None:
    """Measure the energies of a running job, by the step of no length with which a run opens its account."""
    state = stepper.state
    # The step uses up its state. It leaves the nodes as they were, so only the rest needs a copy.
    rest, patches = jax.tree.map(jnp.copy, (state.replace(sheet=None), state.sheet.patches))
    opened = compiled_move(state.replace(started=jnp.bool_(False)), stepper.dynamics, np.array(state.sheet.time))[0]
    stepper.state = rest.replace(sheet=opened.sheet.replace(patches=patches))
    note_energies(folder, rest.energy, (float(opened.energy.kinetic), float(opened.energy.potential)))


def note_energies(folder: Folder, account: Energy, energies: Energies) -> None:
    """Note the energies of the snapshot that has this energy account."""
    notes = _notes(folder) | {_key(account): energies}
    with written_atomically(folder.energies) as file:
        file.write(json.dumps(notes).encode())


def energies_in(member: Member, path: Path, account: Energy) -> Energies:
    """Return the energies of a member's snapshot. Without a note, as after `run --resume`, its sheet is measured."""
    noted = _notes(member.folder).get(_key(account))
    if noted is not None:
        return noted[0], noted[1]
    energies = energies_of(read_snapshot(path).state, solver_of(member.settings))
    with suppress(OSError):
        note_energies(member.folder, account, energies)
    return energies


def _key(account: Energy) -> str:
    """Name a snapshot by its content, so that the note of another run is never taken for its own."""
    return " ".join(repr(float(number)) for number in jax.tree.leaves(account))


def _notes(folder: Folder) -> dict[str, Energies]:
    try:
        return dict(json.loads(folder.energies.read_text()))
    except (OSError, ValueError, TypeError):
        return {}
