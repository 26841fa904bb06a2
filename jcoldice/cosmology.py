"""Expansion and linear growth in a universe of matter, curvature and a cosmological constant.

Time is supercomoving, d(tau) = H0 dt / a^2, and rates are in units of H0.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.errors import InputError, is_concrete, require_finite, require_positive


class Growth(NamedTuple):
    """Growing modes of first and second order, and their logarithmic slopes f = d ln D / d ln a.

    While matter dominates, `first` tends to a and `second` to -3/7 a^2.
    """

    first: Float[Array, "*a"]
    second: Float[Array, "*a"]
    first_rate: Float[Array, "*a"]
    second_rate: Float[Array, "*a"]


class Cosmology(eqx.Module):
    """The density parameters at a = 1. What they lack of 1 is curvature; `omega_lambda` defaults to flat."""

    omega_m: Scalar
    omega_lambda: Scalar

    def __init__(self, omega_m: Number = 1.0, omega_lambda: Number | None = None) -> None:
        require_positive("omega_m", omega_m)
        self.omega_m = as_float(omega_m)
        self.omega_lambda = 1 - self.omega_m if omega_lambda is None else as_float(omega_lambda)
        require_finite("omega_lambda", self.omega_lambda)

    def hubble(self, a: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        """H / H0."""
        return jnp.sqrt(self._cubic(a) / a**3)

    def interval(self, start: Number, end: Number) -> Scalar:
        """The supercomoving time between two scale factors no further apart than a long step."""
        # In y = a^(-1/2) the integrand is constant while matter dominates, and smooth later.
        roots, weights = np.polynomial.legendre.leggauss(8)
        first, last = jnp.sqrt(start), jnp.sqrt(end)
        length = (end - start) / (first * last * (first + last))
        y = 1 / first - length * (1 + roots.astype(first.dtype)) / 2
        return length * jnp.sum(weights.astype(first.dtype) / jnp.sqrt(self._cubic(y**-2)))

    def after(self, a: Number, interval: Number) -> Scalar:
        """The scale factor a short supercomoving time later; infinite if there is not that much left."""
        y = 1 / jnp.sqrt(a)
        y_end = runge_kutta(lambda y, _: -interval * jnp.sqrt(self._cubic(y**-2)) / 2, y)
        return jnp.where(y_end > 0, a * (y / y_end) ** 2, jnp.inf)

    def growth(self, a: Float[ArrayLike, "*a"] | int) -> Growth:
        """The growing modes at any scale factors, from their differential equations."""
        require_positive("the scale factor", a)
        self.require_expansion(a)
        return _growth(self, jnp.asarray(a, self.omega_m.dtype))

    def require_expansion(self, until: ArrayLike) -> None:
        """Refuse a universe that stops expanding before `until`, if the numbers are known."""
        if not is_concrete((self, until)):
            return
        matter, vacuum = float(self.omega_m), float(self.omega_lambda)
        roots = np.roots([vacuum, 0, 1 - matter - vacuum, matter])
        halts = roots.real[(abs(roots.imag) < 1e-6) & (roots.real > 0)]
        if halts.size and halts.min() <= np.max(until):
            raise InputError(
                f"with omega_m = {matter:g} and omega_lambda = {vacuum:g} the expansion halts at "
                f"a = {halts.min():.4g}; change them, or end the run before that"
            )

    def _cubic(self, a: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        """a^3 (H / H0)^2."""
        return self.omega_m + (1 - self.omega_m - self.omega_lambda) * a + self.omega_lambda * a**3


#: D1 / a, its a d/da over a, and the same for D2 over a^2, while matter dominates.
EARLY_MODES = 1, 1, -3 / 7, -6 / 7


def growth_rates(cosmology: Cosmology, modes: Float[Array, "4 *a"], a: Float[Array, "*a"]) -> Float[Array, "4 *a"]:
    """The derivatives in ln a of the four numbers that start as `EARLY_MODES`."""
    matter = cosmology.omega_m / cosmology._cubic(a)
    drag = 1 - matter / 2 + cosmology.omega_lambda * a**3 / cosmology._cubic(a)
    first, first_slope, second, second_slope = modes
    rates = [
        first_slope - first,
        1.5 * matter * first - (drag + 1) * first_slope,
        second_slope - 2 * second,
        1.5 * matter * (second - first**2) - (drag + 2) * second_slope,
    ]
    return jnp.stack(rates)


def runge_kutta(change: Callable[[Array, float], Array], y: Array) -> Array:
    """One step, given the change over all of it at the rate that holds for a value, at a share of the way."""
    k1 = change(y, 0)
    k2 = change(y + k1 / 2, 0.5)
    k3 = change(y + k2 / 2, 0.5)
    return y + (k1 + 2 * k2 + 2 * k3 + change(y + k3, 1)) / 6


@jax.jit
def _growth(cosmology: Cosmology, a: Float[Array, "*a"]) -> Growth:
    """Runge-Kutta on D1 / a and D2 / a^2, which are constant at first, over 28 e-folds of a."""

    def slope(modes: Array, to_go: Array) -> Array:
        # ln a is 28 to_go^3 short of its end, which shortens the steps as matter loses its hold.
        return 84 * to_go**2 * growth_rates(cosmology, modes, a * jnp.exp(-28 * to_go**3))

    steps = 2048

    def advance(modes: Array, to_go: Array) -> tuple[Array, None]:
        return runge_kutta(lambda modes, share: slope(modes, to_go - share / steps) / steps, modes), None

    early = jnp.stack([jnp.full_like(a, value) for value in EARLY_MODES])
    first, first_slope, second, second_slope = jax.lax.scan(advance, early, jnp.arange(steps, 0, -1, a.dtype) / steps)[
        0
    ]
    return Growth(a * first, a**2 * second, first_slope / first, second_slope / second)
