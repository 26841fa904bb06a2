"""Initial sheets from a power spectrum, by Lagrangian perturbation theory (appendix F.2)."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Flag, Number, as_float
from jcoldice.arguments import native, public, require_usual
from jcoldice.cosmology import Cosmology, growing_modes
from jcoldice.errors import (
    AccuracyWarning,
    InputError,
    counts_per_axis,
    is_concrete,
    per_axis,
    require_finite,
)
from jcoldice.host_or_device import library_of, on_the_host_if_known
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
from jcoldice.universe import Universe


@public
def gaussian_sheet(
    noise: Float[ArrayLike, "*shape"] | Each,
    spectrum: PowerFunction | Tabulated,
    box: float,
    cosmology: Cosmology,
    a_start: Number = 0.02,
    *,
    cells: int | None = None,
    nodes: int | None = None,
    order: int = 2,
    fixed: bool = False,
    paired: bool | Flag = False,
    f_nl: Number = 0.0,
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
            2D, those are turned into k P / pi, which has the same variance at each k. With massive neutrinos, a
            function or a pair is that of the cold matter and the baryons, on which the run will end.
        box: The side of the box in Mpc/h.
        cells: The number of cells a side, by default half as many as the noise has values. Finer noise is cut in
            Fourier space.
        nodes: The number of nodes a side, in place of half as many `cells`.
        order: The order of perturbation theory, from 1 (Zel'dovich's approximation) to 3.
        fixed: Keep only the phases of the noise, so that every mode has exactly its mean power.
        paired: Reverse the sign of the Gaussian field. It may be traced.
        f_nl: Local non-Gaussianity: Bardeen's potential is phi + f_nl (phi^2 - its mean) while matter dominates, as is
            the convention of the CMB. It needs a built-in spectrum, or a transfer table with `A_s`.
        devices: The devices that share the sheet, as in `distribute`.
        check_cutoff: Warn now, and not when it is run, if the sheet is too rough for the schemes that refine.
        fine: The centre and the radius of a ball in q, in Mpc/h. There the cells are halved until the nodes hold all of
            the noise, which must have 4, 8, 16, ... values for each of the `cells`. All nodes lie on that finer field.
    """
    group = group_of(devices)
    if nodes is not None:
        if cells is not None or counts_per_axis("nodes", nodes, 1)[0] % 2:
            raise InputError("nodes must be an even number, and stands for half as many cells; give one of them")
        cells = nodes // 2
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
        raise InputError(f"{n} nodes a side need noise of at least as many values, not {shape[0]}; use fewer nodes")
    if fine is not None:
        sheet, n = fine_sheet(sheet.lattice, fine, box, shape[0]), shape[0]
    a, k = as_float(a_start), wave_numbers_in_box(box, n // 2, sheet.dim)
    cosmology.require_expansion(a)
    cosmology.require_expansion(1.0)
    spectrum, gain = spectrum if callable(spectrum) else array_spectrum(spectrum), as_float(1)
    if isinstance(spectrum, Spectrum):
        cosmology = cosmology.completed("the spectrum", h=spectrum.h, omega_b=spectrum.omega_b)
        gain, spectrum = gain if spectrum.gain is None else spectrum.gain, spectrum.replace(gain=None)
    if not (fixed or isinstance(noise, Each)) and is_concrete(noise) and (message := wrong_variance(noise)):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    growth, speeds, per_growth, more_speed = _scaled_back(
        cosmology.background, a, k.astype(a.dtype), max(2, int(order))
    )
    rms, skew = rms_in_box(spectrum, box, n // 2, sheet.dim), None
    field = _Field(rms, per_growth, gain, as_float(paired != 0), more_speed)
    if not is_concrete(f_nl) or np.any(f_nl):
        potential, skew = _potential_in_box(spectrum, f_nl, k, box, sheet.dim)
        field = field._replace(potential=potential, f_nl=as_float(f_nl))
    sheet = _displaced(sheet, _on_devices(noise, group), field, growth, speeds, n, int(order), bool(fixed))
    if check_cutoff and is_rough(sheet):
        warnings.warn(ROUGH, AccuracyWarning, stacklevel=3)
    return sheet.replace(time=a, universe=Universe(cosmology, box, skew), random_field=fine is None)


class _Field(NamedTuple):
    """What makes a field of the white noise. Each list has an entry for each of `wave_numbers_in_box`."""

    rms: Array  # This is that of the contrast's Fourier coefficients at a = 1.
    per_growth: Array  # This turns those into the field that the growing mode multiplies.
    gain: Array
    paired: Array
    more_speed: Any  # The neutrinos' pull makes long waves move faster, by this share.
    potential: Any = None  # This is the rms of the primordial potential's coefficients. Both lack the gain.
    f_nl: Any = None


@on_the_host_if_known
def _scaled_back(cosmology: Cosmology, a: Any, k: Any, order: int) -> tuple:
    """Return each mode's D and dD/dtau at the start, and `per_growth` and `more_speed` of the `_Field`."""
    xp = library_of(cosmology)
    modes, rates = map(xp.asarray, growing_modes(cosmology, xp.stack([a, xp.ones_like(a)]), order))
    speeds = modes[:, 0] * rates[:, 0] * (a * cosmology._cubic(a)) ** 0.5
    if cosmology.m_nu is None:
        return modes[:, 0], speeds, 1 / modes[0, 1], None
    (early, more_rate), (late, _) = (map(xp.asarray, cosmology.gain_by_neutrinos(k, time)) for time in (a, 1.0))
    return modes[:, 0], speeds, early / (late * modes[0, 1]), more_rate / rates[0, 0]


def _potential_in_box(spectrum: Any, f_nl: Number, k: np.ndarray, box: float, dim: int) -> tuple[Array, Array]:
    """Return `_Field.potential`, and the `skew` that the sheet's universe records."""
    require_finite("f_nl", f_nl)
    if np.ndim(f_nl):
        raise InputError("f_nl must be one number; for several, use jax.vmap")
    if getattr(spectrum, "primordial", None) is None:
        raise InputError("f_nl needs the primordial potential; use a built-in spectrum, or a transfer table with A_s")
    variance = spectrum.amplitude * spectrum.primordial(as_float(k)) * (k / np.pi if dim == 2 else 1) / box**dim
    few = as_float(np.geomspace(k[0], k[-1], 128))
    return jnp.sqrt(variance), jnp.stack(
        [jnp.log(few), f_nl * few**2 * jnp.sqrt(spectrum.primordial(few) / spectrum.shape(few))]
    )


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
    field: _Field,
    growth: Array,
    speeds: Array,
    n: int,
    order: int,
    fixed: bool,
) -> Sheet:
    """Move a flat sheet by equations (F.9) and (F.10), where `growth` holds each D and `speeds` each dD/dtau.

    The field has `n` values a side.
    """
    fourier = Fourier(n, sheet.dim, sheet.devices)

    def of_modes(values: Array) -> Array:
        return jnp.pad(values, 1).at[sum(wave**2 for wave in fourier.waves())].get(mode="clip")

    planes = noise.value if isinstance(noise, Each) else fourier.own(noise)
    modes = fourier.modes(planes) * math.sqrt(planes.shape[1] ** sheet.dim)
    if fixed:
        squared = modes.real**2 + modes.imag**2
        modes /= jnp.sqrt(jnp.where(squared > 0, squared, 1))
    gain = field.gain * (1 - 2 * field.paired)
    if field.potential is not None:  # The square is taken on a grid on which it does not alias.
        potential = fourier.field(modes * of_modes(field.potential), 3 * n // 2)
        modes += fourier.modes(potential**2) * of_modes(field.f_nl * gain / field.potential)
    contrast = modes * of_modes(field.rms * field.per_growth * gain)
    fields = displacements(contrast, fourier, sheet, order)
    displacement, u = (sum(map(jnp.multiply, factors, fields)) for factors in (growth, speeds))
    if field.more_speed is not None:
        u += speeds[0] * displacements(contrast * of_modes(field.more_speed), fourier, sheet, 1)[0]
    return sheet.replace(displacement=displacement, u=u)


def wave_numbers_in_box(box: float, cells: int, dim: int) -> Float[np.ndarray, " k"]:
    """The wave numbers of 1, sqrt(2), sqrt(3), ... waves per box, up to the shortest wave that the nodes can hold."""
    return 2 * np.pi / box * np.sqrt(np.arange(1, dim * (cells - 1) ** 2 + 1))


def power_in_box(spectrum: PowerFunction, box: float, cells: int, dim: int) -> Float[Array, " k"]:
    """The power at `wave_numbers_in_box`. In 2D, a 3D spectrum is turned into k P / pi."""
    k = wave_numbers_in_box(box, cells, dim)
    if isinstance(spectrum, Spectrum):
        spectrum.require_range(k[0], k[-1], f"a box of {box:g} Mpc/h with {2 * cells} nodes a side")
    with jax.ensure_compile_time_eval():  # The wave numbers stay concrete, so that a NumPy interpolator can take them.
        known = jax.device_put(k)
    power = native(spectrum(known))
    xp = np if is_concrete(power) else jnp
    power = xp.broadcast_to(power, k.shape) * (k / np.pi if dim == 2 and isinstance(spectrum, Spectrum) else 1)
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
    xp, vanishes = library_of(variance), (variance >= 0) & (variance < jnp.finfo(jnp.result_type(float)).tiny)
    return as_float(xp.where(vanishes, 0, xp.sqrt(xp.where(vanishes, 1, variance))))
