"""The length of the hybrid scheme's steps, as a rise of the growth factor D.

Haloes need the shortest steps. The largest of them are about as wide as the rms displacement, and the force resolves
about one spacing of the nodes, so the number of steps goes as the one over the other. Linear theory gives that from the
start, and so a small change of the initial sheet leaves the steps as they are.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.state import State
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.growth import GrowthTable
from jcoldice.lattice.nodes import node_lattice, on_lattice
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device

#: So many steps are taken while the rms displacement grows by one spacing, in 2D and in 3D, on the default grid.
_STEPS_A_SPACING = {2: 3.5, 3: 10.0}
#: No step raises D by more than this share. That sets the steps of a large box, and the first ones of any other.
_MOST_GROWTH = 0.7


def paced(state: State, cosmology: Cosmology, time_step: TimeStep, end: Scalar) -> State:
    """Give the state what sets the pace of its steps to the `end`."""
    if time_step.steps is not None:
        first = state.sheet.time if state.paced_from is None else state.paced_from
        earlier = jnp.zeros_like(end) if state.growth_span is None else state.growth_span
        first, *rest = jax.lax.stop_gradient((first, end, earlier, GrowthTable.of(cosmology)))
        return state.replace(paced_from=first, growth_span=_growth_span(first, *rest))
    if time_step.fixed is None and state.growth_a_spacing is None:
        fixed: Any = jax.lax.stop_gradient((state.sheet, GrowthTable.of(cosmology)))
        return state.replace(growth_a_spacing=_growth_a_spacing(*fixed))
    return state


def steps_left(state: State, time_step: TimeStep, grid: Grid, now: Scalar, last: Scalar, stretch: float) -> Scalar:
    """Return into how many equal steps the rise of D from `now` to `last` is to be divided."""
    if time_step.steps is not None:
        assert state.growth_span is not None
        return jnp.round((last - now) * time_step.steps / jnp.where(state.growth_span > 0, state.growth_span, jnp.inf))
    assert state.growth_a_spacing is not None
    # A finer grid gives denser cores.
    fineness = max(1, max(grid.shape) / max(node_lattice(state.sheet.lattice).shape) / 2)
    for_haloes = stretch * state.growth_a_spacing / (_STEPS_A_SPACING[grid.dim] * math.sqrt(fineness))
    return jnp.ceil((last - now) / jnp.minimum(for_haloes, _MOST_GROWTH * now) - 0.01)


@jax.jit
def _growth_span(first: Scalar, end: Scalar, earlier: Scalar, growth: GrowthTable) -> Scalar:
    return jnp.maximum(earlier, jnp.diff(growth.at(jnp.stack([first, end])).first)[0])


@eqx.filter_jit
@on_each_device
def _growth_a_spacing(sheet: Sheet, growth: GrowthTable) -> Scalar:
    """Return the rise of D in which the nodes move by one spacing from their mean, in the rms."""
    modes, nodes = growth.at(sheet.time), node_lattice(sheet.lattice)

    def variance(values: jax.Array) -> Scalar:
        values = on_lattice(sheet, values).reshape(-1, sheet.dim)
        mean = sheet.devices.sum(values.mean(0, keepdims=True)) / sheet.devices.size
        return sheet.devices.sum(((values - mean) ** 2).sum(1).mean()) / sheet.devices.size

    # On the growing mode these two are equal.
    squared = jnp.maximum(variance(sheet.displacement) / modes.first**2, variance(sheet.u) / modes.first_speed**2)
    # It is rounded to a few percent, so that the steps do not depend on the order of sums.
    return 2 ** (jnp.round(8 * jnp.log2(min(nodes.spacing) / jnp.sqrt(squared))) / 8)
