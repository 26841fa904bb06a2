"""A sweep whose members are ordinary jobs. The processes that run them are the command line's, in `cli/pool.py`."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from jcoldice.errors import InputError, RunError
from jcoldice.jobs.job import Progress, Requests, run_job
from jcoldice.jobs.resume import require_continuation
from jcoldice.jobs.sweep.energies import energies_of, note_present_energies
from jcoldice.jobs.sweep.members import Member, Sweep
from jcoldice.jobs.sweep.table import NO_RESULTS, Results, Table, results_in_snapshot, results_of_state
from jcoldice.measure.density import density
from jcoldice.parallel.devices import ALONE
from jcoldice.runfile.meaning import grid_of, lattice_of, solver_of
from jcoldice.stepper import memory
from jcoldice.stepper.capacity import starting_capacity

#: A worker takes about so many bytes for Python, JAX and its compiled programs, before it holds any array.
_BYTES_OF_A_PROCESS = 0.7 * memory.GIGABYTE


class Failure(NamedTuple):
    """Why a member could not go on, the exit status that `jcoldice run` gives for that, and the last results."""

    message: str
    status: int
    results: Results = NO_RESULTS


def run_member(member: Member, memory_gb: float, requests: Requests) -> bool | Failure:
    """Start a member's job or resume it. Return whether it reached its last output, or why it could not go on."""
    try:
        return run_job(
            member.run_file,
            member.folder,
            Progress(),
            requests,
            ALONE,
            resume=True,
            overwrite=False,
            memory_gb=memory_gb,
            before_snapshot=partial(note_present_energies, member.folder),
        )
    except RunError as error:
        if error.state is None:
            raise
        state, solver = error.state, solver_of(member.settings)
        field = density(state.sheet, solver.grid_now(state.sheet), solver.projection)
        return Failure(str(error), 1, results_of_state(state, energies_of(state, solver), np.asarray(field)))


def unfinished_members(sweep: Sweep, table: Table) -> list[Member]:
    """Enter the results that the folder holds already, and return the members that have further to go.

    Raises:
        InputError: If the folder holds a single run, or a member whose settings were different.
    """
    if sweep.folder.history.exists():
        raise InputError(f"{sweep.folder.path}: holds a single run; continue it with jcoldice run --resume")
    for member in sweep.members:
        require_continuation(member.run_file, member.settings, member.folder)
        enter_results(table, member)
    return [member for member in sweep.members if not table.has(member, len(sweep.shared.output.at) - 1)]


def enter_results(table: Table, member: Member, failure: Failure | None = None) -> None:
    """Enter a row for each of the member's snapshots. A failure's results stand in for the snapshots that it lacks."""
    for output in range(len(member.settings.output.at)):
        if failure is not None:
            table.add(member, output, failure.results)
        # A snapshot that is missing or damaged gives no row, and the member's job makes it again if it is the last.
        with suppress(InputError):
            table.add(member, output, results_in_snapshot(member, output))


def share_memory(members: list[Member], cores: int) -> tuple[int, float]:
    """Return how many of these members to run at once, and the GB that each may grow into.

    The shares are equal, and add up to at most `memory_gb` and what is free. Fewer members run than there are cores
    if a share would not hold the largest member's first capacity.
    """
    free, limit = memory.available_bytes(), (members[0].settings.run.memory_gb or math.inf) * memory.GIGABYTE
    needed = max(map(_bytes_at_the_start, members))
    workers = max(1, int(min(cores, len(members), limit / needed, free / (needed + _BYTES_OF_A_PROCESS))))
    # A lone worker has the limit of a single run, whose job finds out for itself what is free.
    share = min(limit, free) if workers == 1 else min(limit / workers, free / workers - _BYTES_OF_A_PROCESS)
    return workers, share / memory.GIGABYTE


def _bytes_at_the_start(member: Member) -> int:
    settings = member.settings
    lattice, footprint = lattice_of(settings), memory.Footprint.of(solver_of(settings))
    capacity = starting_capacity(member.simplices) if settings.refinement.enabled else member.simplices
    return memory.step_bytes(lattice, grid_of(settings), capacity, footprint)
