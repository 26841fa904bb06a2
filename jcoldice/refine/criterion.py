"""When a simplex must split, and along which edge: the Poincaré invariant."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jcoldice.mesh_arrays.elements import EDGES, halves, node_between, shape_functions
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet, lagrangian_edges
from jcoldice.parallel.blocks import take

Nodes = Float[Array, "*simplices nodes dim"]
#: The (x, u) of each element's nodes now, and at the start if the invariant was not zero then.
Shapes = Sequence[tuple[Nodes, Nodes]]

#: Scores this close are equal: which is ahead would depend on rounding.
_TIE = 1e-6


def shapes_of(sheet: Sheet, elements: Int[Array, "simplices nodes"]) -> Shapes:
    edges = lagrangian_edges(sheet.lattice, take(sheet.q, elements))
    states = [(sheet.displacement, sheet.u), *([sheet.reference] if sheet.reference else [])]
    return [(edges + take(displacement, elements), take(u, elements)) for displacement, u in states]


def violation(shapes: Shapes) -> Float[Array, "*simplices"]:
    """The largest change of symplectic area in any triangle that one bisection would leave."""
    nodes, dim = shapes[0][0].shape[-2:]
    relative = [
        [[[z[..., i, axis] - z[..., 0, axis] for axis in range(dim)] for i in range(nodes)] for z in shape]
        for shape in shapes
    ]

    @cache
    def form(i: int, j: int) -> Array:
        now, *before = (sum(x[j][k] * u[i][k] - x[i][k] * u[j][k] for k in range(dim)) for x, u in relative)
        return now - sum(before)

    largest = jnp.zeros_like(relative[0][0][0][0])
    for i, j, k in _triangles(dim):
        area = jnp.abs(form(j, k) if i == 0 else form(j, k) - form(i, k) + form(i, j))
        largest = lax.select(area > largest, area, largest)
    return largest / 2


@cache
def _triangles(dim: int) -> list[tuple[int, ...]]:
    triangles = set()
    for a, b in EDGES[dim]:
        for dropped in (a, b):
            child = [v for v in range(dim + 1) if v != dropped] + [int(node_between(dim)[a, b])]
            triangles.update(combinations(child, 3))
    return sorted(triangles)


def choose_edge(
    sheet: Sheet, elements: Int[Array, "simplices nodes"], threshold: Float[Array, ""], rule: str
) -> Int[Array, " simplices"]:
    """The edge whose two halves violate least; or the longest in Lagrangian space, if none is enough."""
    a, b = np.transpose(EDGES[sheet.dim])
    q = take(sheet.q, elements)
    edges = lagrangian_edges(sheet.lattice, q)
    length = ((edges[:, a] - edges[:, b]) ** 2).sum(2)
    if rule == "invariant":
        split = shape_functions(halves(sheet.dim), 2).astype(q.dtype)
        children = [tuple(jnp.einsum("ecmn,snd->secmd", split, z) for z in shape) for shape in shapes_of(sheet, elements)]
        score = violation(children).max(2)  # type: ignore[arg-type]
        best = score.min(1, keepdims=True)
        length = jnp.where((best > threshold) | (score <= best * (1 + _TIE)), length, 0)
    longest = length >= length.max(1, keepdims=True) * (1 - _TIE)
    return best_edge(longest, lot(sheet.lattice, q[:, sheet.dim + 1 :]), elements[:, sheet.dim + 1 :])


def best_edge(*keys: Array) -> Int[Array, " simplices"]:
    """The column with the highest first key; each later key settles the ties left by those before."""
    tied = jnp.ones(keys[0].shape, bool)
    for key in keys:
        tied &= key == jnp.where(tied, key, jnp.zeros_like(key)).max(1, keepdims=True)
    return jnp.argmax(tied, 1).astype(jnp.int32)


def lot(lattice: Grid, q: Float[Array, "*points dim"]) -> UInt32[Array, "*points"]:
    """A hash of the Lagrangian position, to settle ties whatever the order of storage.

    It is the same for mirror images in the lattice's middle planes, which keeps symmetric meshes so.
    """
    box = along_last_axis(lattice.box, q)
    folded = jnp.abs((q - along_last_axis(lattice.origin, q)) / box - 0.5)
    bits = lax.bitcast_convert_type((folded + 2.0**-20).astype(jnp.float32), jnp.uint32)
    mixed = jnp.zeros(q.shape[:-1], jnp.uint32)
    for axis in range(lattice.dim):
        mixed = (mixed ^ bits[..., axis] ^ bits[..., axis] >> 13) * np.uint32(0x9E3779B1)
        mixed ^= mixed >> 15
    return mixed
