"""Linear power spectra at a = 1, with P in (Mpc/h)^3 and k in h/Mpc."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import LEFT_OUT, LeftOut, Number, Scalar, as_float, given_or
from jcoldice.arguments import nan_unless, native, public, require_usual
from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, is_concrete
from jcoldice.initial.eisenstein_hu import transfer
from jcoldice.mesh_arrays.sheet import Replaceable

PowerFunction = Callable[[Float[Array, "*k"]], Float[Array, "*k"]]
Tabulated = tuple[Float[ArrayLike, " rows"], Float[ArrayLike, " rows"]]

#: A table must span these wavenumbers for its sigma8 to be right to about 1e-3.
_SIGMA8_NEEDS = (0.01, 1.5)
PIVOT = 0.05  # A_s is the amplitude at this k, in 1/Mpc.
_HUBBLE_LENGTH = 2997.92458  # This is c / H0 in Mpc/h.


class Spectrum(Replaceable):
    """A three-dimensional spectrum, to be called with wavenumbers. It is zero at k = 0, and NaN beyond `k_range`."""

    shape: PowerFunction
    amplitude: Scalar
    cutoff_length: Scalar | None = None
    k_range: tuple[float, float] = eqx.field(static=True, default=(0.0, np.inf))
    name: str = eqx.field(static=True, default="the spectrum")
    # This lists what was assumed because the table left it open.
    assumed: tuple[str, ...] = eqx.field(static=True, default=())
    # The gain multiplies the field. It is kept apart from the amplitude, so that it has a derivative at zero.
    gain: Scalar | None = None
    h: Scalar | None = None  # A sheet records this, if the spectrum knows it.

    def __call__(self, k: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
        k = jnp.asarray(native(k), self.amplitude.dtype)
        if is_concrete(k) and (waves := np.asarray(k)[np.asarray(k) != 0]).size:
            self.require_range(float(waves.min()), float(waves.max()), "the call")
        low, high = self.k_range
        factor = jnp.where(k == 0, 0, jnp.where((k >= low * (1 - 1e-9)) & (k <= high * (1 + 1e-9)), 1, jnp.nan))
        power = (
            self.amplitude * self.shape(jnp.where(k == 0, 1, k)) * factor * (1 if self.gain is None else self.gain**2)
        )
        return power if self.cutoff_length is None else power * (1 + (self.cutoff_length * k) ** 2) ** -10

    def sigma8(self) -> Scalar:
        """The rms density contrast in spheres of radius 8 Mpc/h."""
        low, high = np.log(max(self.k_range[0], 1e-5)), np.log(min(self.k_range[1], 1e3))
        k = np.exp(np.linspace(low, high, 8193))
        x = 8 * k
        window = np.where(x < 1e-2, 1 - x**2 / 10, 3 * (np.sin(x) - x * np.cos(x)) / x**3)
        return jnp.sqrt(jnp.trapezoid(self(k) * (k**3 * window**2 / (2 * np.pi**2)), dx=(high - low) / 8192))

    def normalised(self, sigma8: Number) -> "Spectrum":
        sigma8 = require_usual("sigma8", sigma8)
        self.require_range(*_SIGMA8_NEEDS, "sigma8")
        return self.replace(gain=sigma8 / self.replace(gain=None).sigma8())

    @property
    def covers_sigma8(self) -> bool:
        return self.k_range[0] <= _SIGMA8_NEEDS[0] and self.k_range[1] >= _SIGMA8_NEEDS[1]

    def require_range(self, low: float, high: float, purpose: str) -> None:
        if low < self.k_range[0] * (1 - 1e-9) or high > self.k_range[1] * (1 + 1e-9):
            raise InputError(
                f"{self.name}: covers k = {self.k_range[0]:.4g} to {self.k_range[1]:.4g} h/Mpc, but {purpose} needs "
                f"{low:.4g} to {high:.4g}; it is never extrapolated, so make a table that covers them"
            )


class _EisensteinHu(eqx.Module):
    omega_m: Scalar
    omega_b: Scalar
    h: Scalar
    n_s: Scalar

    def __call__(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return k**self.n_s * transfer(k, self.omega_m, self.omega_b, self.h) ** 2


class Interpolated(eqx.Module):
    log_k: Float[Array, " rows"]
    log_power: Float[Array, " rows"]

    def __call__(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return jnp.exp(jnp.interp(jnp.log(k), self.log_k, self.log_power))


@public
def eisenstein_hu(
    cosmology: Cosmology,
    *,
    sigma8: Number | LeftOut = LEFT_OUT,
    n_s: Number = 0.96,
    omega_b: Number = 0.045,
    h: Number = 0.703,
    wdm_mass_kev: Number | None = None,
    A_s: Number | None = None,
) -> Spectrum:
    """The spectrum of Eisenstein and Hu (1998), differentiable in every argument. The defaults are section 5.3's.

    Args:
        sigma8: The amplitude at a = 1. It is 0.811 unless it or `A_s` is given.
        wdm_mass_kev: The mass of a thermal warm dark matter particle, for the cut-off of Bode,
            Ostriker and Turok (2001). `sigma8` is that of the spectrum with its cut-off.
        A_s: The primordial amplitude at k = 0.05 / Mpc, in place of `sigma8`.
    """
    if A_s is not None and not isinstance(sigma8, LeftOut):
        raise InputError("sigma8 and A_s both set the amplitude; give one")
    h, omega_b, n_s = require_usual("h", h), require_usual("omega_b", omega_b), require_usual("n_s", n_s)
    if is_concrete((omega_b, cosmology)) and float(omega_b) >= float(cosmology.omega_m):
        raise InputError(
            f"omega_b = {omega_b:g} must be less than omega_m = {float(cosmology.omega_m):g}, which includes it; "
            "both are shares of the critical density, not percentages"
        )
    if not is_concrete((omega_b, cosmology)):
        omega_b = jnp.where(omega_b < cosmology.omega_m, omega_b, jnp.nan)
    shape = _EisensteinHu(cosmology.omega_m, as_float(omega_b), as_float(h), as_float(n_s))
    spectrum = Spectrum(shape, as_float(1), cutoff_length(cosmology, h, wdm_mass_kev), h=shape.h)
    if A_s is None:
        return spectrum.normalised(given_or(sigma8, 0.811))
    A_s = require_usual("A_s", A_s)
    # This is the contrast of a long wave, for each unit of primordial curvature and of k^2.
    contrast = 0.4 * _HUBBLE_LENGTH**2 * cosmology.growth(1.0).first / cosmology.omega_m
    return spectrum.replace(amplitude=2 * np.pi**2 * A_s * (shape.h / PIVOT) ** (shape.n_s - 1) * contrast**2)


def array_spectrum(pair: Any) -> Spectrum:
    """The spectrum that interpolates a pair of arrays (k, P), as CAMB, CLASS and emulators give them."""
    if not isinstance(pair, Sequence | np.ndarray | jax.Array) or isinstance(pair, str) or len(pair) != 2:
        raise InputError(
            "a spectrum is a function of k, or a pair of arrays (k, P) in h/Mpc and (Mpc/h)^3; read a file with "
            "read_spectrum, and of CAMB's (k, z, P) give (k, P[i])"
        )
    if not is_concrete(pair[0]):
        raise InputError("the k of a spectrum (k, P) must be plain numbers, though P may be traced")
    k, power = np.asarray(pair[0], float), jnp.squeeze(as_float(pair[1]))
    if k.ndim != 1 or len(k) < 2 or power.shape != k.shape:
        raise InputError(
            f"k and P must be lists of one length, at one redshift, not of shapes {k.shape} and {power.shape}"
        )
    order = np.argsort(k)
    k, power = k[order], power[order]
    k, power = (k[1:], power[1:]) if k[0] == 0 and len(k) > 2 else (k, power)
    if not (k[0] > 0 and np.isfinite(k).all() and (np.diff(k) > 0).all()):
        raise InputError("the k of a spectrum must be finite, above zero and all different")
    if is_concrete(power) and not (np.isfinite(power).all() and (np.asarray(power) >= 0).all()):
        raise InputError("the P of a spectrum must be finite and not negative; give P itself, not its logarithm")
    log_power = jnp.log(jnp.maximum(nan_unless(lambda power: power >= 0, power), jnp.finfo(power.dtype).tiny ** 0.5))
    return Spectrum(Interpolated(jnp.log(k), log_power), as_float(1), k_range=(float(k[0]), float(k[-1])))


def cutoff_length(cosmology: Cosmology, h: Number, mass: Number | None) -> Scalar | None:
    """The length alpha in Mpc/h of equation A9 of Bode et al. The transfer function gains (1 + (alpha k)^2)^-5."""
    if mass is None:
        return None
    mass = require_usual("wdm_mass_kev", mass)
    return 0.05 * (cosmology.omega_m / 0.4) ** 0.15 * (h / 0.65) ** 1.3 * as_float(mass) ** -1.15
