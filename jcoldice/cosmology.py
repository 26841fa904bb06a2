"""Expansion and growth in a universe of matter, radiation, curvature and dark energy.

Time is supercomoving, d(tau) = H0 dt / a^2 (equation F.1), and rates are in units of H0.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Flag, Number, Scalar, as_float
from jcoldice.arguments import public, require_usual
from jcoldice.errors import InputError, is_concrete, require_finite, require_positive
from jcoldice.modes import Background, Ratio, ratios, runge_kutta

PARAMETERS = "omega_m", "omega_lambda", "w0", "wa", "omega_r"
#: The length c / H0 is in Mpc/h, and the critical density in 1e10 Msun/h per (Mpc/h)^3.
HUBBLE_LENGTH, CRITICAL_DENSITY = 2997.92458, 27.7536627


class Growth(NamedTuple):
    """The growing modes D1 and D2 of equation (F.9), and their slopes f = d ln D / d ln a of equation (F.14).

    While matter dominates, `first` tends to a + 2/3 omega_r / omega_m, and `second` to -3/7 of its square.
    """

    first: Float[Array, "*a"]
    second: Float[Array, "*a"]
    first_rate: Float[Array, "*a"]
    second_rate: Float[Array, "*a"]


class Cosmology(eqx.Module):
    """A universe, given by its density parameters at a = 1. What they lack of 1 is curvature.

    Args:
        omega_lambda: Dark energy, whose pressure over its density is w = `w0` + `wa` (1 - a). The default makes the
            universe flat.
        omega_r: Radiation, with massless neutrinos: about 4.2e-5 / h^2. Like dark energy it stays smooth, and acts on
            the growth only through the expansion.
    """

    omega_m: Scalar
    omega_lambda: Scalar
    w0: Scalar
    wa: Scalar
    omega_r: Scalar

    @public
    def __init__(
        self,
        omega_m: Number = 1.0,
        omega_lambda: Number | None = None,
        *,
        w0: Number = -1.0,
        wa: Number = 0.0,
        omega_r: Number = 0.0,
    ) -> None:
        omega_m = require_usual("omega_m", omega_m)
        require_usual("omega_lambda", omega_lambda)
        self.omega_m, self.w0, self.wa, self.omega_r = map(as_float, (omega_m, w0, wa, omega_r))
        matter, radiation = (np.asarray(x) if is_concrete(x) else x for x in (self.omega_m, self.omega_r))
        self.omega_lambda = as_float(1 - matter - radiation if omega_lambda is None else omega_lambda)
        for name in "omega_r", "omega_lambda", "w0", "wa":
            require_finite(name, getattr(self, name))
        if is_concrete(self):
            _require_matter_era(jax.tree.map(np.asarray, self))
        else:  # Traced numbers cannot be refused, but a run with NaN ends with a status.
            self.omega_m = jnp.where(jnp.logical_or(*_lacks_matter_era(self)), jnp.nan, self.omega_m)

    @public
    def hubble(self, a: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        """The Hubble rate H / H0 of equation (F.5), with radiation and evolving dark energy added."""
        return jnp.sqrt(self._cubic(a) / a**3)

    @public
    def distance(self, a: Float[ArrayLike, "*a"] | int) -> Float[Array, "*a"]:
        """The comoving distance in Mpc/h that light covers from any scale factors to a = 1."""
        require_positive("the scale factor", a)
        self.require_expansion(1.0)
        # In the root of a, the integrand is constant while matter dominates, and smooth later.
        roots, weights = (x.astype(self.omega_m.dtype) for x in np.polynomial.legendre.leggauss(48))
        rest = 1 - jnp.sqrt(jnp.asarray(a, self.omega_m.dtype))
        slopes = self._cubic((1 - jnp.outer(rest, (1 + roots) / 2)) ** 2) ** -0.5
        return HUBBLE_LENGTH * rest * (slopes * weights[None]).sum(1).reshape(rest.shape)

    def scale_factor_at(self, distance: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        """Invert `distance`, by Newton's method in the root of the scale factor."""

        def improved(_: int, root: Array) -> Array:
            change = (self.distance(root**2) - wanted) * jnp.sqrt(self._cubic(root**2)) / (2 * HUBBLE_LENGTH)
            return jnp.maximum(root + change, root / 2)

        wanted = jnp.asarray(distance, self.omega_m.dtype)
        return jax.lax.fori_loop(0, 12, improved, jnp.ones_like(wanted)) ** 2

    def transverse(self, distance: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        """The comoving length that a radian spans at this distance. One series serves either sign of the curvature."""
        squared = self._curvature * (distance / HUBBLE_LENGTH) ** 2
        series = reduce(lambda rest, n: 1 + rest * squared / (n * (n + 1)), range(40, 0, -2), jnp.ones_like(squared))
        return series * distance

    def interval(self, start: Number, end: Number) -> Scalar:
        """The supercomoving time (equation F.1) between two scale factors no further apart than a long step."""
        # In y = a^(-1/2) the integrand is constant while matter dominates, and smooth later.
        roots, weights = np.polynomial.legendre.leggauss(8)
        first, last = jnp.sqrt(start), jnp.sqrt(end)
        length = (end - start) / (first * last * (first + last))
        y = 1 / first - length * (1 + roots.astype(first.dtype)) / 2
        return length * jnp.sum(weights.astype(first.dtype) / jnp.sqrt(self._cubic(y**-2)))

    def after(self, a: Number, interval: Number) -> Scalar:
        """The scale factor a short supercomoving time later. It is infinite if not that much time is left."""
        y = 1 / jnp.sqrt(a)
        y_end = runge_kutta(lambda y, _: -interval * jnp.sqrt(self._cubic(y**-2)) / 2, y)
        return jnp.where(y_end > 0, a * (y / y_end) ** 2, jnp.inf)

    @public
    def growth(self, a: Float[ArrayLike, "*a"] | int) -> Growth:
        """The growing modes at any scale factors.

        They come from their differential equations, and not from the paper's approximations (F.12) and (F.14).
        """
        require_positive("the scale factor", a)
        self.require_expansion(a)
        values, rates = growing_modes(self, (np if is_concrete(a) else jnp).asarray(a, self.omega_m.dtype), 2)
        return Growth(*values, *rates)

    def require_expansion(self, until: ArrayLike) -> None:
        """Refuse a universe that stops expanding before `until`, if the numbers are known."""
        last = float(np.asarray(until, float).max(initial=0)) if is_concrete((self, until)) else 0
        if not last > 0:
            return
        known, a = jax.tree.map(lambda x: np.asarray(x, float), self), last * np.geomspace(1e-12, 1, 8192)
        halted = np.flatnonzero(known._cubic(a) <= 0)
        if halted.size:
            a = np.linspace(a[max(halted[0] - 1, 0)], a[halted[0]], 256)
            values = dict(zip(PARAMETERS, (None, None, -1, 0, 0), strict=True))
            named = [
                f"{key} = {getattr(known, key):g}" for key, usual in values.items() if getattr(known, key) != usual
            ]
            raise InputError(
                f"with {', '.join(named[:-1])} and {named[-1]} the expansion halts at "
                f"a = {a[np.argmax(known._cubic(a) <= 0)]:.4g}, and never reaches {last:g}; change them, or keep the "
                "whole run before that"
            )

    def _cubic(self, a: Any) -> Any:
        """The product a^3 (H / H0)^2, which is constant while matter dominates."""
        return self.omega_r / a + self.omega_m + self._curvature * a + self._dark(a)

    def _drag(self, a: Any) -> Any:
        """The friction 2 + d ln H / d ln a in the equation of growth."""
        slope = self._curvature * a - self.omega_r / a - 3 * (self.w0 + self.wa * (1 - a)) * self._dark(a)
        return (1 + slope / self._cubic(a)) / 2

    def _dark(self, a: Any) -> Any:
        """Dark energy's part of `_cubic`, in NumPy or JAX. It is capped short of overflow in float32."""
        xp = np if isinstance(self.w0, np.ndarray) and not isinstance(a, jax.Array) else jnp
        return self.omega_lambda * xp.exp(xp.minimum(-3 * ((self.w0 + self.wa) * xp.log(a) + self.wa * (1 - a)), 60))

    @property
    def _curvature(self) -> Any:
        return 1 - self.omega_m - self.omega_r - self.omega_lambda

    def _early_growth(self, a: Any) -> Any:
        """The growing mode while there is only matter and radiation (Meszaros 1974)."""
        return a + 2 * self.omega_r / (3 * self.omega_m)


class Universe(eqx.Module):
    """What a sheet was made for: a cosmology, and where they are known the side of the box in Mpc/h and h.

    These fix its supercomoving units (equations F.1 to F.4). `untouched` holds until the sheet has been in a run.
    """

    cosmology: Cosmology
    box: Scalar | None
    h: Scalar | None
    untouched: Flag | np.bool_

    def __init__(self, cosmology: Cosmology, box: Number | None = None, h: Number | None = None) -> None:
        self.cosmology, self.untouched = cosmology, np.True_
        self.box, self.h = (None if value is None else as_float(value) for value in (box, h))

    @property
    def fresh(self) -> bool:
        """Whether the sheet is known not to have been in a run."""
        return is_concrete(self.untouched) and bool(np.asarray(self.untouched).all())

    def require(self, cosmology: Cosmology, user: str) -> Any:
        """Refuse a `user` of the sheet that has another cosmology. If that is traced, return whether it differs."""
        pairs = {name: (getattr(self.cosmology, name), getattr(cosmology, name)) for name in PARAMETERS}
        xp: Any = np if is_concrete(pairs) else jnp
        pairs = jax.tree.map(xp.asarray, pairs)
        differs = {name: xp.any(abs(own - other) > 1e-5 + 1e-3 * abs(own)) for name, (own, other) in pairs.items()}
        if xp is np and any(differs.values()):
            listed = "; ".join(f"{k} = {a.round(6)}, not {b.round(6)}" for k, (a, b) in pairs.items() if differs[k])
            raise InputError(
                f"this sheet was made for another cosmology than that of {user}: {listed}. Give both the same one or, "
                "if the difference is meant, use sheet.replace(universe=None)"
            )
        return xp.any(xp.array(list(differs.values())))


def _lacks_matter_era(cosmology: Cosmology) -> tuple[Any, Any]:
    """Say whether radiation, and whether dark energy, would keep matter from ever dominating."""
    early = (cosmology.w0 + cosmology.wa >= 0) | (abs(cosmology._dark(1e-3)) > cosmology.omega_m)
    return (cosmology.omega_r < 0) | (cosmology.omega_r > cosmology.omega_m / 20), early & (cosmology.omega_lambda != 0)


def _require_matter_era(known: Cosmology) -> None:
    radiation, dark_energy = _lacks_matter_era(known)
    if np.any(radiation):
        raise InputError(
            f"omega_r = {known.omega_r} must be from 0 to a twentieth of omega_m, or matter would never dominate; "
            "in our universe it is about 9e-5"
        )
    if np.any(dark_energy):
        raise InputError(
            f"with w0 + wa = {known.w0 + known.wa} and omega_lambda = {known.omega_lambda}, dark energy dominates the "
            "early universe, where the growing mode needs matter to; make w0 + wa well below zero"
        )


def solved_modes(cosmology: Cosmology, log_a: Any, order: int, usable: Callable[..., Any] | None = None) -> list[Ratio]:
    """Solve for the growing modes over the steps between these times, in NumPy or JAX as they are.

    Wherever `usable(cosmology, a)` fails, the results mean nothing, but stay finite.
    """
    xp = log_a.__array_namespace__()
    a = xp.exp(xp.stack([log_a[:-1], (log_a[:-1] + log_a[1:]) / 2, log_a[1:]]))
    a = a if usable is None else xp.where(usable(cosmology, a), a, 1e-6)
    share, cubic, w = a / cosmology._early_growth(a), cosmology._cubic(a), cosmology.w0 + cosmology.wa * (1 - a)
    slowing = share * (4 * cosmology._curvature * a + 3 * (1 - w) * cosmology._dark(a)) / (2 * cubic)
    at = Background(share, 1.5 * cosmology.omega_m / cubic, cosmology._drag(a), slowing)
    return ratios(xp.diff(log_a, axis=0), at, order)


def on_the_host_if_known(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function of a cosmology in NumPy's float64 if all its numbers are known, and else compile it."""
    compiled = eqx.filter_jit(function)

    def call(cosmology: Cosmology, *rest: Any) -> Any:
        if not is_concrete((cosmology, rest)):
            return compiled(cosmology, *rest)
        numbers = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_array(x) else x, (cosmology, *rest))
        with np.errstate(all="ignore"):
            found = jax.tree.map(lambda x: np.asarray(x, cosmology.omega_m.dtype), function(*numbers))
        with jax.ensure_compile_time_eval():
            return jax.tree.map(jnp.asarray, found)

    return call


@on_the_host_if_known
def growing_modes(cosmology: Cosmology, a: Any, order: int) -> tuple[Any, Any]:
    """Return each mode up to this order, and its d ln D / d ln a. The third's tend to -1/3, 10/21, -1/7 of a^3."""
    # The steps cover 28 e-folds, and shorten as matter loses its hold.
    to_go = np.linspace(1, 0, 1025, dtype=a.dtype).reshape(-1, *[1] * a.ndim)
    xp, scale = a.__array_namespace__(), cosmology._early_growth(a)
    found = list(zip((1, 2, 3, 3, 3), solved_modes(cosmology, xp.log(a)[None] - 28 * to_go**3, order), strict=False))
    values = xp.stack([scale**power * mode.value[-1] for power, mode in found])
    return values, xp.stack([mode.slope[-1] / mode.value[-1] + power * a / scale for power, mode in found])
