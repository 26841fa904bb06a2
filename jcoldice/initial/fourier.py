"""The Fourier modes of fields on the nodes of a periodic lattice. On several devices, each holds a share of them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jcoldice.lattice.transfer import at_nodes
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
        planes = self._resampled(jnp.fft.rfftn(field, axes=range(1, self.dim), norm="forward"), size, self.n, 1)
        lines = jnp.fft.fft(to_columns(planes, size, self.devices), axis=0, norm="forward")
        return _resampled(lines, size, self.n, 0, wave_numbers(self.n))

    def field(self, modes: Modes, size: int, whole: bool = False) -> Slab:
        """The real field of these modes, on `size` points a side. Planes of padding are zero.

        `whole` keeps the Nyquist modes too, and needs the size to be n.
        """
        lines = modes if whole else _resampled(modes, self.n, size, 0, wave_numbers(size))
        planes = to_planes(jnp.fft.ifft(lines, axis=0, norm="forward"), self.rest, self.devices)
        planes = planes if whole else self._resampled(planes, self.n, size, 1)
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

    def _resampled(self, planes: Array, old: int, new: int, first: int) -> Array:
        for axis in range(first, self.dim):
            waves = wave_numbers(new) if axis < self.dim - 1 else np.arange(new // 2 + 1, dtype=np.int32)
            planes = _resampled(planes, old, new, axis, waves)
        return planes


def _resampled(modes: Array, old: int, new: int, axis: int, waves: np.ndarray) -> Array:
    source = np.where(2 * abs(waves) < min(old, new), waves % old, modes.shape[axis])
    return jnp.take(modes, source, axis, mode="fill", fill_value=0)
