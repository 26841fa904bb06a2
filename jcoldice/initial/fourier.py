"""The Fourier modes of fields on the nodes of a periodic lattice. On several devices, each holds a share of them."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jcoldice.lattice.transfer import at_nodes
from jcoldice.loops.blocks import picked
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.parallel.slabs import Slab, own_columns, own_planes, to_columns, to_planes

Modes = Complex[Array, "length columns"]


def wave_numbers(n: int) -> Int[np.ndarray, " n"]:
    """The number of waves per box of each mode, in the order of the FFT."""
    return ((np.arange(n) + n // 2) % n - n // 2).astype(np.int32)


class Fourier:
    """Transforms of real fields of n values a side.

    A field of another size keeps the modes that are below both Nyquist frequencies.
    """

    def __init__(self, n: int, dim: int, devices: DeviceGroup) -> None:
        self.n, self.dim, self.devices = n, dim, devices
        self.rest = *(n,) * (dim - 2), n // 2 + 1

    def waves(self) -> Sequence[Int[Array, "#length #columns"]]:
        """The waves per box of this device's modes on each axis, shaped to broadcast."""
        numbers = jnp.asarray(wave_numbers(self.n))
        return [numbers[:, None], *(numbers[index][None] for index in own_columns(self.rest, self.devices))]

    def modes(self, field: Slab) -> Modes:
        """The Fourier coefficients of a square or cubic field."""
        size = field.shape[1]
        planes = self._resampled(
            jnp.fft.rfftn(field, axes=range(1, self.dim), norm="forward"), size, self.n, range(1, self.dim)
        )
        lines = jnp.fft.fft(to_columns(planes, size, self.devices), axis=0, norm="forward")
        return self._resampled(lines, size, self.n, range(1))

    def field(self, modes: Modes, size: int, whole: bool = False) -> Slab:
        """The real field of these modes, on `size` points a side. Planes of padding are zero.

        `whole` keeps the Nyquist modes too, and needs the size to be n.
        """
        lines = modes if whole else self._resampled(modes, self.n, size, range(1))
        planes = to_planes(jnp.fft.ifft(lines, axis=0, norm="forward"), self.rest, self.devices)
        planes = planes if whole else self._resampled(planes, self.n, size, range(1, self.dim))
        return jnp.fft.irfftn(planes, (size,) * (self.dim - 1), range(1, self.dim), norm="forward")

    def at_nodes(self, modes: Modes, sheet: Sheet) -> Float[Array, " nodes"]:
        """The field of these modes at the nodes of a sheet, which must lie on the n sites a side."""
        field = self.field(modes, self.n)
        return (
            field.ravel()
            if sheet.partition is None and self.n == 2 * sheet.lattice.shape[0]
            else at_nodes(field, sheet)
        )

    def own(self, field: Float[Array, "*shape"]) -> Slab:
        """This device's planes of a field that every device holds whole."""
        return field.at[own_planes(len(field), self.devices)].get(mode="clip")

    def _resampled(self, modes: Array, old: int, new: int, axes: range) -> Array:
        """Keep the waves that both sizes hold, on these axes. Of several, the last has no negative waves."""
        waves = [wave_numbers(new) if axis < self.dim - 1 else np.arange(new // 2 + 1) for axis in axes]
        rows = np.ix_(*map(np.arange, modes.shape[: axes.start]), *waves)
        held = reduce(jnp.logical_and, (jnp.asarray(2 * abs(wave) < min(old, new)) for wave in rows[axes.start :]))
        if old != new:
            sources = (np.where(2 * abs(wave) < old, wave % old, 0) for wave in rows[axes.start :])
            modes = picked(modes, *rows[: axes.start], *sources)
        return jnp.where(jnp.expand_dims(held, range(axes.stop, modes.ndim)), modes, 0)
