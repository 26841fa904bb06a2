"""Initial sheets from a power spectrum, by Lagrangian perturbation theory."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jcoldice.cosmology import Cosmology, Number, as_float
from jcoldice.errors import (
    AccuracyWarning,
    InputError,
    counts_per_axis,
    is_concrete,
    per_axis,
    require_finite,
    require_positive,
)
from jcoldice.initial.noise import resampled, wave_numbers
from jcoldice.initial.spectra import PowerFunction, Spectrum
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.lattice import flat_sheet
from jcoldice.mesh_arrays.sheet import Sheet

Modes = Complex[Array, "*modes"]

#: The lattice resolves a spectrum if the variance per ln k has fallen to this share of its peak.
_RESOLVED = 0.05


def gaussian_sheet(
    noise: Float[ArrayLike, "*shape"],
    spectrum: PowerFunction,
    box: float,
    cosmology: Cosmology,
    a_start: Number = 0.02,
    *,
    cells: int | None = None,
    order: int = 2,
    fixed: bool = False,
    paired: bool = False,
) -> Sheet:
    """A Gaussian random field on its growing mode, at vertices and tracers alike. Its box is the unit of length.

    Args:
        noise: White noise of unit variance on a square or cubic grid, such as `white_noise` gives.
            Entry (i, j, k) of n a side is at q = (i, j, k) / n. Positive values are overdense.
        spectrum: The linear power at a = 1, as a JAX function of k in h/Mpc, in (Mpc/h)^dim. In 2D,
            the result of `eisenstein_hu` or `read_spectrum` is turned into k P / pi, which has the
            same variance at each k.
        box: Its side in Mpc/h.
        cells: A side; by default half as many as the noise has. Finer noise is cut in Fourier space.
        order: 1 for Zel'dovich's approximation, or 2.
        fixed: Keep only the phases of the noise, so that every mode has exactly its mean power.
        paired: Reverse the sign of the field.
    """
    noise = jnp.asarray(noise, jnp.result_type(float))
    if noise.ndim not in (2, 3) or len(set(noise.shape)) > 1:
        raise InputError(f"the noise must be a square or a cube, not of shape {noise.shape}")
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order!r}")
    require_finite("the noise", noise)
    require_positive("box", box := per_axis("box", box, 1)[0])
    sheet = flat_sheet(Grid(counts_per_axis("cells", len(noise) // 2 if cells is None else cells, noise.ndim)))
    shape = tuple(2 * n for n in sheet.lattice.shape)
    if len(noise) < shape[0]:
        raise InputError(
            f"{cells} cells need noise of at least {shape[0]} values a side, not {len(noise)}; use fewer cells"
        )
    a = as_float(a_start)
    growth, today = cosmology.growth(a), cosmology.growth(1.0).first
    contrast = _unit_modes(noise, shape, fixed) * _amplitudes(spectrum, box, shape) * ((-1 if paired else 1) / today)
    first, second = _displacements(contrast, shape, order)
    first, second = growth.first * first, growth.second * second
    u = a**2 * cosmology.hubble(a) * (growth.first_rate * first + growth.second_rate * second)
    return sheet.replace(displacement=first + second, u=u, time=a)


@partial(jax.jit, static_argnames=("shape", "fixed"))
def _unit_modes(noise: Float[Array, "*shape"], shape: tuple[int, ...], fixed: bool) -> Modes:
    modes = resampled(jnp.fft.rfftn(noise), noise.shape, shape) / math.sqrt(noise.size)
    squared = modes.real**2 + modes.imag**2
    return modes / jnp.sqrt(jnp.where(squared > 0, squared, 1)) if fixed else modes


def _waves(shape: Sequence[int]) -> Sequence[np.ndarray]:
    """Waves per box on each axis of a real FFT, shaped to broadcast."""
    return np.ix_(*map(wave_numbers, shape[:-1]), np.arange(shape[-1] // 2 + 1))


def power_in_box(spectrum: PowerFunction, box: float, cells: int, dim: int) -> Float[Array, " k"]:
    """The power at 1, sqrt(2), sqrt(3), ... waves per box, up to the shortest that the nodes can hold."""
    k = 2 * np.pi / box * np.sqrt(np.arange(1, dim * (cells - 1) ** 2 + 1))
    if isinstance(spectrum, Spectrum):
        spectrum.require_range(k[0], k[-1], f"a box of {box:g} Mpc/h with {cells} cells")
    power = jnp.broadcast_to(spectrum(jnp.asarray(k)), k.shape) * (
        k / np.pi if dim == 2 and isinstance(spectrum, Spectrum) else 1
    )
    if is_concrete(power):
        if not (sound := np.isfinite(power) & (np.asarray(power) >= 0)).all():
            raise InputError(
                f"the spectrum is {power[sound.argmin()]} at k = {k[sound.argmin()]:.4g}; it must be finite and "
                "not negative"
            )
        _warn_if_rough(k, np.asarray(power) * k**dim, box, cells)
    return power


def _amplitudes(spectrum: PowerFunction, box: float, shape: tuple[int, ...]) -> Float[Array, "*modes"]:
    """The rms of each Fourier coefficient of the density contrast."""
    power = power_in_box(spectrum, box, shape[0] // 2, len(shape))
    rms = jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power) / box ** len(shape)))
    return jnp.pad(rms, 1).at[sum(jnp.asarray(wave) ** 2 for wave in _waves(shape))].get(mode="clip")


def _warn_if_rough(k: np.ndarray, variance: np.ndarray, box: float, cells: int) -> None:
    highest = k[variance >= _RESOLVED * variance.max()].max()
    if variance.max() > 0 and highest > np.pi * cells / box:
        wanted = f"{2 * math.ceil(highest * box / (2 * np.pi))} cells or more" if highest < k[-1] else "many more cells"
        warnings.warn(
            f"the lattice does not resolve a cut-off: the spectrum is still strong at k = {np.pi * cells / box:.3g} "
            f"h/Mpc, where a wave is two cells long, and the method needs a smooth sheet. Use {wanted}, a smaller "
            "box, or a cut-off on larger scales, such as a smaller wdm_mass_kev",
            AccuracyWarning,
            stacklevel=5,
        )


@partial(jax.jit, static_argnames=("shape", "order"))
def _displacements(contrast: Modes, shape: tuple[int, ...], order: int) -> tuple[Array, Array]:
    """The fields P1 and P2 that the growing modes multiply: div P1 = -contrast, and div P2 its minors."""
    k = [2 * np.pi * jnp.asarray(wave, contrast.real.dtype) for wave in _waves(shape)]
    squared = jnp.asarray(sum(component**2 for component in k))
    inverse = jnp.where(squared > 0, 1 / squared, 0)

    def irrotational(divergence: Modes) -> Float[Array, "nodes dim"]:
        return jnp.stack([jnp.fft.irfftn(-1j * c * inverse * divergence, shape, norm="forward").ravel() for c in k], 1)

    first = irrotational(-contrast)
    if order == 1:
        return first, jnp.zeros_like(first)
    finer = tuple(3 * n // 2 for n in shape)  # where products do not alias

    def strain(i: int, j: int) -> Array:
        return jnp.fft.irfftn(resampled(k[i] * k[j] * inverse * contrast, shape, finer), finer, norm="forward")

    minors = sum(strain(i, i) * strain(j, j) - strain(i, j) ** 2 for i, j in combinations(range(len(shape)), 2))
    return first, irrotational(resampled(jnp.fft.rfftn(minors, norm="forward"), finer, shape))
