"""A run's loss as the log-density that a sampler needs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.arguments import public
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.evolve import checked, evolve, record
from jcoldice.errors import InputError
from jcoldice.inference.model import Loss, Model, Sizes
from jcoldice.mesh_arrays.integrals import mean_square_strain
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.status import Status

#: Simplices that are stretched far more than the reference run's would take minutes to project.
_WILDEST = 10


@public
def log_density(
    model: Model, loss: Loss, parameters: PyTree, until: Number, **options: Any
) -> Callable[[PyTree], Scalar]:
    """Return minus the loss of `fit`, as a function of the parameters that BlackJAX and NumPyro can sample.

    Every proposal replays the steps, splits and patches of one run, so the function is continuous and nothing can
    overflow. It never raises: a proposal that fails, gives NaN, or starts with ten times the strain of that run has
    minus infinity and a gradient of zero. It works under `jit`, `vmap` and `grad`.

    Args:
        parameters: The parameters of that one run. Take them near the posterior's peak, as from `fit`.
        options: `max_steps`, `checkpoints` and `max_prunings`, as in `evolve`.
    """
    parameters = jax.tree.map(as_float, parameters)
    unknown = set(options) - {"max_steps", "checkpoints", "max_prunings"}
    if unknown:
        raise InputError(f"log_density takes max_steps, checkpoints and max_prunings, not {min(unknown)}")
    made = model(parameters)
    sizes = Sizes(made, options)
    sheet, solver = made
    state, schedule = sizes.recorded(
        lambda rows: record(sheet.with_capacity(rows), solver, until, throw=False, **options)
    )
    checked(state)
    cosmology = completed(solver, sheet).cosmology
    span = cosmology.interval(sheet.time, state.sheet.time) if cosmology else until - sheet.time
    wildest = _WILDEST**2 * jnp.maximum(_strain(sheet, span), _WILDEST**-2)

    def proposed(proposal: PyTree) -> Scalar:
        sheet, solver = model(proposal)
        sound = _strain(jax.lax.stop_gradient(sheet), span) <= wildest
        tame = {name: jnp.where(sound, getattr(sheet, name), 0) for name in ("displacement", "u")}
        sheet = sheet.replace(**tame).with_capacity(sizes.capacity)
        state = evolve(sheet, solver, until, replay=schedule, throw=False, **options)
        return jnp.where(sound & (state.status == Status.OK.value), -loss(state, proposal), jnp.nan)

    @jax.custom_jvp
    def density(proposal: PyTree) -> Scalar:
        value = proposed(proposal)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    @density.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        value, gradient = jax.value_and_grad(proposed)(*primals)
        sound = jnp.isfinite(value + sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        terms = jax.tree.map(lambda slope, change: jnp.sum(jnp.where(sound, slope, 0) * change), gradient, *tangents)
        return jnp.where(sound, value, -jnp.inf), jnp.asarray(sum(jax.tree.leaves(terms)), value.dtype)

    return jax.jit(density)


@eqx.filter_jit
@on_each_device
def _strain(sheet: Sheet, span: Scalar) -> Scalar:
    """Return the mean square strain that the sheet has, plus that which a drift of this span would give it."""
    return mean_square_strain(sheet, sheet.displacement) + span**2 * mean_square_strain(sheet, sheet.u)
