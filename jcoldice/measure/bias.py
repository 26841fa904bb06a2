"""The weights of a tracer with second-order Lagrangian bias, as in Modi, Chen and White (2020)."""

import math
from itertools import combinations_with_replacement

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.arguments import positive, public
from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.lattice.nodes import node_lattice, sites_of
from jcoldice.measure.centres import box_of
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device


@public
def lagrangian_bias(
    start: Sheet,
    a: Number,
    b1: Number = 0.0,
    b2: Number = 0.0,
    b_tidal: Number = 0.0,
    b_laplacian: Number = 0.0,
    *,
    smoothing: Number = 0.0,
    on_voxels: bool = False,
    b_phi: Number | None = None,
) -> Float[Array, "*nodes"]:
    """Return a tracer's weights on the lattice of nodes, for the `weights` of any map of the run from this sheet.

    They are 1 + b1 delta + b2 (delta^2 - mean) + b_tidal (s^2 - mean) + b_laplacian (the Laplacian of delta). Here
    delta is the linear density contrast, and s is its traceless tidal tensor. The Eulerian linear bias is 1 + b1.

    Lengths are in Mpc/h if the sheet knows its size, and otherwise in the units of q.

    Args:
        start: The run's initial sheet, in an expanding universe.
        a: The scale factor to which delta is grown, which is usually that of the map.
        b_phi: For a start with `f_nl`, the weights gain b_phi f_nl Phi, where Phi is the primordial potential. That
            makes the bias go as 1 / k^2. The default is that of haloes chosen by mass, 2 x 1.686 b1.
        smoothing: The standard deviation of a Gaussian that smooths delta first.
        on_voxels: Give instead the field's mean in each voxel of a map with as many voxels as nodes. The nodes lie
            on the corners of those voxels, so this is the field to correlate with such a map.
    """
    if start.universe is None or not start.lattice.periodic:
        raise InputError("bias needs a periodic sheet that knows its cosmology, such as gaussian_sheet gives")
    if is_concrete(start.universe.untouched) and not start.universe.fresh:
        raise InputError("bias is a function of the linear field; give the sheet that the run started from")
    numbers = {"b1": b1, "b2": b2, "b_tidal": b_tidal, "b_laplacian": b_laplacian, "smoothing": smoothing}
    numbers["b_phi"] = 2 * 1.686 * as_float(b1) if b_phi is None else b_phi
    for name, value in numbers.items():
        require_finite(name, value)
        if np.ndim(value):
            raise InputError(f"{name} must be one number; for several, use jax.vmap")
    weights = _weights(start, positive("a", a), *map(as_float, numbers.values()))
    return _on_voxels(weights, node_lattice(start.lattice)) if on_voxels else weights


@eqx.filter_jit
def _on_voxels(field: Float[Array, "*nodes"], nodes: Grid) -> Float[Array, "*nodes"]:
    modes = jnp.fft.fftn(field)
    for wave, low, spacing in zip(np.ix_(*map(np.fft.fftfreq, nodes.shape)), nodes.origin, nodes.spacing, strict=True):
        modes *= (np.sinc(wave) * np.exp(2j * np.pi * wave * (0.5 - low / spacing))).astype(modes.dtype)
    return jnp.fft.ifftn(modes).real


@eqx.filter_jit
@on_each_device
def _weights(
    sheet: Sheet,
    a: Scalar,
    b1: Scalar,
    b2: Scalar,
    b_tidal: Scalar,
    b_laplacian: Scalar,
    smoothing: Scalar,
    b_phi: Scalar,
) -> Array:
    assert sheet.universe is not None
    cosmology, nodes, dtype = sheet.universe.cosmology, node_lattice(sheet.lattice), sheet.u.dtype
    then, length = cosmology.growth(sheet.time), 1.0 if box_of(sheet) is None else box_of(sheet)
    # The first two orders grow at different rates, so equations (F.9) and (F.10) together give the first alone.
    first = then.second_rate * sheet.displacement - sheet.u / (sheet.time**2 * cosmology.hubble(sheet.time))
    first *= cosmology.growth(a).first / (then.first * (then.second_rate - then.first_rate))
    sums = jnp.zeros((math.prod(nodes.shape), sheet.dim + 1), dtype).at[sites_of(sheet.lattice, sheet.q)]
    counted = jnp.where(sheet.node_mask[:, None], jnp.pad(first.astype(dtype), [(0, 0), (0, 1)], constant_values=1), 0)
    total, copies = jnp.split(sheet.devices.sum(sums.add(counted)), [sheet.dim], 1)
    whole = (total / copies).reshape(*nodes.shape, -1)
    axes = list(zip(nodes.shape, nodes.spacing, strict=True))
    waves = [np.fft.fftfreq(*axis) for axis in axes[:-1]] + [np.fft.rfftfreq(*axes[-1])]
    k = [jnp.asarray(2 * np.pi * wave, dtype) for wave in np.ix_(*waves)]
    squared = jnp.asarray(sum(along**2 for along in k))
    modes = sum(-1j * along * jnp.fft.rfftn(whole[..., axis]) for axis, along in enumerate(k))
    modes *= jnp.exp(-squared * (smoothing / length) ** 2 / 2)
    physical, linear = jnp.sqrt(jnp.where(squared > 0, squared, 1)) / length, b1 - b_laplacian * squared / length**2
    if cosmology.m_nu is not None:
        early, more_rate = cosmology.gain_by_neutrinos(physical, sheet.time)
        modes *= cosmology.gain_by_neutrinos(physical, a)[0] / (
            early * (1 - more_rate / (then.second_rate - then.first_rate))
        )
    if sheet.universe.skew is not None:
        to_today = cosmology.growth(1.0, physical).first / cosmology.growth(a, physical).first
        linear += b_phi * to_today * jnp.interp(jnp.log(physical), *sheet.universe.skew) / physical**2

    def field(factor: Array | float) -> Array:
        return jnp.fft.irfftn(factor * modes, nodes.shape)

    tidal = sum(
        (1 + (i != j)) * field(k[i] * k[j] / jnp.where(squared > 0, squared, 1) - (i == j) / sheet.dim) ** 2
        for i, j in combinations_with_replacement(range(sheet.dim), 2)
    )
    quadratic = b2 * field(1.0) ** 2 + b_tidal * tidal
    return (1 + field(linear) + quadratic - quadratic.mean()).astype(dtype)
