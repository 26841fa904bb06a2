"""External potentials, which may be any JAX function of one position, and perhaps of the time."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jcoldice.aliases import Number, Scalar
from jcoldice.arguments import positive, public
from jcoldice.errors import InputError
from jcoldice.loops.blockwise import IntoRows, blockwise
from jcoldice.loops.closure import Closure

Potential = Callable[..., Scalar]


def takes_time(potential: Potential) -> bool:
    """Say whether a potential needs a second argument, which is then the time."""
    if isinstance(potential, Closure):
        return len(potential.jaxpr.invars) == 2
    try:
        inspect.signature(potential).bind(None)
    except TypeError:
        return True
    except ValueError:  # It has no signature to be read.
        return False
    return False


class ChaoticPotential(eqx.Module):
    """Binney's potential of equation (39), ln(Rc^2 + x^2 + y^2 / q^2 - (x^2 - y^2) r / Re) / 2, in 2D.

    The defaults are the paper's. A larger `chaos_radius` Re makes the orbits more regular.
    """

    core_radius: Scalar
    flattening: Scalar
    chaos_radius: Scalar

    @public
    def __init__(self, core_radius: Number = 0.2, flattening: Number = 0.9, chaos_radius: Number = 2.0) -> None:
        for name, value in [("core_radius", core_radius), ("flattening", flattening), ("chaos_radius", chaos_radius)]:
            setattr(self, name, positive(name, value))

    def __call__(self, position: Float[Array, " dim"]) -> Scalar:
        if position.shape != (2,):
            raise InputError("the chaotic potential is two-dimensional; use it with a 2D sheet")
        x, y = position
        squared = x**2 + y**2
        r = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)
        return (
            jnp.log(self.core_radius**2 + x**2 + (y / self.flattening) ** 2 - (x**2 - y**2) * r / self.chaos_radius) / 2
        )


def external_field(
    potential: Potential, x: Float[Array, "points dim"], count: ArrayLike
) -> tuple[Float[Array, " points"], Float[Array, "points dim"]]:
    """The potential and the acceleration at the first `count` points. `potential` must be a pytree."""

    def both(potential: Potential, x: Array) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(potential)(x)
        return value.astype(x.dtype), -slope

    return at_points(both, potential, x, count)


def strongest_tide(potential: Potential, x: Float[Array, "points dim"], count: ArrayLike) -> Scalar:
    """The largest norm of the potential's Hessian at the points. It takes the place of 4 pi G rho in equation (32)."""
    return jnp.sqrt(at_points(lambda f, x: (jax.hessian(f)(x) ** 2).sum().astype(x.dtype), potential, x, count).max())


def at_points(function: Callable[..., PyTree], shared: PyTree, points: PyTree, count: ArrayLike) -> PyTree:
    """Evaluate `function(shared, point)` at the first `count` points. The rest get zeros."""
    # Padding sits at the origin, where many potentials are singular, so it is moved to a live point.
    points = jax.tree.map(lambda x: jnp.where((jnp.arange(len(x)) < count)[:, None], x, x[:1]), points)
    return blockwise(
        lambda x, _, shared: jax.vmap(lambda x: function(shared, x))(x), IntoRows(), count, points, shared=shared
    )
