"""The bispectrum of a field in a periodic box, from products of its shells in real space (Scoccimarro 2015)."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.arguments import public
from jcoldice.errors import InputError, is_concrete
from jcoldice.mesh_arrays.grid import Grid

_USUAL_SHELLS, _MOST_SHELLS = 8, 64


@public
def bispectrum(
    field: Float[ArrayLike, "*shape"] | tuple,
    edges: Sequence[float] | Float[ArrayLike, " edges"] | None = None,
    *,
    box: float | Sequence[float] = 1.0,
    deconvolve: bool = True,
) -> tuple[Float[Array, "triples 3"], Float[Array, " triples"], Float[Array, " triples"]]:
    """Return the three mean k, the bispectrum and the number of triangles, for each triple of shells that has any.

    The three k of a row are the means over its own triangles, in rising order. The bispectrum is in the square of the
    box's volume. `box` and `deconvolve` are as in `power_spectrum`.

    Args:
        field: A field on a grid, or a tuple of three for their cross-bispectrum. There is then a row for each order of
            the shells, and its three k belong to the three fields in turn.
        edges: The rising edges in k of up to 64 shells. They end at 2/3 of the Nyquist frequency at most, past which
            triangles would alias. The default is up to 8 shells of one width, which end there or a little before.
    """
    is_cross = isinstance(field, tuple)
    fields = [jnp.asarray(each) for each in (field if isinstance(field, tuple) else [field])]
    if is_cross and (len(fields) != 3 or len({each.shape for each in fields}) > 1):
        raise InputError("a cross-bispectrum takes three fields of one shape, which may repeat, as in (a, a, b)")
    field = fields[0]
    if field.ndim not in (2, 3) or min(field.shape) < 6:
        raise InputError("bispectrum takes a 2D or 3D array of 6 voxels a side or more, such as density returns")
    grid = Grid(field.shape, box)
    fundamental, highest = 2 * np.pi / max(grid.box), 2 * np.pi / (3 * max(grid.spacing))
    if edges is None:
        waves = int(highest / fundamental - 0.5)
        width = max(1, waves // _USUAL_SHELLS)
        edges = fundamental * (0.5 + width * np.arange(min(waves, _USUAL_SHELLS) + 1))
    if not is_concrete(edges) or np.ndim(edges) != 1 or not 1 < np.size(edges) <= _MOST_SHELLS + 1:
        raise InputError(f"edges must list from 2 to {_MOST_SHELLS + 1} plain numbers")
    bounds = tuple(np.asarray(edges, float).tolist())
    if not (bounds[0] >= 0 and (np.diff(bounds) > 0).all() and bounds[-1] <= highest * (1 + 1e-9)):
        raise InputError(
            f"the edges must rise from zero or more to at most k = {highest:.4g}, 2/3 of the Nyquist frequency; "
            "check the unit of `box`, or use a finer map"
        )
    triples, k, counts = _triangles(grid, bounds, is_cross)
    sums = _sums(fields, grid, bounds, bool(deconvolve))[*triples.T]
    means = sums * jnp.asarray(math.prod(grid.box) ** 2 / counts, sums.dtype)
    return jnp.asarray(k, sums.dtype), means, jnp.asarray(counts, sums.dtype)


def _waves(grid: Grid, highest: float) -> tuple[list[int], tuple[Int[np.ndarray, "..."], ...]]:
    """Return the shape of the coarsest grid on which no triangle aliases, and the waves per box of its modes."""
    sides = zip(grid.shape, grid.box, strict=True)
    shape = [min(n, 2 * math.ceil(1.5 * highest * side / (2 * np.pi)) + 2) for n, side in sides]
    return shape, np.ix_(*[(np.arange(n) + n // 2) % n - n // 2 for n in shape[:-1]], np.arange(shape[-1] // 2 + 1))


def _shells(grid: Grid, edges: tuple[float, ...]) -> tuple[Float[np.ndarray, "*modes"], Int[np.ndarray, "*modes"]]:
    """Return the k of each mode of that grid, and the number of its shell."""
    parts = zip(_waves(grid, edges[-1])[1], grid.box, strict=True)
    k = 2 * np.pi * np.sqrt(sum((wave / side) ** 2 for wave, side in parts))
    # A mode on an edge belongs to the shell above it, whichever way its length was rounded.
    return k, np.where(k > 0, np.digitize(k * (1 + 2e-9), edges) - 1, -1).astype(np.int8)


@lru_cache(8)
def _triangles(
    grid: Grid, edges: tuple[float, ...], in_any_order: bool
) -> tuple[Int[np.ndarray, "triples 3"], Float[np.ndarray, "triples 3"], Float[np.ndarray, " triples"]]:
    """Return the triples of shells that have triangles, the mean sides of those, and the number of triangles."""
    (k, shell), shape, count = _shells(grid, edges), _waves(grid, edges[-1])[0], len(edges) - 1

    def in_real_space(modes: np.ndarray) -> np.ndarray:
        return np.fft.irfftn(modes, shape, range(grid.dim), "forward").ravel()

    ones = np.stack([in_real_space(shell == each) for each in range(count)])
    if not ones[:, 0].all():
        raise InputError("one of these shells holds no mode; widen them, and check the unit of `box`")
    lengths = np.stack([in_real_space(k * (shell == each)) for each in range(count)])
    counts, sides = (np.stack([(one * ones) @ ones.T for one in each]) / ones.shape[1] for each in (ones, lengths))
    triples = np.array(list(product(range(count), repeat=3)))
    triples = triples if in_any_order else triples[(np.diff(triples) >= 0).all(1)]
    triples = triples[counts[*triples.T] > 0.5]
    counts = np.rint(counts[*triples.T])
    means = np.stack([sides[*np.roll(triples, -side, 1).T] / counts for side in range(3)], 1)
    return triples, means if in_any_order else np.sort(means, 1), counts


@eqx.filter_jit
def _sums(
    fields: list[Float[Array, "*shape"]], grid: Grid, edges: tuple[float, ...], deconvolve: bool
) -> Float[Array, "shells shells shells"]:
    """Sum the product of three Fourier coefficients over the closed triangles of each triple of shells."""
    (shape, waves), shell = _waves(grid, edges[-1]), jnp.asarray(_shells(grid, edges)[1])

    def in_shells(field: Array) -> Array:
        modes = jnp.fft.rfftn(field - field.mean(), norm="forward")[waves]
        for wave, n in zip(waves, grid.shape, strict=True) if deconvolve else ():
            modes /= np.sinc(wave / n).astype(modes.real.dtype)

        def in_real_space(each: Array) -> Array:
            return jnp.fft.irfftn(jnp.where(shell == each, modes, 0), shape, norm="forward").ravel()

        return jax.lax.map(in_real_space, jnp.arange(len(edges) - 1))

    first, second, third = list(map(in_shells, fields)) * (3 // len(fields))
    products = jax.checkpoint(lambda one: jnp.matmul(one[None] * second, third.T, precision="highest"))
    return jax.lax.map(products, first) / first.shape[1]
