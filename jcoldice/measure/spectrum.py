"""Power spectra and cross-spectra of fields in a periodic box."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.errors import InputError
from jcoldice.mesh_arrays.grid import Grid


def power_spectrum(
    field: Float[ArrayLike, "*shape"],
    other: Float[ArrayLike, "*shape"] | None = None,
    *,
    box: float | Sequence[float] = 1.0,
    deconvolve: bool = True,
) -> tuple[Float[Array, " shells"], Float[Array, " shells"], Int[Array, " shells"]]:
    """The mean k, the power, and the number of modes, in shells one fundamental wide up to the Nyquist frequency.

    Args:
        field: Such as `density` gives for a periodic sheet. Its mean does not enter.
        other: A second field, for the cross-spectrum.
        box: The side, or each; k is in its inverse unit, and the power in its volume.
        deconvolve: Undo the mean over each voxel.
    """
    field = jnp.asarray(field)
    if field.ndim not in (2, 3) or min(field.shape) < 2 or (other is not None and np.shape(other) != field.shape):
        raise InputError("power_spectrum takes one or two arrays of the same 2D or 3D shape, such as density returns")
    return _spectrum(field, None if other is None else jnp.asarray(other), Grid(field.shape, box), bool(deconvolve))


@eqx.filter_jit
def _spectrum(field: Array, other: Array | None, grid: Grid, deconvolve: bool) -> tuple[Array, Array, Array]:
    modes = jnp.fft.rfftn(field)
    power = (modes * (modes if other is None else jnp.fft.rfftn(other)).conj()).real
    power *= math.prod(grid.box) / float(field.size) ** 2
    index = jnp.ix_(*(jnp.arange(n, dtype=power.dtype) for n in modes.shape))
    waves = [jnp.minimum(i, n - i) for i, n in zip(index, grid.shape, strict=True)]
    if deconvolve:
        power /= math.prod(jnp.sinc(wave / n) for wave, n in zip(waves, grid.shape, strict=True)) ** 2
    k = jnp.sqrt(sum((wave * (max(grid.box) / side)) ** 2 for wave, side in zip(waves, grid.box, strict=True)))
    # The half that rfftn leaves out mirrors all but the first plane and an even last one.
    copies = jnp.broadcast_to(jnp.where(2 * index[-1] % grid.shape[-1] == 0, 1, 2), k.shape).astype(jnp.int32)
    shell, shells = jnp.round(k).astype(jnp.int32), int(max(grid.box) / max(grid.spacing) / 2 + 1e-9)

    def total(values: Array) -> Array:
        return jnp.zeros(shells + 1, values.dtype).at[shell].add(values, mode="drop")[1:]

    count = total(copies)
    return total(copies * k) / count * (2 * np.pi / max(grid.box)), total(copies * power) / count, count
