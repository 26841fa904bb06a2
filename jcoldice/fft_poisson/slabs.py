"""Poisson's equation on a grid whose planes are dealt out over a group of devices (section 4.4)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from jcoldice.fft_poisson.potential import Kind, all_modes, periodic_green, sharpening, transform_shape, voxel_potential
from jcoldice.mesh_arrays.grid import MARGIN, Grid
from jcoldice.mesh_arrays.window import Window, slab_margin, slab_shape
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.parallel.slabs import Slab, fetch_box, own_columns, own_planes, to_columns, to_planes


def green_columns(
    grid: Grid, dtype: DTypeLike, devices: DeviceGroup, kind: Kind
) -> Float[Array, "length columns"] | None:
    """This device's share of `green_function`."""
    sizes, modes = transform_shape(grid), own_modes(grid, devices)
    if grid.periodic:
        return None if kind == "plain" else sharpening(grid, modes, dtype, kind)
    index = [own_planes(sizes[0], devices), *(jnp.arange(n, dtype=jnp.int32) for n in sizes[1:])]
    apart = [jnp.abs(jnp.minimum(i, n - i)) for i, n in zip(index, sizes, strict=True)]
    green = _forward(voxel_potential(grid, apart, dtype), sizes[0], sizes, devices).real
    return green if kind == "plain" else green * sharpening(grid, modes, dtype, kind)


def own_modes(grid: Grid, devices: DeviceGroup) -> list[Any]:
    """The indices in the FFT, on each axis, of the modes that this device holds."""
    if devices.size == 1:
        return list(all_modes(grid))
    first, *middle, last = transform_shape(grid)
    return [
        np.arange(first, dtype=np.int32)[:, None],
        *(i[None] for i in own_columns((*middle, last // 2 + 1), devices)),
    ]


def potential_in_window(
    source: Slab, grid: Grid, green: Float[Array, "length columns"] | None, window: Window, devices: DeviceGroup
) -> Float[Array, "*box"]:
    """The potential of `solve_poisson`, on this device's window and a margin around it."""
    sizes, shape = transform_shape(grid), slab_shape(grid)
    modes = *sizes[1:-1], sizes[-1] // 2 + 1
    if green is None:
        green = periodic_green(grid, own_modes(grid, devices), source.dtype)
    columns = jnp.fft.ifft(_forward(source, shape[0], sizes, devices) * green, axis=0)[: shape[0]]
    potential = jnp.fft.irfftn(to_planes(columns, modes, devices), sizes[1:], range(1, grid.dim))
    box = [n + 2 * MARGIN for n in window.shape]
    return fetch_box(
        potential[:, *map(slice, shape[1:])], box, window.origin + slab_margin(grid) - MARGIN, shape, devices
    )


def _forward(slab: Slab, length: int, sizes: tuple[int, ...], devices: DeviceGroup) -> Complex[Array, "length columns"]:
    planes = jnp.fft.rfftn(slab, sizes[1:], range(1, len(sizes)))
    return jnp.fft.fft(to_columns(planes, length, devices), sizes[0], axis=0)
