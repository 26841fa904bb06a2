"""One step: drift, kick, drift, refine. Each has its reverse beside it, which also carries a cotangent back."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Count, Flag, Scalar, Vectors
from jcoldice.dynamics.forces import Forces, Green, forces_on
from jcoldice.dynamics.integrators import Coefficients, Kick
from jcoldice.dynamics.solver import Solver
from jcoldice.loops.blocks import choose, update_rows
from jcoldice.mesh_arrays.integrals import kinetic_energy
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.lineage import Lineage
from jcoldice.refine.passes import refine
from jcoldice.refine.replay import Cotangent


class Step(NamedTuple):
    sheet: Sheet
    needed_capacity: Count
    lineage: Lineage | None
    forces: Forces  # in the middle of the step
    kinetic: Scalar  # there too
    finite: Flag


def step(sheet: Sheet, solver: Solver, green: Green, by: Coefficients, lineage: Lineage | None = None) -> Step:
    """A step whose forces cannot be trusted goes back to where it began. Its splits are added to any `lineage`."""
    sheet = drift(sheet, by.first_drift).replace(time=by.middle)
    forces = forces_on(sheet, solver, green)
    kinetic, finite = _inspect(sheet, forces, by.half_kick)
    by = choose(finite & forces.within_reach, by, by.turned_back())
    sheet = kick(sheet, forces.acceleration, by.kick)
    sheet = drift(sheet, by.second_drift).replace(time=by.end)
    sheet, needed, lineage = refine(sheet, solver.refinement, lineage)
    return Step(sheet, needed, lineage, forces, kinetic, finite)


def step_back(
    sheet: Sheet, bar: Cotangent, forces_at: Callable[[Sheet], tuple[Vectors, Callable]], by: Coefficients
) -> tuple[Sheet, Cotangent, Coefficients, PyTree]:
    """From the end of a step whose splits are undone to its start; and the cotangents of `by` and of the solver.

    `forces_at` gives the acceleration, and its transpose in the displacement, the time, the weights and the solver.
    """
    sheet, bar, second_drift = drift_back(sheet, bar, by.second_drift)
    acceleration, transpose = forces_at(sheet.replace(time=by.middle))
    ((displacement, middle, weights, solver),) = transpose(by.kick.pull * bar.u)
    bar = jax.tree.map(jnp.add, bar, Cotangent(displacement, jnp.zeros_like(bar.u), weights))
    sheet, bar, of_kick = kick_back(sheet, bar, acceleration, by.kick)
    sheet, bar, first_drift = drift_back(sheet, bar, by.first_drift)
    of_by = {"middle": middle, "first_drift": first_drift, "kick": of_kick, "second_drift": second_drift}
    return sheet, bar, jax.tree.map(jnp.zeros_like, by)._replace(**of_by), solver


def drift(sheet: Sheet, by: Scalar) -> Sheet:
    moving = jnp.where(by != 0, sheet.node_count, 0)
    return sheet.replace(displacement=update_rows(lambda x, u: x + by * u, moving, sheet.displacement, sheet.u))


def drift_back(sheet: Sheet, bar: Cotangent, by: Scalar) -> tuple[Sheet, Cotangent, Scalar]:
    return drift(sheet, -by), bar._replace(u=bar.u + by * bar.displacement), jnp.sum(bar.displacement * sheet.u)


def kick(sheet: Sheet, acceleration: Vectors, by: Kick) -> Sheet:
    moving = jnp.where(by.pull != 0, sheet.node_count, 0)
    if sheet.reference is not None:  # every Poincaré invariant is scaled as u is
        displacement, u = sheet.reference
        scaled = update_rows(lambda u: by.kept * u, jnp.where(by.kept != 1, moving, 0), u)
        sheet = sheet.replace(reference=(displacement, scaled))
    return sheet.replace(u=update_rows(lambda u, g: by.kept * u + by.pull * g, moving, sheet.u, acceleration))


def kick_back(sheet: Sheet, bar: Cotangent, acceleration: Vectors, by: Kick) -> tuple[Sheet, Cotangent, Kick]:
    sheet = kick(sheet, acceleration, Kick(1 / by.kept, -by.pull / by.kept))
    return sheet, bar._replace(u=by.kept * bar.u), Kick(jnp.sum(bar.u * sheet.u), jnp.sum(bar.u * acceleration))


def _inspect(sheet: Sheet, forces: Forces, half: Kick) -> tuple[Scalar, Flag]:
    """The kinetic energy, and whether all is finite. Every node enters the one, so a NaN shows in the other."""
    sheet, forces, half = jax.lax.stop_gradient((sheet, forces, half))
    kinetic = kinetic_energy(sheet.replace(u=half.kept * sheet.u + half.pull * forces.acceleration))
    return kinetic, jnp.isfinite(kinetic + forces.self_energy + forces.external_energy + forces.stiffness)
