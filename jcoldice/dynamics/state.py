"""A run at one moment: the sheet, how the run stands, and its energy account."""

from enum import IntEnum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jcoldice.aliases import Flag, Scalar
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet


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


class Energy(Replaceable):
    """The energies in the middle of the last step, at `time`, where the potential is known (section F.4).

    Attributes:
        expansion: Minus the integral over ln a of the sheet's own potential energy (equation F.20), and minus
            the work of an external potential that changes in time.
        initial: The total at the start of the run.
    """

    time: Scalar
    kinetic: Scalar
    self_gravity: Scalar
    external: Scalar
    expansion: Scalar
    initial: Scalar

    @property
    def potential(self) -> Array:
        return self.self_gravity + self.external

    @property
    def error(self) -> Array:
        """The change of the total energy (equation F.17) since the start, over |kinetic| + |potential|."""
        scale = abs(self.kinetic) + abs(self.potential)
        return (self.kinetic + self.potential + self.expansion - self.initial) / (scale + (scale == 0))

    @classmethod
    def opened(cls, time: Scalar, kinetic: Scalar, self_gravity: Scalar, external: Scalar) -> "Energy":
        """Open an account with these energies."""
        return cls(time, kinetic, self_gravity, external, jnp.zeros_like(time), kinetic + self_gravity + external)


class State(Replaceable):
    """All that a run needs in order to go on.

    Attributes:
        status: A `Status`.
        steps: The steps taken so far.
        dt: The length of the last step; in supercomoving time with expansion.
        needed_capacity: The least capacity that the last refinement needed.
        mass_outside: The mass beyond a free gravity grid, which pulls on nothing.
        stiffness: 4 pi G rho at the densest voxel of the grid or a patch, for BullFrog less the mean; plus the
            strongest external tide, and what any other forces give.
        started: Whether the initial sheet has been refined and its energy taken.
        threshold: What a refinement threshold of "auto" came to, at the start of the run.
        observed: The sum over the steps so far of what the solver's `observer` returned.
        growth_span: By how much the growth factor rises in the hybrid scheme's `steps`.
        paced_from: The time from which those `steps` count.
        growth_a_spacing: By how much it rises while the nodes move one spacing, if that scheme chooses its steps.
        chosen_grid: The default grid of a free sheet, as it was chosen at the start of the run.
    """

    sheet: Sheet
    status: Int[Array, ""]
    steps: Int[Array, ""]
    dt: Scalar
    energy: Energy
    needed_capacity: Int[Array, ""]
    mass_outside: Scalar
    stiffness: Scalar
    started: Flag
    threshold: Scalar | None = None
    observed: PyTree = None
    growth_span: Scalar | None = None
    paced_from: Scalar | None = None
    growth_a_spacing: Scalar | None = None
    chosen_grid: Grid | None = eqx.field(static=True, default=None)
    watch: PyTree = None  # This is a `soundness.Watch` while a run is under way.


def as_state(start: Sheet | State) -> State:
    """Return a state as it is, or the state of a run that is about to start from a sheet."""
    if isinstance(start, State):
        return start
    zero, count, no = jnp.zeros_like(start.time), jnp.int32(0), jnp.bool_(False)
    return State(start, jnp.int32(Status.OK), count, zero, Energy(start.time, *[zero] * 5), count, zero, zero, no)
