"""Power spectra and cross-spectra of fields in a periodic box."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.arguments import public
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.errors import InputError, require_axis
from jcoldice.lattice.nodes import node_lattice
from jcoldice.measure.density import density
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet

#: The mean k, the power and the number of modes of each shell.
Shells = tuple[Float[Array, " shells"], Float[Array, " shells"], Int[Array, " shells"]]


@public
def power_spectrum(
    field: Float[ArrayLike, "*shape"] | Sheet | State,
    other: Float[ArrayLike, "*shape"] | None = None,
    *,
    box: float | Sequence[float] = 1.0,
    deconvolve: bool = True,
    multipole: int = 0,
    axis: int = 0,
) -> Shells:
    """Return the mean k, the power and the number of modes in shells, up to the Nyquist frequency.

    Each shell is one fundamental mode wide. Compare the result with `binned_spectrum`, not with theory at the mean k.

    Args:
        field: A periodic sheet or its state, for the matter's spectrum up to the nodes' Nyquist frequency. Or else any
            field on a grid, whose mean does not enter. A map from `density` is free of aliases if it is `band_limited`.
        other: A second field, for the cross-spectrum.
        box: The side of the box, or each side. The wave number is in its inverse unit, and the power in its volume.
        deconvolve: Whether to undo the mean over each voxel.
        multipole: 2 for the quadrupole and 4 for the hexadecapole. The result is 2 l + 1 times the mean over a shell's
            modes of the power times Legendre's polynomial.
        axis: The line of sight for those multipoles, as it was given to `redshift_space`.
    """
    if isinstance(field, Sheet | State):
        field = density(field, node_lattice(sheet_of(field).lattice).shape, band_limited=True)
    field = jnp.asarray(field)
    if field.ndim not in (2, 3) or min(field.shape) < 2 or (other is not None and np.shape(other) != field.shape):
        raise InputError("power_spectrum takes one or two arrays of the same 2D or 3D shape, such as density returns")
    grid, axis = Grid(field.shape, box), require_axis(axis, field.ndim)
    choices = grid, bool(deconvolve), require_multipole(multipole, field.ndim), axis
    return _spectrum(field, None if other is None else jnp.asarray(other), *choices)


def require_multipole(multipole: Any, dim: int) -> int:
    if multipole not in ((0, 2, 4) if dim == 3 else (0,)):
        raise InputError(f"multipole must be 0, 2 or 4 in 3D, and 0 in 2D, not {multipole!r}")
    return int(multipole)


def theory_in_shells(
    theory: Callable[[Float[Array, " modes"], Float[Array, " modes"]], Any],
    grid: Grid,
    multipole: int = 0,
    axis: int = 0,
) -> Shells:
    """Average a function of k and |mu| over the modes of each of the shells that `power_spectrum` has on this grid."""
    with jax.ensure_compile_time_eval():  # The modes stay concrete, so that a NumPy interpolator can take them.
        k, mu = _modes_for_theory(grid, axis)
    return _binned_theory(jnp.broadcast_to(jnp.asarray(theory(k, mu), k.dtype), k.shape), grid, multipole, axis)


@eqx.filter_jit
def _spectrum(
    field: Float[Array, "*shape"],
    other: Float[Array, "*shape"] | None,
    grid: Grid,
    deconvolve: bool,
    multipole: int,
    axis: int,
) -> Shells:
    modes = jnp.fft.rfftn(field)
    power = (modes * (modes if other is None else jnp.fft.rfftn(other)).conj()).real
    power *= math.prod(grid.box) / float(field.size) ** 2
    if deconvolve:
        power /= (
            math.prod(jnp.sinc(wave / n) for wave, n in zip(_waves(grid, power.dtype), grid.shape, strict=True)) ** 2
        )
    return _binned(power, grid, multipole, axis)


@eqx.filter_jit
def _modes_for_theory(grid: Grid, axis: int) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
    """Return k and |mu| of each mode. Those in no shell get the least k, so that a theory need not cover them."""
    k, mu = _length_and_cosine(grid, axis, jnp.result_type(float))
    k = jnp.where((k > 0) & (jnp.round(k) <= _shell_count(grid)), k, 1)
    return k.ravel() * (2 * np.pi / max(grid.box)), mu.ravel()


@eqx.filter_jit
def _binned_theory(power: Float[Array, " modes"], grid: Grid, multipole: int, axis: int) -> Shells:
    return _binned(power.reshape(*grid.shape[:-1], -1), grid, multipole, axis)


def _binned(power: Float[Array, "*modes"], grid: Grid, multipole: int, axis: int) -> Shells:
    """Average the power of the modes that `rfftn` gives, times 2 l + 1 and Legendre's polynomial, over each shell."""
    k, mu = _length_and_cosine(grid, axis, power.dtype)
    if multipole:
        squared = mu**2
        power *= 2.5 * (3 * squared - 1) if multipole == 2 else 1.125 * ((35 * squared - 30) * squared + 3)
    # The half that rfftn leaves out mirrors all but the first plane and an even last one.
    single = 2 * _waves(grid, power.dtype)[-1] % grid.shape[-1] == 0
    copies = jnp.broadcast_to(jnp.where(single, 1, 2), k.shape).astype(jnp.int32)
    shell = jnp.round(k).astype(jnp.int32)

    def total(values: Array) -> Array:
        """Sum each plane first, since one running sum over millions of modes would stall in float32."""
        plane = jax.lax.broadcasted_iota(jnp.int32, shell.shape, 0)
        sums = jnp.zeros((len(shell), _shell_count(grid) + 1), values.dtype).at[plane, shell].add(values, mode="drop")
        return sums.sum(0, dtype=values.dtype)[1:]

    count = total(copies)
    return total(copies * k) / count * (2 * np.pi / max(grid.box)), total(copies * power) / count, count


def _shell_count(grid: Grid) -> int:
    return int(max(grid.box) / max(grid.spacing) / 2 + 1e-9)


def _waves(grid: Grid, dtype: Any) -> list[Float[Array, "..."]]:
    """Return the number of waves per box along each axis, without its sign, for the modes that `rfftn` gives."""
    index = jnp.ix_(*(jnp.arange(n, dtype=dtype) for n in (*grid.shape[:-1], grid.shape[-1] // 2 + 1)))
    return [jnp.minimum(i, n - i) for i, n in zip(index, grid.shape, strict=True)]


def _length_and_cosine(grid: Grid, axis: int, dtype: Any) -> tuple[Float[Array, "*modes"], Float[Array, "*modes"]]:
    """Return each mode's k in units of the fundamental, and the absolute cosine of its angle to the axis."""
    parts = [wave * (max(grid.box) / side) for wave, side in zip(_waves(grid, dtype), grid.box, strict=True)]
    k = jnp.sqrt(sum(part**2 for part in parts))
    return k, parts[axis] / jnp.where(k > 0, k, 1)
