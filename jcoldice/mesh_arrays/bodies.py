"""The bodies of a run without expansion: the sheets that were combined into one mesh, or else the whole sheet."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Number, Scalar
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.integrals import centre_of_mass, integrate, integrate_vectors
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device

#: Bodies are told apart up to this number.
_MOST = 256
#: A body's core is weighted by a Gaussian in q, whose standard deviation is this share of the lattice's sides.
_CORE = 0.2


class Bodies(NamedTuple):
    """The lowest and the highest corner of the box around each body, its mean velocity and its mass."""

    low: Any
    high: Any
    velocity: Any
    mass: Any

    def present(self) -> "Bodies":
        """Return the rows that hold a body, in NumPy."""
        return Bodies(*(np.asarray(column, float)[np.asarray(self.mass) > 0] for column in self))


@eqx.filter_jit
@on_each_device
def bodies_of(sheet: Sheet) -> Bodies:
    """Measure the bodies. Rows that hold none have no mass."""
    labels = jnp.where(sheet.node_mask, _labels(sheet), _MOST)
    low, high = (sheet.devices.max(jax.ops.segment_max(end, labels, _MOST)) for end in (-sheet.x, sheet.x))
    mass = _sums(sheet, jnp.ones_like(sheet.weights[:, :1]))
    velocity = _sums(sheet, sheet.u[sheet.simplices[:, : sheet.dim + 1]].mean(1)) / jnp.where(mass > 0, mass, 1)
    return Bodies(jnp.where(mass > 0, -low, 0), jnp.where(mass > 0, high, 0), velocity, mass[:, 0])


def lost_pull(sheet: Sheet, grid: Grid, tide: Number) -> Scalar:
    """Return the pull that a body lacks from its mass beyond a free grid, over the pull that it still feels.

    That mass is taken as a ball of its own rms size s. It would pull as M / s^(d - 1), beside the body's mass on the
    grid and an outer `tide`, which is given in units of G. The result is that of the body which loses most.
    """
    x = sheet.x[sheet.simplices[:, : sheet.dim + 1]].mean(1)
    x -= along_last_axis(np.add(grid.origin, np.divide(grid.box, 2)), x)
    half = along_last_axis(np.divide(grid.box, 2), x)
    beyond = (abs(x) > half).any(1, keepdims=True).astype(x.dtype)
    sums = _sums(sheet, jnp.concatenate([1 - beyond, beyond, beyond * (x**2).sum(1, keepdims=True), beyond * x], 1))
    inside, outside, moments = sums[:, 0], sums[:, 1], sums[:, 2:] / jnp.where(sums[:, 1:2] > 0, sums[:, 1:2], 1)
    size = jnp.sqrt(jnp.maximum(moments[:, 0] - (moments[:, 1:] ** 2).sum(1), min(grid.spacing) ** 2))
    felt = inside * jnp.maximum(size / half.min(), 1) ** (sheet.dim - 1) + tide * size**sheet.dim
    return jnp.where(outside > 0, outside / jnp.maximum(felt, 1e-3 * outside), 0).max()


@eqx.filter_jit
@on_each_device
def centre_of_core(sheet: Sheet) -> Float[Array, " dim"]:
    """Return where the mass from the middle of the lattice is. A satellite keeps that mass as it loses a stream."""
    from_middle = sheet.lattice.in_voxels(sheet.q) / along_last_axis(sheet.lattice.shape, sheet.q) - 0.5
    weight = jnp.exp(-(from_middle**2).sum(1) / (2 * _CORE**2))
    return integrate_vectors(sheet, weight[:, None] * sheet.x) / integrate(sheet, weight)


def _labels(sheet: Sheet) -> Array:
    return sheet.node_fields.get(SHEET, jnp.zeros(len(sheet.u), jnp.int32)) % _MOST


def _sums(sheet: Sheet, values: Float[Array, "simplices columns"]) -> Float[Array, "bodies columns"]:
    """Integrate values on the simplices over the mass of each body."""
    labels = jnp.where(sheet.simplex_mask, _labels(sheet)[sheet.simplices[:, 0]], _MOST)
    return sheet.devices.sum(jax.ops.segment_sum(sheet.mass[:, None] * values, labels, _MOST))


@on_each_device
def centred_on(sheet: Sheet, grid: Grid, follow: bool | str | None) -> Sheet:
    """If the grid is to `follow` the sheet, move the sheet so that its centre is at the middle of the grid."""
    if not follow:
        return sheet
    shift = (np.add(grid.origin, np.divide(grid.box, 2)).astype(sheet.u.dtype) - followed_centre(sheet, follow))[None]
    return sheet.replace(displacement=sheet.displacement + jnp.where(sheet.node_mask[:, None], shift, 0))


def followed_centre(sheet: Sheet, follow: bool | str) -> Float[Array, " dim"]:
    return centre_of_core(sheet) if follow == "core" else centre_of_mass(sheet)
