"""Initial sheets from a power spectrum, by Lagrangian perturbation theory (appendix F.2)."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Number, as_float
from jcoldice.arguments import native, public, require_usual
from jcoldice.cosmology import Cosmology, Universe, growing_modes
from jcoldice.errors import (
    AccuracyWarning,
    InputError,
    counts_per_axis,
    is_concrete,
    per_axis,
    require_finite,
)
from jcoldice.initial.fine_region import fine_sheet
from jcoldice.initial.fourier import Fourier
from jcoldice.initial.noise import wrong_variance
from jcoldice.initial.perturbation import displacements
from jcoldice.initial.spectra import PowerFunction, Spectrum, Tabulated, array_spectrum
from jcoldice.lattice.sheet import flat_lattice
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.roughness import ROUGH, is_rough
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.backends import Devices, group_of
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.parallel.slabs import share


@public
def gaussian_sheet(
    noise: Float[ArrayLike, "*shape"] | Each,
    spectrum: PowerFunction | Tabulated,
    box: float,
    cosmology: Cosmology,
    a_start: Number = 0.02,
    *,
    cells: int | None = None,
    order: int = 2,
    fixed: bool = False,
    paired: bool = False,
    devices: Devices = 1,
    check_cutoff: bool = False,
    fine: tuple[Sequence[float] | ArrayLike, float] | None = None,
) -> Sheet:
    """A sheet whose vertices and tracers follow the growing mode of a Gaussian random field.

    The positions and velocities are those of equations (F.9) and (F.10). The box is the unit of length.

    Args:
        noise: White noise of unit variance on a square or cubic grid, such as `white_noise` gives.
            Entry (i, j, k) of n a side is at q = (i, j, k) / n. Positive values are overdense.
        spectrum: The linear power at a = 1, as a function of k in h/Mpc, in (Mpc/h)^dim. It may also be a 3D spectrum:
            the result of `eisenstein_hu` or `read_spectrum`, or a pair of arrays (k, P), of which P may be traced. In
            2D, those are turned into k P / pi, which has the same variance at each k.
        box: The side of the box in Mpc/h.
        cells: The number of cells a side, by default half as many as the noise has values. Finer noise is cut in
            Fourier space.
        order: The order of perturbation theory, from 1 (Zel'dovich's approximation) to 3.
        fixed: Keep only the phases of the noise, so that every mode has exactly its mean power.
        paired: Reverse the sign of the field.
        devices: The devices that share the sheet, as in `distribute`.
        check_cutoff: Warn now, and not when it is run, if the sheet is too rough for the schemes that refine.
        fine: The centre and the radius of a ball in q, in Mpc/h. There the cells are halved until the nodes hold all of
            the noise, which must have 4, 8, 16, ... values for each of the `cells`. All nodes lie on that finer field.
    """
    group = group_of(devices)
    if fine is not None and (group.size > 1 or cells is None):
        raise InputError("a fine region needs the coarse `cells` given, and one device; distribute the sheet afterward")
    shape = noise.value.shape[-1:] * (noise.value.ndim - 1) if isinstance(noise, Each) else np.shape(noise)
    if len(shape) not in (2, 3) or len(set(shape)) > 1:
        raise InputError(f"the noise must be a square or a cube, not of shape {shape}")
    if order not in (1, 2, 3):
        raise InputError(f"order must be 1, 2 or 3, not {order!r}")
    a_start = require_usual("a_start", a_start)
    box = per_axis("box", box, 1)[0]
    require_usual("box", box)
    sheet = flat_lattice(Grid(counts_per_axis("cells", shape[0] // 2 if cells is None else cells, len(shape))), group)
    n = 2 * sheet.lattice.shape[0]
    if shape[0] < n:
        raise InputError(f"{cells} cells need noise of at least {n} values a side, not {shape[0]}; use fewer cells")
    if fine is not None:
        sheet, n = fine_sheet(sheet.lattice, fine, box, shape[0]), shape[0]
    a = as_float(a_start)
    cosmology.require_expansion(a)
    cosmology.require_expansion(1.0)
    modes, rates = growing_modes(
        cosmology, (np if is_concrete(a) else jnp).asarray([a, 1], a.dtype), max(2, int(order))
    )
    spectrum, gain = spectrum if callable(spectrum) else array_spectrum(spectrum), as_float(1)
    if isinstance(spectrum, Spectrum) and spectrum.gain is not None:
        gain, spectrum = spectrum.gain, spectrum.replace(gain=None)
    if not (fixed or isinstance(noise, Each)) and is_concrete(noise) and (message := wrong_variance(noise)):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    rms = rms_in_box(spectrum, box, n // 2, sheet.dim)
    amplitudes = jnp.pad(rms, 1) * (jnp.where(paired, -gain, gain) / modes[0, 1])
    factors = modes[:, 0], modes[:, 0] * rates[:, 0] * a**2 * cosmology.hubble(a)
    sheet = _displaced(sheet, _on_devices(noise, group), amplitudes, *factors, n, int(order), bool(fixed))
    if check_cutoff and is_rough(sheet):
        warnings.warn(ROUGH, AccuracyWarning, stacklevel=3)
    universe = Universe(cosmology, box, spectrum.h if isinstance(spectrum, Spectrum) else None)
    return sheet.replace(time=a, universe=universe, random_field=fine is None)


def _on_devices(noise: Any, devices: DeviceGroup) -> Array | Each:
    if isinstance(noise, Each):
        return noise
    if devices.size == 1 or not is_concrete(noise):
        noise = jnp.asarray(noise, jnp.result_type(float))
        require_finite("the noise", noise)
        return noise
    planes = np.arange(share(len(noise), devices)) * devices.size
    parts = [
        np.asarray(noise[np.minimum(planes + rank, len(noise) - 1)], jnp.result_type(float)) for rank in devices.ranks
    ]
    devices.together(lambda: require_finite("the noise", parts))
    return devices.joined([Each(part) for part in parts])


@eqx.filter_jit
@on_each_device
def _displaced(
    sheet: Sheet,
    noise: Array | Each,
    amplitudes: Array,
    growth: Array,
    speeds: Array,
    n: int,
    order: int,
    fixed: bool,
) -> Sheet:
    """Move a flat sheet by equations (F.9) and (F.10), where `growth` holds each D and `speeds` each dD/dtau.

    `amplitudes` is the rms of the contrast's Fourier coefficients, indexed by the square of their waves per box. The
    field has `n` values a side.
    """
    fourier = Fourier(n, sheet.dim, sheet.devices)
    planes = noise.value if isinstance(noise, Each) else fourier.own(noise)
    modes = fourier.modes(planes) * math.sqrt(planes.shape[1] ** sheet.dim)
    if fixed:
        squared = modes.real**2 + modes.imag**2
        modes /= jnp.sqrt(jnp.where(squared > 0, squared, 1))
    contrast = modes * amplitudes.at[sum(wave**2 for wave in fourier.waves())].get(mode="clip")
    fields = displacements(contrast, fourier, sheet, order)
    displacement, u = (sum(map(jnp.multiply, factors, fields)) for factors in (growth, speeds))
    return sheet.replace(displacement=displacement, u=u)


def wave_numbers_in_box(box: float, cells: int, dim: int) -> Float[np.ndarray, " k"]:
    """The wave numbers of 1, sqrt(2), sqrt(3), ... waves per box, up to the shortest wave that the nodes can hold."""
    return 2 * np.pi / box * np.sqrt(np.arange(1, dim * (cells - 1) ** 2 + 1))


def power_in_box(spectrum: PowerFunction, box: float, cells: int, dim: int) -> Float[Array, " k"]:
    """The power at `wave_numbers_in_box`. In 2D, a 3D spectrum is turned into k P / pi."""
    k = wave_numbers_in_box(box, cells, dim)
    if isinstance(spectrum, Spectrum):
        spectrum.require_range(k[0], k[-1], f"a box of {box:g} Mpc/h with {cells} cells")
    with jax.ensure_compile_time_eval():  # The wave numbers stay concrete, so that a NumPy interpolator can take them.
        known = jnp.asarray(k)
    power = jnp.broadcast_to(native(spectrum(known)), k.shape) * (
        k / np.pi if dim == 2 and isinstance(spectrum, Spectrum) else 1
    )
    if is_concrete(power) and not (sound := np.isfinite(power) & (np.asarray(power) >= 0)).all():
        raise InputError(
            f"the spectrum is {power[sound.argmin()]} at k = {k[sound.argmin()]:.4g}; it must be finite and "
            "not negative"
        )
    return power


def rms_in_box(spectrum: PowerFunction, box: float, cells: int, dim: int) -> Float[Array, " k"]:
    """The rms of the contrast's Fourier coefficients at `wave_numbers_in_box`."""
    variance = power_in_box(spectrum, box, cells, dim) / box**dim
    # The square root has no finite derivative where the variance has underflowed.
    vanishes = (variance >= 0) & (variance < jnp.finfo(variance.dtype).tiny)
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, variance)))
