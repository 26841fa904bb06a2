"""The two spectra that follow from a cosmology, with derivatives by all of its parameters."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jcoldice.aliases import LEFT_OUT, LeftOut, Number, Scalar, as_float, given_or
from jcoldice.arguments import public, require_usual
from jcoldice.cosmology import HUBBLE_LENGTH, Cosmology
from jcoldice.errors import InputError, is_concrete
from jcoldice.host_or_device import library_of
from jcoldice.initial.eisenstein_hu import transfer
from jcoldice.initial.spectra import PowerLaw, Spectrum, cutoff_length, require_one_amplitude

#: These are the paper's, from section 5.3. They serve where a cosmology has none of its own.
PAPERS_H, PAPERS_BARYONS = 0.703, 0.045
#: These are Planck's of 2018, with lensing and BAO.
PLANCKS_A_S, PLANCKS_N_S = 2.105e-9, 0.9665
#: The emulator's parameters, in its own order, as a user of `Cosmology` would write them.
_EMULATED = "omega_b h^2", "omega_cdm h^2", "h", "n_s", "ln(1e10 A_s)", "m_nu", "w0", "wa", "the curvature"


@public
def boltzmann_spectrum(
    cosmology: Cosmology,
    *,
    sigma8: Number | None = None,
    n_s: Number = PLANCKS_N_S,
    wdm_mass_kev: Number | None = None,
    A_s: Number | None = None,
) -> Spectrum:
    """CAMB's spectrum to about 0.1%, from the emulator emu-pk, for k from 1e-4 to 300 h/Mpc.

    The cosmology needs `h` and `omega_b`. Parameters outside the emulator's range are refused, or give NaN if they are
    traced. The arguments are those of `eisenstein_hu`, but the defaults are Planck's, with `A_s` = 2.105e-9.
    """
    known = jax.tree.map(np.asarray, cosmology) if is_concrete(cosmology) else cosmology
    h, omega_b, n_s = known.h, known.omega_b, require_usual("n_s", n_s)
    if h is None or omega_b is None:
        raise InputError("a spectrum of Boltzmann quality needs a cosmology with h and omega_b; give both")
    require_one_amplitude(sigma8, A_s)
    # The power goes exactly as A_s, so the emulator's own range for that does not matter.
    densities = omega_b * h**2, (known.omega_cold - omega_b) * h**2
    mass = 0.0 if known.m_nu is None else known.m_nu
    values = *densities, h, n_s, np.log(1e10 * PLANCKS_A_S), mass, known.w0, known.wa, known._curvature
    shape = Partial(_emulated, _within_range(values))
    primordial = PowerLaw(PLANCKS_A_S, as_float(n_s), h)
    spectrum = _of(cosmology, shape, primordial, wdm_mass_kev).replace(k_range=(1e-4, 300.0), name="the emulator")
    if sigma8 is not None:
        return spectrum.normalised(sigma8)
    return spectrum if A_s is None else spectrum.replace(amplitude=as_float(require_usual("A_s", A_s)) / PLANCKS_A_S)


@public
def eisenstein_hu(
    cosmology: Cosmology,
    *,
    sigma8: Number | LeftOut = LEFT_OUT,
    n_s: Number = 0.96,
    omega_b: Number | None = None,
    h: Number | None = None,
    wdm_mass_kev: Number | None = None,
    A_s: Number | None = None,
) -> Spectrum:
    """The formula of Eisenstein and Hu (1998). It is up to 5% off CAMB, but serves any universe and any k.

    Args:
        sigma8: The amplitude of all matter at a = 1. It is 0.811 unless it or `A_s` is given.
        omega_b: This and `h` are the cosmology's. Where it has none, they are section 5.3's, 0.045 and 0.703.
        wdm_mass_kev: The mass of a thermal warm dark matter particle, for the cut-off of Bode,
            Ostriker and Turok (2001). `sigma8` is that of the spectrum with its cut-off.
        A_s: The primordial amplitude at k = 0.05 / Mpc, in place of `sigma8`.
    """
    require_one_amplitude(given_or(sigma8, None), A_s)
    given = {"h": require_usual("h", h), "omega_b": require_usual("omega_b", omega_b)}
    cosmology = cosmology.completed("eisenstein_hu", **given)
    usual = {key: x for key, x in {"h": PAPERS_H, "omega_b": PAPERS_BARYONS}.items() if getattr(cosmology, key) is None}
    shape = _EisensteinHu(cosmology.completed("", **usual), as_float(require_usual("n_s", n_s)))
    spectrum = _of(shape.cosmology, shape, shape.primordial, wdm_mass_kev)
    spectrum = spectrum.replace(assumed=tuple(f"{key} = {value}" for key, value in usual.items()))
    if A_s is None:
        return spectrum.normalised(given_or(sigma8, 0.811))
    wanted = PowerLaw(require_usual("A_s", A_s), shape.n_s, shape.cosmology.h)
    return spectrum.replace(amplitude=wanted(as_float(1)) / shape.primordial(as_float(1)))


def _of(cosmology: Any, shape: Any, primordial: Any, wdm_mass_kev: Number | None) -> Spectrum:
    return Spectrum(
        shape,
        as_float(1),
        cutoff_length(cosmology, cosmology.h, wdm_mass_kev),
        h=cosmology.h,
        omega_b=cosmology.omega_b,
        with_neutrinos=None if cosmology.m_nu is None else cosmology,
        primordial=primordial,
    )


class _EisensteinHu(eqx.Module):
    """With massive neutrinos, the formula is that of the cold matter alone, and long waves gain by their pull."""

    cosmology: Any
    n_s: Scalar

    def __call__(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        c = self.cosmology
        gain = library_of(self, k).asarray(c.gain_by_neutrinos(k, 1.0)[0])
        return k**self.n_s * (transfer(k, c.omega_cold, c.omega_b, c.h) * gain) ** 2

    def primordial(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        """By Poisson's equation, a long wave has this contrast for each unit of the potential and of k^2."""
        contrast = HUBBLE_LENGTH**2 * self.cosmology.growth(1.0).first / (1.5 * self.cosmology.omega_cold)
        return k ** (self.n_s - 4) / contrast**2


def _within_range(values: tuple) -> Float[Array, " parameters"]:
    """Return all the emulator's parameters. Its last two say that the three masses are equal."""
    from emu_pk.box import BOX, PARAMS

    inside = []
    for name, key, value in zip(_EMULATED, PARAMS, values, strict=False):
        low, high = BOX[key]
        inside.append((value >= low - 1e-6) & (value <= high + 1e-6))
        if is_concrete(inside[-1]) and not inside[-1]:
            raise InputError(
                f"{name} = {value:.4g} is outside the range of the Boltzmann code's emulator, {low:g} to {high:g}; "
                "use a table from CAMB or CLASS, or the formula of Eisenstein and Hu"
            )
    xp = library_of(values)
    return as_float(xp.where(xp.array(inside).all(), xp.array([*values, 1 / 3, 1 / 3]), np.nan))


@jax.jit
def _emulated(parameters: Float[Array, " parameters"], k: Float[Array, "*k"]) -> Float[Array, "*k"]:
    from emu_pk import PkEmulator

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):  # A GPU would keep 3 digits.
        return PkEmulator(check_box=False).pk_cb(k, 0.0, parameters).astype(k.dtype)
