"""A run at one moment: the sheet, how the run stands, and its energy account."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jcoldice.aliases import Flag, Scalar
from jcoldice.errors import InputError
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet
from jcoldice.status import Status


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


def sheet_of(source: Any) -> Sheet:
    if not isinstance(source, Sheet | State):
        raise InputError(f"this takes a Sheet or a State, not {type(source).__name__}; of a snapshot, give its .state")
    return source.sheet if isinstance(source, State) else source
