"""A run at one moment: the sheet, how the run stands, and its energy accounts."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jcoldice.aliases import Flag, Scalar
from jcoldice.dynamics.forces import Forces
from jcoldice.dynamics.solver import Solver
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet


class Status(IntEnum):
    """Why a run stopped short. Whatever the cause, the sheet is valid, at the time that it had reached."""

    OK = 0
    OUT_OF_CAPACITY = 1
    NOT_FINITE = 2
    TOO_MANY_STEPS = 3
    BAD_TIME = 4
    WRONG_SCHEDULE = 5
    OUT_OF_REACH = 6
    TOO_MANY_PRUNINGS = 7


EXPLANATIONS = {
    Status.OUT_OF_CAPACITY: "refinement ran out of capacity; give the sheet more with `with_capacity`, or let "
    "`simulate` grow it",
    Status.NOT_FINITE: "a position or a force became NaN or infinite; shorten the time step, or check that the "
    "external potential is finite wherever the sheet goes",
    Status.TOO_MANY_STEPS: "the run needs more than `max_steps` steps; raise it, or lengthen the time step",
    Status.BAD_TIME: "time cannot advance: the end lies before the sheet's time, the expansion halts before it, "
    "or the step has shrunk to nothing; check the times and the step limits",
    Status.WRONG_SCHEDULE: "the schedule was recorded from another mesh; record it from a sheet with the "
    "same lattice, refinement, zoom and capacity, and with as many times",
    Status.OUT_OF_REACH: "one device's part of the sheet spans more than its window on the grid; give the sheet "
    "more with `with_reach`, or let `simulate` grow it",
    Status.TOO_MANY_PRUNINGS: "the run coarsens or releases more than `max_prunings` times; raise that, or "
    "`coarsen_every`",
}


class Energy(Replaceable):
    """The energies in the middle of the last step, at `time`, where the potential is known.

    Attributes:
        expansion: Minus the integral over ln a of the sheet's own potential energy.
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
        """(E - E at the start) / (|kinetic| + |potential|), E with its expansion term."""
        scale = abs(self.kinetic) + abs(self.potential)
        return (self.kinetic + self.potential + self.expansion - self.initial) / (scale + (scale == 0))

    @classmethod
    def opened(cls, time: Scalar, kinetic: Scalar, forces: Forces) -> "Energy":
        total = kinetic + forces.self_energy + forces.external_energy
        return cls(time, kinetic, forces.self_energy, forces.external_energy, jnp.zeros_like(total), total)

    def continued(self, now: "Energy", solver: Solver) -> "Energy":
        before, after, span = self.self_gravity, now.self_gravity, jnp.log(now.time / self.time)
        if solver.cosmology is None:
            work = jnp.zeros_like(now.time)
        elif solver.growth is None:
            # This mean is exact to third order for the power laws of linear growth.
            work = span * ((before + after) / 6 + 2 / 3 * jnp.sign(after) * jnp.sqrt(jnp.abs(before * after)))
        else:
            # Steps are long where the energy follows linear theory's a D^2, so only the rest is taken as linear in a.
            roots, weights = (x.astype(span.dtype) for x in np.polynomial.legendre.leggauss(4))
            logs = span * ((1 + np.append([-1, 1], roots)) / 2).astype(span.dtype)
            a = self.time * jnp.exp(logs)
            shape = a * solver.growth.at(a).first ** 2
            share = jnp.expm1(logs[2:]) / jnp.where(span == 0, 1, jnp.expm1(span))
            work = (
                span / 2 * jnp.sum(weights * shape[2:] * ((1 - share) * before / shape[0] + share * after / shape[1]))
            )
        return now.replace(expansion=self.expansion - work, initial=self.initial)


class State(Replaceable):
    """All that a run needs in order to go on.

    Attributes:
        status: A `Status`.
        steps: The steps taken so far.
        dt: The length of the last step; in supercomoving time with expansion.
        needed_capacity: The least capacity that the last refinement needed.
        mass_outside: The mass beyond a free gravity grid, which pulls on nothing.
        stiffness: 4 pi G rho at the densest voxel of the grid or a patch, for BullFrog less the mean; plus the
            strongest external tide.
        started: Whether the initial sheet has been refined and its energy taken.
        threshold: What a refinement threshold of "auto" came to, at the start of the run.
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


def as_state(start: Sheet | State) -> State:
    """A state as it is, or the state of a run that is about to start from a sheet."""
    if isinstance(start, State):
        return start
    zero = jnp.zeros_like(start.time)
    return State(
        sheet=start,
        status=jnp.int32(Status.OK),
        steps=jnp.int32(0),
        dt=zero,
        energy=Energy(start.time, zero, zero, zero, zero, zero),
        needed_capacity=jnp.int32(0),
        mass_outside=zero,
        stiffness=zero,
        started=jnp.bool_(False),
    )
