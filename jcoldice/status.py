"""Why a run may stop short."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run stopped short. Whatever the reason, the sheet is valid, at the time that it had reached."""

    OK = 0
    OUT_OF_CAPACITY = 1
    NOT_FINITE = 2
    TOO_MANY_STEPS = 3
    BAD_TIME = 4
    WRONG_SCHEDULE = 5
    OUT_OF_REACH = 6
    TOO_MANY_PRUNINGS = 7
    OFF_THE_GRID = 8
    CRUMPLED = 9


EXPLANATIONS = {
    Status.OUT_OF_CAPACITY: "refinement ran out of capacity; give the sheet more with `with_capacity`, or let "
    '`simulate` grow it; if the mesh grows at once, try threshold = "auto"',
    Status.NOT_FINITE: "a position or a force became NaN or infinite; shorten the time step, or check that the "
    "external potential and its gradient are finite wherever the sheet goes, that no force of your own reads u, "
    "and that the units are not SI or cgs in float32, which overflows in them; under jit, input that would be "
    "refused also gives NaN, so try the same call without it",
    Status.TOO_MANY_STEPS: "the run needs more than `max_steps` steps; raise it, or lengthen the time step",
    Status.BAD_TIME: "time cannot advance: the end lies before the sheet's scale factor, the expansion halts before "
    "it, or the step has shrunk to nothing; check the times and the step limits",
    Status.WRONG_SCHEDULE: "the schedule was recorded from another mesh; record it from a sheet with the "
    "same lattice, refinement, zoom and capacity, and with as many times",
    Status.OUT_OF_REACH: "one device's part of the sheet spans more than its window on the grid; give the sheet "
    "more with `with_reach`, or let `simulate` grow it",
    Status.TOO_MANY_PRUNINGS: "the recorded run coarsens or releases more than `max_prunings` times; raise that, or "
    "`coarsen_every`",
    Status.CRUMPLED: "the mesh no longer holds the sheet, and has no room to be refined; give it some with "
    "`with_capacity`, or use `simulate`, which grows it; refinement=None takes the mesh as it is",
    Status.OFF_THE_GRID: "so much of a body has left the gravity grid that it has lost a tenth of its own pull; use a "
    "larger box, or follow_centre for a body that moves",
}


def explained(status: int, needed_capacity: int) -> str:
    """Say why a run stopped short, with the capacity that it needed if that was the cause."""
    known = f"the run needs a capacity of at least {needed_capacity:,} simplices: "
    return known * (status == Status.OUT_OF_CAPACITY) + EXPLANATIONS[Status(status)]
