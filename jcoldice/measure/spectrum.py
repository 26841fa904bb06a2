"""Power spectra and cross-spectra of fields in a periodic box."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.arguments import public
from jcoldice.errors import InputError, require_axis
from jcoldice.mesh_arrays.grid import Grid


@public
def power_spectrum(
    field: Float[ArrayLike, "*shape"],
    other: Float[ArrayLike, "*shape"] | None = None,
    *,
    box: float | Sequence[float] = 1.0,
    deconvolve: bool = True,
    multipole: int = 0,
    axis: int = 0,
) -> tuple[Float[Array, " shells"], Float[Array, " shells"], Int[Array, " shells"]]:
    """Return the mean k, the power and the number of modes in shells, up to the Nyquist frequency.

    Each shell is one fundamental mode wide.

    Args:
        field: A field such as `density` gives for a periodic sheet. Its mean does not enter.
        other: A second field, for the cross-spectrum.
        box: The side of the box, or each side. The wave number is in its inverse unit, and the power in its volume.
        deconvolve: Whether to undo the mean over each voxel.
        multipole: 2 for the quadrupole and 4 for the hexadecapole. The result is 2 l + 1 times the mean over a shell's
            modes of the power times Legendre's polynomial.
        axis: The line of sight for those multipoles.
    """
    field = jnp.asarray(field)
    if field.ndim not in (2, 3) or min(field.shape) < 2 or (other is not None and np.shape(other) != field.shape):
        raise InputError("power_spectrum takes one or two arrays of the same 2D or 3D shape, such as density returns")
    if multipole not in ((0, 2, 4) if field.ndim == 3 else (0,)):
        raise InputError(f"multipole must be 0, 2 or 4 in 3D, and 0 in 2D, not {multipole!r}")
    choices = Grid(field.shape, box), bool(deconvolve), int(multipole), require_axis(axis, field.ndim)
    return _spectrum(field, None if other is None else jnp.asarray(other), *choices)


@eqx.filter_jit
def _spectrum(
    field: Array, other: Array | None, grid: Grid, deconvolve: bool, multipole: int, axis: int
) -> tuple[Array, Array, Array]:
    modes = jnp.fft.rfftn(field)
    power = (modes * (modes if other is None else jnp.fft.rfftn(other)).conj()).real
    power *= math.prod(grid.box) / float(field.size) ** 2
    index = jnp.ix_(*(jnp.arange(n, dtype=power.dtype) for n in modes.shape))
    waves = [jnp.minimum(i, n - i) for i, n in zip(index, grid.shape, strict=True)]
    if deconvolve:
        power /= math.prod(jnp.sinc(wave / n) for wave, n in zip(waves, grid.shape, strict=True)) ** 2
    k = jnp.sqrt(sum((wave * (max(grid.box) / side)) ** 2 for wave, side in zip(waves, grid.box, strict=True)))
    if multipole:
        squared = (waves[axis] * (max(grid.box) / grid.box[axis]) / jnp.where(k > 0, k, 1)) ** 2
        power *= 2.5 * (3 * squared - 1) if multipole == 2 else 1.125 * ((35 * squared - 30) * squared + 3)
    # The half that rfftn leaves out mirrors all but the first plane and an even last one.
    copies = jnp.broadcast_to(jnp.where(2 * index[-1] % grid.shape[-1] == 0, 1, 2), k.shape).astype(jnp.int32)
    shell, shells = jnp.round(k).astype(jnp.int32), int(max(grid.box) / max(grid.spacing) / 2 + 1e-9)

    def total(values: Array) -> Array:
        return jnp.zeros(shells + 1, values.dtype).at[shell].add(values, mode="drop")[1:]

    count = total(copies)
    return total(copies * k) / count * (2 * np.pi / max(grid.box)), total(copies * power) / count, count
