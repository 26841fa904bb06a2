"""A map without the waves that are too short for its grid, so that its spectra have no aliases."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.maps import finer_map
from jcoldice.project.options import Projection


def band_limited_masses(
    sheet: Sheet, grid: Grid, projection: Projection, subdivisions: float
) -> Float[Array, "*shape"]:
    fine, power, masses_of = finer_map(sheet, grid, projection, subdivisions)

    def moved_by(shift: Scalar) -> Array:
        step = along_last_axis(fine.spacing, sheet.u)
        return masses_of(sheet.replace(displacement=sheet.displacement + shift * step))

    return interlaced(moved_by, grid, fine, power, sheet.u.dtype)


def interlaced(
    moved_by: Callable[[Scalar], Array], grid: Grid, fine: Grid, power: int, real: Any
) -> Float[Array, "*shape"]:
    """Take the waves of two finer maps, half a voxel apart. Their odd aliases cancel (Sefusatti et al. 2016).

    `moved_by` deposits the mass after moving it by so many fine voxels, with a window that is this `power` of sinc.
    """
    whole = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in grid.shape[:-1]]
    waves, dtype = np.ix_(*whole, np.arange(grid.shape[-1] // 2 + 1)), jnp.result_type(real, 1j)

    def on_axes(modes: Array, factor: Callable[[Any, Any], Any]) -> Array:
        """Multiply by a function of the waves to a voxel of the grid, and to a fine one."""
        for wave, n, m in zip(waves, grid.shape, fine.shape, strict=True):
            modes *= jnp.asarray(factor(wave / n, wave / m), dtype)
        return modes

    def add(total: Array, shift: Scalar) -> tuple[Array, None]:
        return total + on_axes(
            jnp.fft.rfftn(moved_by(shift))[waves], lambda _, f: jnp.exp(2j * np.pi * f * shift)
        ) / 2, None

    def to_voxels(own: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.sinc(own) / np.sinc(f) ** power * np.exp(1j * np.pi * (own - f))

    total = jnp.zeros(np.broadcast_shapes(*(wave.shape for wave in waves)), dtype)
    total = jax.lax.scan(jax.checkpoint(add), total, jnp.array([0, 0.5], real))[0]
    # A real field holds only the mean of two opposite waves at the Nyquist frequency, which has half their power.
    total *= np.where(2 * waves[-1] == grid.shape[-1], 2**0.5, 1).astype(dtype)
    return jnp.fft.irfftn(on_axes(total, to_voxels), grid.shape)
