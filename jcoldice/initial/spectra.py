"""Linear power spectra at a = 1, with P in (Mpc/h)^3 and k in h/Mpc."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.arguments import nan_unless, native, require_usual
from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, is_concrete
from jcoldice.host_or_device import kept_known, library_of, on_the_host_if_known
from jcoldice.mesh_arrays.sheet import Replaceable

PowerFunction = Callable[[Float[Array, "*k"]], Float[Array, "*k"]]
Tabulated = tuple[Float[ArrayLike, " rows"], Float[ArrayLike, " rows"]]

#: A table must span these wavenumbers for its sigma8 to be right to about 1e-3.
_SIGMA8_NEEDS = (0.01, 1.5)
#: A k may pass the end of a spectrum by this share, as it can when it is rounded to float32.
_SLACK = 1e-6
PIVOT = 0.05  # A_s is the amplitude at this k, in 1/Mpc.


class Spectrum(Replaceable):
    """A three-dimensional spectrum, to be called with wavenumbers. It is zero at k = 0, and NaN beyond `k_range`.

    With massive neutrinos it is that of the sheet, which is the cold matter and the baryons.
    """

    shape: PowerFunction
    amplitude: Scalar
    cutoff_length: Scalar | None = None
    k_range: tuple[float, float] = eqx.field(static=True, default=(0.0, np.inf))
    name: str = eqx.field(static=True, default="the spectrum")
    # This lists what was assumed because the table left it open.
    assumed: tuple[str, ...] = eqx.field(static=True, default=())
    # The gain multiplies the field. It is kept apart from the amplitude, so that it has a derivative at zero.
    gain: Scalar | None = None
    h: Scalar | None = None  # A sheet records these two, if the spectrum knows them.
    omega_b: Scalar | None = None
    with_neutrinos: Cosmology | None = None
    # This is the spectrum of the primordial potential that gives `shape`, if that is known.
    primordial: PowerFunction | None = None

    def __call__(self, k: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
        k = kept_known(native(k), self.amplitude.dtype)
        if isinstance(k, np.ndarray) and k.any():
            self.require_range(float(k[k != 0].min()), float(k[k != 0].max()), "the call")
        return _power(self, k)

    def sigma8(self) -> Scalar:
        """The rms density contrast of all matter in spheres of radius 8 Mpc/h."""
        return _sigma8(self)

    def normalised(self, sigma8: Number) -> "Spectrum":
        sigma8 = require_usual("sigma8", sigma8)
        self.require_range(*_SIGMA8_NEEDS, "sigma8")
        return self.replace(gain=sigma8 / self.replace(gain=None).sigma8())

    @property
    def covers_sigma8(self) -> bool:
        return self.k_range[0] <= _SIGMA8_NEEDS[0] and self.k_range[1] >= _SIGMA8_NEEDS[1]

    def require_range(self, low: float, high: float, purpose: str) -> None:
        if low < self.k_range[0] * (1 - _SLACK) or high > self.k_range[1] * (1 + _SLACK):
            raise InputError(
                f"{self.name}: covers k = {self.k_range[0]:.4g} to {self.k_range[1]:.4g} h/Mpc, but {purpose} needs "
                f"{low:.4g} to {high:.4g}; it is never extrapolated, so use a spectrum that covers them"
            )


@on_the_host_if_known
def _power(spectrum: Spectrum, k: Any) -> Any:
    (low, high), xp = spectrum.k_range, library_of(spectrum.amplitude)
    factor = xp.where(k == 0, 0, xp.where((k >= low * (1 - _SLACK)) & (k <= high * (1 + _SLACK)), 1, np.nan))
    factor *= spectrum.amplitude * (1 if spectrum.gain is None else spectrum.gain**2)
    if spectrum.cutoff_length is not None:
        factor *= (1 + (spectrum.cutoff_length * k) ** 2) ** -10
    return factor * xp.asarray(spectrum.shape(xp.where(k == 0, 1, k)))


@on_the_host_if_known
def _sigma8(spectrum: Spectrum) -> Any:
    low, high = np.log(max(spectrum.k_range[0], 1e-5)), np.log(min(spectrum.k_range[1], 1e3))
    k, xp, cosmology = np.exp(np.linspace(low, high, 8193)), library_of(spectrum.amplitude), spectrum.with_neutrinos
    x = 8 * k
    window = np.where(x < 1e-2, 1 - x**2 / 10, 3 * (np.sin(x) - x * np.cos(x)) / x**3)
    if cosmology is not None:
        window = window * xp.asarray(cosmology.total_over_cold(k, 1.0))
    return xp.trapezoid(xp.asarray(spectrum(k)) * (k**3 * window**2 / (2 * np.pi**2)), dx=(high - low) / 8192) ** 0.5


class Interpolated(eqx.Module):
    log_k: Float[Array, " rows"]
    log_power: Float[Array, " rows"]

    def __call__(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        xp = library_of(self, k)
        return xp.exp(xp.interp(xp.log(k), self.log_k, self.log_power))


class PowerLaw(eqx.Module):
    """The primordial spectrum of Bardeen's potential while matter dominates, which is 3/5 of the curvature."""

    A_s: Any
    n_s: Any
    h: Any

    def __call__(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return 9 / 25 * 2 * np.pi**2 * self.A_s * (k * self.h / PIVOT) ** (self.n_s - 1) / k**3


def require_one_amplitude(sigma8: Any, A_s: Any) -> None:
    if sigma8 is not None and A_s is not None:
        raise InputError("sigma8 and A_s both set the amplitude; give one")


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
