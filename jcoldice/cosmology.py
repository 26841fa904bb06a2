"""Expansion and growth in a universe of matter, neutrinos, radiation, curvature and dark energy.

Time is supercomoving, d(tau) = H0 dt / a^2 (equation F.1), and rates are in units of H0.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice import neutrinos
from jcoldice.aliases import Number, Scalar, as_float, with_values
from jcoldice.arguments import public, require_usual
from jcoldice.errors import InputError, is_concrete, require_finite, require_positive
from jcoldice.host_or_device import kept_known, library_of, on_the_host_if_known
from jcoldice.modes import Background, Ratio, ratios, runge_kutta

#: The last three are None unless they are given.
PARAMETERS = "omega_m", "omega_lambda", "w0", "wa", "omega_r", "m_nu", "h", "omega_b"
#: The length c / H0 is in Mpc/h, and the critical density in 1e10 Msun/h per (Mpc/h)^3.
HUBBLE_LENGTH, CRITICAL_DENSITY = 2997.92458, 27.7536627
#: The growth with massive neutrinos is solved at these k in h/Mpc. At the last, they are smooth.
_WAVE_NUMBERS = np.append(np.geomspace(1e-5, 100, 63), 1e6)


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
        omega_m: All matter: cold dark matter, baryons and massive neutrinos.
        omega_lambda: Dark energy, whose pressure over its density is w = `w0` + `wa` (1 - a). The default makes the
            universe flat.
        omega_r: Radiation, with the neutrinos as if they had no mass: about 4.2e-5 / h^2. Like dark energy it stays
            smooth, and acts on the growth only through the expansion.
        h: H0 over 100 km/s/Mpc. Spectra and exports take it from here.
        omega_b: The baryons, which shape the spectrum. In a run they move with the cold dark matter.
        m_nu: The sum of three equal masses of neutrinos, in eV. It needs `h`. The sheet is then the cold dark matter
            and the baryons, and the neutrinos follow it by linear response.
    """

    omega_m: Scalar
    omega_lambda: Scalar
    w0: Scalar
    wa: Scalar
    omega_r: Scalar
    h: Scalar | None
    omega_b: Scalar | None
    m_nu: Scalar | None

    @public
    def __init__(
        self,
        omega_m: Number = 1.0,
        omega_lambda: Number | None = None,
        *,
        w0: Number = -1.0,
        wa: Number = 0.0,
        omega_r: Number = 0.0,
        h: Number | None = None,
        omega_b: Number | None = None,
        m_nu: Number | None = None,
    ) -> None:
        omega_m = require_usual("omega_m", omega_m)
        require_usual("omega_lambda", omega_lambda)
        self.omega_m, self.w0, self.wa, self.omega_r = map(as_float, (omega_m, w0, wa, omega_r))
        optional = {"h": h, "omega_b": omega_b, "m_nu": None if is_concrete(m_nu) and not np.any(m_nu) else m_nu}
        self.h, self.omega_b, self.m_nu = (
            None if value is None else as_float(require_usual(name, value)) for name, value in optional.items()
        )
        if self.m_nu is not None and h is None:
            raise InputError("m_nu needs h, which turns the neutrinos' mass into their density; give both")
        matter, radiation = (np.asarray(x) if is_concrete(x) else x for x in (self.omega_m, self.omega_r))
        self.omega_lambda = as_float(1 - matter - radiation if omega_lambda is None else omega_lambda)
        for name in "omega_r", "omega_lambda", "w0", "wa":
            require_finite(name, getattr(self, name))
        self.omega_m = _omega_m_if_sound(self)

    @staticmethod
    def planck18() -> "Cosmology":
        """The flat universe of Planck 2018 (paper VI, table 2, with lensing and BAO), with 0.06 eV of neutrinos."""
        return Cosmology(0.3111, omega_r=9.139e-5, h=0.6766, omega_b=0.04897, m_nu=0.06)

    @staticmethod
    def of(values: Mapping[str, Any]) -> "Cosmology":
        """Make a cosmology of whichever of these values are its parameters, and are not None."""
        return Cosmology(**{key: values[key] for key in PARAMETERS if values.get(key) is not None})

    def completed(self, user: str, **values: Any) -> "Cosmology":
        """Return it with a `user`'s own `h` or `omega_b` filled in. Those that it has already may not differ."""
        values = {key: as_float(value) for key, value in values.items() if value is not None}
        differs = self.differences(with_values(self, **values), values)
        if is_concrete(differs) and any(differs.values()):
            key = next(key for key in differs if differs[key])
            own, other = getattr(self, key), values[key]
            raise InputError(f"{user} has {key} = {other:g}, and the cosmology {own:g}; give it to the cosmology alone")
        filled = {key: value for key, value in values.items() if getattr(self, key) is None}
        traced = {key: jnp.where(x, jnp.nan, getattr(self, key)) for key, x in differs.items() if not is_concrete(x)}
        whole = with_values(self, **filled, **traced)
        if "omega_b" not in filled:
            return whole
        omega_m = _omega_m_if_sound(whole)
        return whole if is_concrete(whole) else with_values(whole, omega_b=whole.omega_b + 0 * omega_m)

    @property
    def background(self) -> "Cosmology":
        """The parameters of the expansion and the growth alone, which may be known while the others are traced."""
        return with_values(self, omega_b=None, h=None if self.m_nu is None else self.h)

    def differences(self, other: "Cosmology", names: Iterable[str] = PARAMETERS) -> dict[str, Any]:
        """Say of each parameter that both know whether they differ in it by over 0.1%."""
        found = {}
        for name in names:
            pair = [0.0 if name == "m_nu" and each.m_nu is None else getattr(each, name) for each in (self, other)]
            if pair[0] is not None and pair[1] is not None:
                xp: Any = np if is_concrete(pair) else jnp
                mine, theirs = map(xp.asarray, pair)
                found[name] = xp.any(abs(mine - theirs) > 1e-5 + 1e-3 * abs(mine))
        return found

    @property
    def omega_nu(self) -> Any:
        return 0.0 if self.m_nu is None or self.h is None else self.m_nu / (neutrinos.EV_OF_CRITICAL * self.h**2)

    @property
    def omega_cold(self) -> Any:
        """The matter that the sheet carries: cold dark matter and baryons."""
        return self.omega_m if self.m_nu is None else self.omega_m - self.omega_nu

    @public
    def total_over_cold(self, k: Float[ArrayLike, "*k"], a: Number) -> Float[Array, "*k"]:
        """The contrast of all matter over the sheet's, at k in h/Mpc. Its square is the ratio of their powers."""
        return _total_over_cold(self, as_float(k), as_float(a))

    def pull_of_neutrinos(self, k: Any, a: Any) -> Any:
        """The neutrinos' pull over that of the cold matter, at k in h/Mpc."""
        if self.m_nu is None:
            return 0 * k
        density, follows = self._neutrinos(a)[0], neutrinos.response(self.m_nu, self.omega_m, a, HUBBLE_LENGTH * k)
        return density * follows / (self.omega_cold + density * (1 - follows))

    @public
    def hubble(self, a: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        """The Hubble rate H / H0 of equation (F.5), with radiation and evolving dark energy added."""
        return jnp.sqrt(self._cubic(a) / a**3)

    @public
    def distance(self, a: Float[ArrayLike, "*a"] | int) -> Float[Array, "*a"]:
        """The comoving distance in Mpc/h that light covers from any scale factors to a = 1."""
        require_positive("the scale factor", a)
        self.require_expansion(1.0)
        return _distance(self.background, kept_known(a, self.omega_m.dtype))

    def scale_factor_at(self, distance: Float[ArrayLike, "*a"]) -> Float[Array, "*a"]:
        return _scale_factor_at(self.background, kept_known(distance, self.omega_m.dtype))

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
    def growth(self, a: Float[ArrayLike, "*a"] | int, k: Float[ArrayLike, "..."] | None = None) -> Growth:
        """The growing modes at any scale factors.

        They come from their differential equations, and not from the paper's approximations (F.12) and (F.14).
        With massive neutrinos they are those of short waves, in which the neutrinos are smooth. For the first mode and
        its rate at any `k` in h/Mpc, give that with one scale factor.
        """
        require_positive("the scale factor", a)
        self.require_expansion(a)
        values, rates = growing_modes(self.background, kept_known(a, self.omega_m.dtype), 2)
        growth = Growth(*values, *rates)
        if k is None:
            return growth
        if np.ndim(a):
            raise InputError("growth takes several scale factors or several k, and not both; for both, use jax.vmap")
        gain, more_rate = self.gain_by_neutrinos(k, a)
        return growth._replace(first=growth.first * gain, first_rate=growth.first_rate + more_rate)

    def gain_by_neutrinos(self, k: Any, a: Any) -> tuple[Any, Any]:
        """Return the first mode at k over that of short waves, and by how much its rate exceeds theirs."""
        if self.m_nu is None:
            return np.ones(np.shape(k), self.omega_m.dtype), np.zeros(np.shape(k), self.omega_m.dtype)
        return _gains(self, *(kept_known(x, self.omega_m.dtype) for x in (k, a)))

    def require_expansion(self, until: ArrayLike) -> None:
        """Refuse a universe that stops expanding before `until`, if the numbers are known."""
        last = float(np.asarray(until, float).max(initial=0)) if is_concrete((self.background, until)) else 0
        if not last > 0:
            return
        known, a = jax.tree.map(lambda x: np.asarray(x, float), self.background), last * np.geomspace(1e-12, 1, 8192)
        halted = np.flatnonzero(known._cubic(a) <= 0)
        if halted.size:
            a = np.linspace(a[max(halted[0] - 1, 0)], a[halted[0]], 256)
            values = dict(zip(PARAMETERS, (None, None, -1, 0, 0), strict=False))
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
        matter = self.omega_m if self.m_nu is None else self.omega_cold + self._neutrinos(a)[0]
        return self.omega_r / a + matter + self._curvature * a + self._dark(a)

    def _drag(self, a: Any) -> Any:
        """The friction 2 + d ln H / d ln a in the equation of growth."""
        slope = self._curvature * a - self.omega_r / a - 3 * (self.w0 + self.wa * (1 - a)) * self._dark(a)
        return (1 + (slope + self._neutrinos(a)[1]) / self._cubic(a)) / 2

    def _neutrinos(self, a: Any) -> list[Any]:
        """The part of `_cubic` that the neutrinos' mass adds, and its slope by ln a."""
        return [0, 0] if self.m_nu is None else [self.omega_nu * x for x in neutrinos.energy_of_mass(self.m_nu, a)]

    def _dark(self, a: Any) -> Any:
        """Dark energy's part of `_cubic`, in NumPy or JAX. It is capped short of overflow in float32."""
        xp = library_of(self, a)
        return self.omega_lambda * xp.exp(xp.minimum(-3 * ((self.w0 + self.wa) * xp.log(a) + self.wa * (1 - a)), 60))

    @property
    def _curvature(self) -> Any:
        return 1 - self.omega_m - self.omega_r - self.omega_lambda

    def _early_growth(self, a: Any) -> Any:
        """The growing mode while there is only matter and radiation (Meszaros 1974)."""
        return a + 2 * self.omega_r / (3 * self.omega_cold)


def _lacks_matter_era(cosmology: Cosmology) -> tuple[Any, ...]:
    """Say whether radiation, dark energy, neutrinos or baryons would keep cold dark matter from ever dominating."""
    early = (cosmology.w0 + cosmology.wa >= 0) | (abs(cosmology._dark(1e-3)) > cosmology.omega_m)
    return (
        (cosmology.omega_r < 0) | (cosmology.omega_r > cosmology.omega_m / 20),
        early & (cosmology.omega_lambda != 0),
        cosmology.omega_nu > cosmology.omega_m / 5,
        cosmology.omega_b is not None and cosmology.omega_b >= cosmology.omega_cold,
    )


def _omega_m_if_sound(cosmology: Cosmology) -> Scalar:
    """Refuse a universe with no era of matter. Traced numbers cannot be refused, but a NaN stops a run."""
    if not is_concrete(cosmology):
        return jnp.where(reduce(jnp.logical_or, _lacks_matter_era(cosmology)), jnp.nan, cosmology.omega_m)
    known = jax.tree.map(np.asarray, cosmology)
    radiation, dark_energy, too_hot, baryons = _lacks_matter_era(known)
    if np.any(too_hot):
        raise InputError(f"m_nu = {known.m_nu} makes over a fifth of the matter hot; it is in eV, and about 0.06")
    if np.any(baryons):
        raise InputError(
            f"omega_b = {known.omega_b} must be less than omega_m = {known.omega_m}, which includes it; "
            "both are shares of the critical density, not percentages"
        )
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
    return cosmology.omega_m


def solved_modes(
    cosmology: Cosmology, log_a: Any, order: int, usable: Callable[..., Any] | None = None, k: Any = None
) -> list[Ratio]:
    """Solve for the growing modes over the steps between these times, in NumPy or JAX as they are.

    Wherever `usable(cosmology, a)` fails, the results mean nothing, but stay finite. With `k`, the neutrinos pull.
    """
    xp = log_a.__array_namespace__()
    a = xp.exp(xp.stack([log_a[:-1], (log_a[:-1] + log_a[1:]) / 2, log_a[1:]]))
    a = a if usable is None else xp.where(usable(cosmology, a), a, 1e-6)
    share, cubic, w = a / cosmology._early_growth(a), cosmology._cubic(a), cosmology.w0 + cosmology.wa * (1 - a)
    (hot, hot_slope), pull = cosmology._neutrinos(a), 1.5 * cosmology.omega_cold / cubic
    smooth = 4 * cosmology._curvature * a + 3 * (1 - w) * cosmology._dark(a) + 3 * hot + hot_slope
    slowing = share * smooth / (2 * cubic) - (0 if k is None else pull * cosmology.pull_of_neutrinos(k, a))
    at = Background(share, pull, cosmology._drag(a), slowing)
    return ratios(xp.diff(log_a, axis=0), at, order)


@on_the_host_if_known
def growing_modes(cosmology: Cosmology, a: Any, order: int) -> tuple[Any, Any]:
    """Return each mode up to this order, and its d ln D / d ln a. The third's tend to -1/3, 10/21, -1/7 of a^3."""
    # The steps cover 28 e-folds, and shorten as matter loses its hold.
    to_go = np.linspace(1, 0, 1025, dtype=a.dtype).reshape(-1, *[1] * a.ndim)
    xp, scale = a.__array_namespace__(), cosmology._early_growth(a)
    found = list(zip((1, 2, 3, 3, 3), solved_modes(cosmology, xp.log(a)[None] - 28 * to_go**3, order), strict=False))
    values = xp.stack([scale**power * mode.value[-1] for power, mode in found])
    return values, xp.stack([mode.slope[-1] / mode.value[-1] + power * a / scale for power, mode in found])


@on_the_host_if_known
def _gains(cosmology: Cosmology, wanted: Any, a: Any) -> tuple[Any, Any]:
    xp, k = library_of(cosmology), _WAVE_NUMBERS.astype(a.dtype)[None]
    log_a = xp.log(a) - 20 * np.linspace(1, 0, 129, dtype=a.dtype)[:, None] ** 2 + 0 * k
    (mode,) = solved_modes(cosmology, log_a, 1, k=k[None])
    value, rate = mode.value[-1], mode.slope[-1] / mode.value[-1]
    log_k, known = xp.log(xp.maximum(wanted, 1e-9)), np.log(k[0])
    return xp.interp(log_k, known, value / value[-1]), xp.interp(log_k, known, rate - rate[-1])


@on_the_host_if_known
def _total_over_cold(cosmology: Cosmology, k: Any, a: Any) -> Any:
    return cosmology.omega_cold / cosmology.omega_m * (1 + cosmology.pull_of_neutrinos(k, a))


@on_the_host_if_known
def _distance(cosmology: Cosmology, a: Any) -> Any:
    # In the root of a, the integrand is constant while matter dominates, and smooth later.
    (roots, weights), xp = (x.astype(a.dtype) for x in np.polynomial.legendre.leggauss(48)), library_of(cosmology, a)
    rest = 1 - xp.sqrt(a)
    slopes = cosmology._cubic((1 - xp.outer(rest, (1 + roots) / 2)) ** 2) ** -0.5
    return HUBBLE_LENGTH * rest * (slopes * weights[None]).sum(1).reshape(rest.shape)


@on_the_host_if_known
def _scale_factor_at(cosmology: Cosmology, distance: Any) -> Any:
    """Invert `distance`, by Newton's method in the root of the scale factor."""
    xp = library_of(cosmology, distance)

    def improved(root: Any, _: Any) -> Any:
        miss = xp.asarray(_distance(cosmology, xp.asarray(root**2))) - distance
        return xp.maximum(root + miss * xp.sqrt(cosmology._cubic(root**2)) / (2 * HUBBLE_LENGTH), root / 2)

    if xp is np:
        return reduce(improved, range(12), np.ones_like(distance)) ** 2
    return jax.lax.fori_loop(0, 12, lambda i, root: improved(root, i), jnp.ones_like(distance)) ** 2
