"""The fields P of Lagrangian perturbation theory, each of which one growing mode multiplies in equation (F.9)."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcoldice.aliases import Vectors
from jcoldice.initial.fourier import Fourier, Modes
from jcoldice.mesh_arrays.elements import determinant
from jcoldice.mesh_arrays.sheet import Sheet

Tensor = list[list[Array]]


def displacements(contrast: Modes, fourier: Fourier, sheet: Sheet, order: int) -> list[Vectors]:
    """The fields P1 and P2 of equation (F.11), and three more for the third order, as far as `order` asks.

    The first has the divergence -`contrast`. Products are formed where they do not alias: on a grid 3/2 as fine for
    pairs, and twice as fine for triples.
    """
    (k, inverse), axes = _waves(fourier, contrast), range(sheet.dim)

    def from_divergences(*divergences: Modes, laplacian: Sequence[Modes] = ()) -> list[Vectors]:
        """Return the fields without curl that have these divergences, and then any with this Laplacian."""
        modes = jnp.stack([*(1j * component * each for each in divergences for component in k), *laplacian])
        fields = jax.lax.map(lambda modes: fourier.at_nodes(-inverse * modes, sheet), modes)
        return list(fields.reshape(-1, sheet.dim, fields.shape[1]).swapaxes(1, 2))

    if order == 1:
        return from_divergences(-contrast)
    first = _gradient(-contrast, fourier, fourier.n * (order + 1) // 2)
    minors = _minors(first, first)
    if order == 2:
        return from_divergences(-contrast, fourier.modes(minors))
    # The second order keeps the waves that the nodes cannot hold, since they couple back to those that they can.
    fine = Fourier(2 * fourier.n, sheet.dim, fourier.devices)
    second = _gradient(fine.modes(minors), fine, fine.n)
    twist = {
        (i, j): fourier.modes(jnp.asarray(sum(a[i] * b[j] - a[j] * b[i] for a, b in zip(first, second, strict=True))))
        for i, j in combinations(axes, 2)
    }
    twist |= {(j, i): -modes for (i, j), modes in twist.items()}
    cubic = determinant(first) if sheet.dim == 3 else jnp.zeros_like(minors)
    curl = [jnp.asarray(sum(1j * k[i] * twist[i, j] for i in axes if i != j)) for j in axes]
    return from_divergences(-contrast, *map(fourier.modes, (minors, cubic, _minors(first, second))), laplacian=curl)


def _waves(fourier: Fourier, like: Modes) -> tuple[list[Array], Array]:
    """The components of the wave vector k, and 1 / k^2."""
    k = [2 * np.pi * wave.astype(like.real.dtype) for wave in fourier.waves()]
    squared = jnp.asarray(sum(component**2 for component in k))
    return k, jnp.where(squared > 0, 1 / squared, 0)


def _gradient(divergence: Modes, fourier: Fourier, size: int) -> Tensor:
    """The gradient of the vector field that has this divergence and no curl, on `size` points a side."""
    (k, inverse), axes = _waves(fourier, divergence), range(fourier.dim)
    pairs = list(combinations_with_replacement(axes, 2))
    both = jnp.stack(jnp.broadcast_arrays(*k))
    fields = jax.lax.map(
        lambda at: fourier.field(both[at[0]] * both[at[1]] * inverse * divergence, size), np.array(pairs)
    )
    upper = dict(zip(pairs, fields, strict=True))
    return [[upper[min(i, j), max(i, j)] for j in axes] for i in axes]


def _minors(a: Tensor, b: Tensor) -> Array:
    """The sum of the principal 2 x 2 minors, as a bilinear form of two symmetric tensors.

    Taken of the gradient of P1 with itself, it is the divergence of P2 in equation (F.11).
    """
    pairs = combinations(range(len(a)), 2)
    return jnp.asarray(sum((a[i][i] * b[j][j] + a[j][j] * b[i][i]) / 2 - a[i][j] * b[i][j] for i, j in pairs))
