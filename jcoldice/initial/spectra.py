"""Linear power spectra at a = 1: P in (Mpc/h)^3, of k in h/Mpc."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Default, Number, Scalar, as_float
from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, is_concrete, require_finite, require_positive
from jcoldice.initial.eisenstein_hu import transfer
from jcoldice.io.tables import Table, read_table
from jcoldice.mesh_arrays.sheet import Replaceable

PowerFunction = Callable[[Float[Array, "*k"]], Float[Array, "*k"]]
Tabulated = tuple[Float[ArrayLike, " rows"], Float[ArrayLike, " rows"]]

#: The wavenumbers that a table must span for its sigma8 to be right to about 1e-3.
_SIGMA8_NEEDS = (0.01, 1.5)
_PIVOT = 0.05  # 1/Mpc, of A_s
_HUBBLE_LENGTH = 2997.92458  # Mpc/h


class Spectrum(Replaceable):
    """A three-dimensional spectrum. Call it with wavenumbers; it is NaN outside `k_range`."""

    shape: PowerFunction
    amplitude: Scalar
    cutoff_length: Scalar | None = None
    k_range: tuple[float, float] = eqx.field(static=True, default=(0.0, np.inf))
    name: str = eqx.field(static=True, default="the spectrum")

    def __call__(self, k: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
        k = jnp.asarray(k, self.amplitude.dtype)
        if is_concrete(k):
            self.require_range(float(np.min(np.asarray(k))), float(np.max(np.asarray(k))), "the call")
        low, high = self.k_range
        power = (
            self.amplitude * self.shape(k) * jnp.where((k >= low * (1 - 1e-9)) & (k <= high * (1 + 1e-9)), 1, jnp.nan)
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
        require_positive("sigma8", sigma8)
        self.require_range(*_SIGMA8_NEEDS, "sigma8")
        return self.replace(amplitude=self.amplitude * (sigma8 / self.sigma8()) ** 2)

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


class _Interpolated(eqx.Module):
    log_k: Float[Array, " rows"]
    log_power: Float[Array, " rows"]

    def __call__(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return jnp.exp(jnp.interp(jnp.log(k), self.log_k, self.log_power))


def eisenstein_hu(
    cosmology: Cosmology,
    *,
    sigma8: Number = Default(0.811),
    n_s: Number = 0.96,
    omega_b: Number = 0.045,
    h: Number = 0.703,
    wdm_mass_kev: Number | None = None,
    A_s: Number | None = None,
) -> Spectrum:
    """The spectrum of Eisenstein and Hu (1998), differentiable in every argument. The defaults are the paper's.

    Args:
        wdm_mass_kev: The mass of a thermal warm dark matter particle, for the cut-off of Bode,
            Ostriker and Turok (2001). `sigma8` is that of the spectrum with its cut-off.
        A_s: The primordial amplitude at k = 0.05 / Mpc, in place of `sigma8`.
    """
    if A_s is not None and not isinstance(sigma8, Default):
        raise InputError("sigma8 and A_s both set the amplitude; give one")
    require_positive("omega_b", omega_b)
    require_positive("h", h)
    require_finite("n_s", n_s)
    if is_concrete((omega_b, cosmology)) and float(omega_b) >= float(cosmology.omega_m):
        raise InputError(
            f"omega_b = {omega_b:g} must be less than omega_m = {float(cosmology.omega_m):g}, which includes it"
        )
    shape = _EisensteinHu(cosmology.omega_m, as_float(omega_b), as_float(h), as_float(n_s))
    spectrum = Spectrum(shape, as_float(1), _cutoff_length(cosmology, h, wdm_mass_kev))
    if A_s is None:
        return spectrum.normalised(sigma8)
    require_positive("A_s", A_s)
    # The contrast of a long wave, for each unit of primordial curvature and of k^2.
    contrast = 0.4 * _HUBBLE_LENGTH**2 * cosmology.growth(1.0).first / cosmology.omega_m
    return spectrum.replace(amplitude=2 * np.pi**2 * A_s * (shape.h / _PIVOT) ** (shape.n_s - 1) * contrast**2)


def array_spectrum(pair: Any) -> Spectrum:
    """From (k, P), as CAMB, CLASS and emulators give them."""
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
    k, power = k[order := np.argsort(k)], power[order]
    k, power = (k[1:], power[1:]) if k[0] == 0 and len(k) > 2 else (k, power)
    if not (k[0] > 0 and np.isfinite(k).all() and (np.diff(k) > 0).all()):
        raise InputError("the k of a spectrum must be finite, above zero and all different")
    if is_concrete(power) and not (np.isfinite(power).all() and (np.asarray(power) >= 0).all()):
        raise InputError("the P of a spectrum must be finite and not negative; give P itself, not its logarithm")
    log_power = jnp.log(jnp.maximum(power, jnp.finfo(power.dtype).tiny ** 0.5))
    return Spectrum(_Interpolated(jnp.log(k), log_power), as_float(1), k_range=(float(k[0]), float(k[-1])))


def read_spectrum(
    path: str | PathLike[str] | Tabulated,
    cosmology: Cosmology | None = None,
    *,
    sigma8: Number | None = None,
    redshift: float | None = None,
    format: str | None = None,
    column: int | None = None,
    n_s: Number | None = None,
    A_s: Number | None = None,
    h: Number | None = None,
    wdm_mass_kev: Number | None = None,
) -> Spectrum:
    """The spectrum in a table of CAMB, CLASS, N-GenIC or MP-GenIC, interpolated in log P and log k.

    Args:
        path: The file; or a pair of arrays (k, P) in h/Mpc and (Mpc/h)^3, of which P may be traced.
        cosmology: Needed to grow a table to a = 1 from its `redshift`, and for `wdm_mass_kev`.
        sigma8: At a = 1. Without it, the table keeps its own amplitude.
        redshift: Of the table; by default its header's, or else 0.
        format: With `column`, which counts from 1: what the table holds, if that cannot be told.
        n_s: For a transfer table, which also needs `sigma8`, or `A_s` (at k = 0.05 / Mpc) and `h`.
        wdm_mass_kev: Adds a warm dark matter cut-off, as in `eisenstein_hu`; needs `h`.
    """
    if sigma8 is not None and A_s is not None:
        raise InputError("sigma8 and A_s both set the amplitude; give one")
    if isinstance(path, str | PathLike):
        table = read_table(Path(path), format, column)
        redshift = table.redshift if redshift is None else redshift
        _require_enough(table, sigma8, n_s, A_s, h)
        spectrum = table_spectrum(table, 1 if n_s is None else n_s, 1 if A_s is None else A_s, 1 if h is None else h)
    elif any(value is not None for value in (format, column, n_s, A_s)):
        raise InputError("format, column, n_s and A_s apply only to a table in a file; leave them out for arrays")
    else:
        spectrum = array_spectrum(path)
    if h is None and wdm_mass_kev is not None:
        raise InputError(f"{spectrum.name}: wdm_mass_kev needs h; give it")
    if cosmology is None and (wdm_mass_kev is not None or (redshift and sigma8 is None)):
        raise InputError(
            f"{spectrum.name}: a cosmology is needed, for wdm_mass_kev or to grow the table from its redshift; give one"
        )
    if cosmology is not None and h is not None:
        spectrum = spectrum.replace(cutoff_length=_cutoff_length(cosmology, h, wdm_mass_kev))
    if sigma8 is not None:
        return spectrum.normalised(sigma8)
    if redshift and cosmology is not None:
        then, now = cosmology.growth(jnp.array([1 / (1 + redshift), 1])).first
        return spectrum.replace(amplitude=(now / then) ** 2)
    if redshift is None and covers_sigma8(spectrum) and is_concrete(own := spectrum.sigma8()) and not 0.2 < own < 3:
        raise InputError(
            f"{spectrum.name}: as it stands, this table has sigma8 = {float(own):.5g}, so it is not normalised or "
            "not for z = 0; give sigma8, or the table's redshift"
        )
    return spectrum


def _require_enough(
    table: Table, sigma8: Number | None, n_s: Number | None, A_s: Number | None, h: Number | None
) -> None:
    path = table.path
    if table.is_transfer and (n_s is None or (sigma8 is None and (A_s is None or h is None))):
        raise InputError(f"{path}: this is a transfer table, not P(k); give n_s, and either sigma8 or both A_s and h")
    if A_s is not None and not table.is_transfer:
        raise InputError(f"{path}: this is P(k), so A_s does not apply; leave it out, or set the amplitude with sigma8")
    if h is None and not table.in_h_units:
        raise InputError(f"{path}: its k in 1/Mpc needs h; give it")


def covers_sigma8(spectrum: Spectrum) -> bool:
    return spectrum.k_range[0] <= _SIGMA8_NEEDS[0] and spectrum.k_range[1] >= _SIGMA8_NEEDS[1]


def table_spectrum(table: Table, n_s: Number = 1, A_s: Number = 1, h: Number = 1) -> Spectrum:
    """The spectrum at the table's own redshift."""
    k = table.k if table.in_h_units else table.k / float(h)
    log_k, log_power = jnp.log(k), jnp.log(np.maximum(table.values, 1e-150))
    if table.is_transfer:
        log_contrast = log_power + (2 * (log_k + jnp.log(h)) if table.format == "camb_transfer" else 0)
        log_power = (
            jnp.log(2 * np.pi**2 * A_s) + (n_s - 1) * (log_k + jnp.log(h / _PIVOT)) - 3 * log_k + 2 * log_contrast
        )
    elif not table.in_h_units:
        log_power += 3 * jnp.log(h)
    return Spectrum(
        _Interpolated(log_k, log_power), as_float(1), k_range=(float(k[0]), float(k[-1])), name=str(table.path)
    )


def _cutoff_length(cosmology: Cosmology, h: Number, mass: Number | None) -> Scalar | None:
    """Alpha of Bode et al., equation A9, in Mpc/h; the transfer function gains (1 + (alpha k)^2)^-5."""
    if mass is None:
        return None
    require_positive("wdm_mass_kev", mass)
    return 0.05 * (cosmology.omega_m / 0.4) ** 0.15 * (h / 0.65) ** 1.3 * as_float(mass) ** -1.15
