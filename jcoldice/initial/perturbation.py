"""The fields P of Lagrangian perturbation theory, each of which one growing mode multiplies in equation (F.9)."""

from itertools import combinations
from typing import Any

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

    def from_laplacian(components: list[Any]) -> Vectors:
        return jnp.stack([fourier.at_nodes(-inverse * modes, sheet) for modes in components], 1)

    def from_divergence(divergence: Modes) -> Vectors:
        return from_laplacian([1j * component * divergence for component in k])

    fields = [from_divergence(-contrast)]
    if order == 1:
        return fields
    first = _gradient(-contrast, fourier, fourier.n * (order + 1) // 2)
    minors = _minors(first, first)
    fields.append(from_divergence(fourier.modes(minors)))
    if order == 2:
        return fields
    # The second order keeps the waves that the nodes cannot hold, since they couple back to those that they can.
    fine = Fourier(2 * fourier.n, sheet.dim, fourier.devices)
    second = _gradient(fine.modes(minors), fine, fine.n)
    twist = {
        (i, j): fourier.modes(jnp.asarray(sum(a[i] * b[j] - a[j] * b[i] for a, b in zip(first, second, strict=True))))
        for i, j in combinations(axes, 2)
    }
    twist |= {(j, i): -modes for (i, j), modes in twist.items()}
    return [
        *fields,
        from_divergence(fourier.modes(determinant(first))) if sheet.dim == 3 else jnp.zeros_like(fields[0]),
        from_divergence(fourier.modes(_minors(first, second))),
        from_laplacian([sum(1j * k[i] * twist[i, j] for i in axes if i != j) for j in axes]),
    ]


def _waves(fourier: Fourier, like: Modes) -> tuple[list[Array], Array]:
    """The components of the wave vector k, and 1 / k^2."""
    k = [2 * np.pi * wave.astype(like.real.dtype) for wave in fourier.waves()]
    squared = jnp.asarray(sum(component**2 for component in k))
    return k, jnp.where(squared > 0, 1 / squared, 0)


def _gradient(divergence: Modes, fourier: Fourier, size: int) -> Tensor:
    """The gradient of the vector field that has this divergence and no curl, on `size` points a side."""
    (k, inverse), axes = _waves(fourier, divergence), range(fourier.dim)
    upper = {(i, j): fourier.field(k[i] * k[j] * inverse * divergence, size) for j in axes for i in range(j + 1)}
    return [[upper[min(i, j), max(i, j)] for j in axes] for i in axes]


def _minors(a: Tensor, b: Tensor) -> Array:
    """The sum of the principal 2 x 2 minors, as a bilinear form of two symmetric tensors.

    Taken of the gradient of P1 with itself, it is the divergence of P2 in equation (F.11).
    """
    pairs = combinations(range(len(a)), 2)
    return jnp.asarray(sum((a[i][i] * b[j][j] + a[j][j] * b[i][i]) / 2 - a[i][j] * b[i][j] for i, j in pairs))
