"""Peaks of a chosen height and shape in a random field, by the constraints of Hoffman and Ribak (1991)."""

import math
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import as_float
from jcoldice.arguments import positive, public, require_usual
from jcoldice.errors import InputError, is_concrete, per_axis, require_finite
from jcoldice.initial.fourier import wave_numbers
from jcoldice.initial.gaussian import rms_in_box
from jcoldice.initial.spectra import PowerFunction, Tabulated, array_spectrum

_MOST_PEAKS = 16
#: The constraints must be met to this share of the field's own scatter in each.
_TOLERANCE = 1e-2


@public
def with_peaks(
    noise: Float[ArrayLike, "*shape"],
    spectrum: PowerFunction | Tabulated,
    box: float,
    centres: ArrayLike | list,
    heights: ArrayLike | list,
    sizes: ArrayLike | list,
    *,
    ellipticities: ArrayLike | list = 0.0,
    prolatenesses: ArrayLike | list = 0.0,
) -> Float[Array, "*shape"]:
    """Return the nearest white noise whose linear density has these peaks, for `gaussian_sheet` with the same spectrum.

    At each centre the contrast has its height and no slope, and curves equally along all axes. The spectrum needs a
    cut-off, or the peaks are as sharp as the lattice. Derivatives reach the noise, the spectrum and all that follows
    `box`. Each of the last four arguments is one number, or one for each peak.

    Args:
        centres: One place in Mpc/h, or a list of up to 16.
        heights: The linear contrast delta at a = 1.
        sizes: The root of delta over minus its Laplacian, in Mpc/h.
        ellipticities: (l1 - l3) / (2 delta), where l1, l2 and l3 are the eigenvalues of the tidal tensor along x, y and
            z, which add up to delta. In 2D, l2 stands for l3.
        prolatenesses: (l1 + l3 - 2 l2) / (2 delta), in 3D.
    """
    noise, places = as_float(noise), jnp.atleast_2d(as_float(centres))
    dim, (side,) = noise.ndim, per_axis("box", box, 1)
    require_usual("box", side)
    if dim not in (2, 3) or len(set(noise.shape)) > 1 or len(noise) % 2 or len(noise) < 6:
        raise InputError(f"the noise must be a square or a cube with an even side of 6 or more, not {noise.shape}")
    if places.shape[1:] != (dim,) or not 0 < len(places) <= _MOST_PEAKS:
        raise InputError(f"give one centre of {dim} numbers, or a list of up to {_MOST_PEAKS} of them")
    given = {"heights": heights, "sizes": sizes, "ellipticities": ellipticities, "prolatenesses": prolatenesses}
    for name, values in (given | {"centres": places, "the noise": noise}).items():
        require_finite(name, values)
        if name in given and as_float(values).shape not in ((), (len(places),)):
            raise InputError(f"{name} must be one number, or one for each of the {len(places)} centres")
    if dim == 2 and is_concrete(prolatenesses) and np.any(prolatenesses):
        raise InputError("a 2D peak has no prolateness; give it an ellipticity")
    given["sizes"] = positive("sizes", sizes) / side
    wanted = jax.vmap(lambda *peak: _values(dim, *peak))(*(as_float(x) * jnp.ones(len(places)) for x in given.values()))
    function = spectrum if callable(spectrum) else array_spectrum(spectrum)
    amplitudes = rms_in_box(function, side, len(noise) // 2, dim)
    result, miss = _constrained(noise, amplitudes, places / side, wanted.ravel())
    if is_concrete(miss) and not miss < _TOLERANCE:
        raise InputError("the field's waves cannot make these peaks; move them apart, or use a larger box")
    return jnp.where(miss < _TOLERANCE, result, jnp.nan)


def _pairs(dim: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(dim), 2))


def _values(dim: int, height: Array, size: Array, e: Array, p: Array) -> Float[Array, " constraints"]:
    """Return one peak's slopes, minus its curvatures, and its tidal tensor, whose trace is the height."""
    tides = [0.5 + e, 0.5 - e] if dim == 2 else [(1 + 3 * e + p) / 3, (1 - 2 * p) / 3, (1 - 3 * e + p) / 3]
    curvatures = [(i == j) / (dim * size**2) for i, j in _pairs(dim)]
    return height * jnp.stack([0 * size] * dim + curvatures + [(i == j) * tides[i] for i, j in _pairs(dim)])


@jax.jit
def _constrained(
    noise: Float[Array, "*shape"], amplitudes: Float[Array, " k"], places: Array, wanted: Array
) -> tuple[Array, Array]:
    """Return the noise that gives the wanted values, and its largest miss of one in units of that value's scatter."""
    n, dim = len(noise), noise.ndim
    waves = [jnp.asarray(each) for each in np.ix_(*[wave_numbers(n)] * dim)]
    k, squared = [2 * np.pi * wave.astype(noise.dtype) for wave in waves], jnp.asarray(sum(w**2 for w in waves))
    # As in `gaussian_sheet`, the Nyquist modes have no power.
    rms = jnp.pad(amplitudes, 1).at[squared].get(mode="clip") * math.prod(2 * abs(wave) < n for wave in waves)
    products, k_squared = [k[i] * k[j] for i, j in _pairs(dim)], (2 * np.pi) ** 2 * jnp.maximum(squared, 1)
    factors = [1j * along for along in k] + products + [each / k_squared for each in products]

    def measured(field: Array) -> Array:
        contrast = rms * jnp.fft.fftn(field, norm="ortho")

        def at(place: Array) -> Array:
            moved = contrast * math.prod(jnp.exp(1j * along * x) for along, x in zip(k, place, strict=True))
            return jnp.stack([(factor * moved).sum().real for factor in factors])

        return jax.lax.map(jax.checkpoint(at), places).ravel()

    values, spread = jax.vjp(measured, noise)
    covariance = jax.lax.map(
        jax.checkpoint(lambda row: measured(*spread(row))), jnp.eye(len(wanted), dtype=noise.dtype)
    )
    scatter = jnp.sqrt(covariance.diagonal())
    amounts = jnp.linalg.solve(covariance / jnp.outer(scatter, scatter), (wanted - values) / scatter) / scatter
    result = noise + spread(amounts)[0]
    return result, jax.lax.stop_gradient(abs((measured(result) - wanted) / scatter).max())
