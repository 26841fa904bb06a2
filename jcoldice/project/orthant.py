"""The mass of a simplex in the orthant below a grid node, and its rate of change.

Everything happens in barycentric space, so nothing is divided by the simplex's volume, and flat
or inverted simplices need no care. A vertex is a tuple of lanes: its height above each plane that
is still to be cut, then the linear functions to integrate. A height of zero counts as above.
Each kernel is one branch-free formula with one output, which XLA turns into one vector loop.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Lanes = Float[Array, " tasks"]
Vertex = tuple[Lanes, ...]
Simplex = Sequence[Vertex]

_SORTING_NETWORK = {
    2: ((0, 1),),
    3: ((0, 2), (0, 1), (1, 2)),
    4: ((0, 2), (1, 3), (0, 1), (2, 3), (1, 2)),
}


def mean_below(simplex: Simplex) -> Lanes:
    """The mean over the simplex of a weight that is cut to zero above any plane.

    Each vertex is (heights..., weight).
    """
    return _integrate(simplex, 2, _mean_below_last_plane)


def section_mean(simplex: Simplex) -> Lanes:
    """The rate at which the mean of f * g below all planes grows as the first plane rises.

    Each vertex is (heights..., f, g).
    """
    return _total([rate * _integrate(facet, 2, _mean_of_product) for rate, facet in _Cut(simplex).section()])


def _total(terms: Sequence[Lanes]) -> Lanes:
    return sum(terms[1:], terms[0])


def _choose(condition: Bool[Array, " tasks"], yes: Vertex, no: Vertex) -> Vertex:
    return tuple(lax.select(condition, a, b) for a, b in zip(yes, no, strict=True))


class _Cut:
    """A simplex, with its vertices in order of height, and where the first plane meets its edges."""

    def __init__(self, simplex: Simplex) -> None:
        ordered = list(simplex)
        for i, j in _SORTING_NETWORK[len(ordered)]:
            first, second = ordered[i], ordered[j]
            swap = second[0] < first[0]
            ordered[i], ordered[j] = _choose(swap, second, first), _choose(swap, first, second)
        heights = [vertex[0] for vertex in ordered]
        self.vertices = [vertex[1:] for vertex in ordered]
        self.below = [height < 0 for height in heights]
        # `select`, not `maximum`, whose NaN handling is slow. And XLA ends a fusion at a division
        # that has several users, so each has just one.
        zero = jnp.zeros_like(heights[0])
        rise = [lax.select(b, zero, h) for b, h in zip(self.below, heights, strict=True)]
        edges = list(combinations(range(len(ordered)), 2))
        self.drop = {(i, j): heights[i] - rise[j] for i, j in edges}
        #: The share of each edge that lies below the plane, and the point where that share ends.
        self.share = {(i, j): lax.select(self.below[i], heights[i] / self.drop[i, j], zero) for i, j in edges}
        self.point = {
            (i, j): tuple(a + t * (b - a) for a, b in zip(self.vertices[i], self.vertices[j], strict=True))
            for (i, j), t in self.share.items()
        }

    def pieces(self) -> list[tuple[Lanes, Simplex]]:
        """Simplices that tile the part below the plane, each with its share of the volume."""
        v, t, p = self.vertices, self.share, self.point
        if len(v) == 2:
            return [(t[0, 1], (v[0], p[0, 1]))]
        if len(v) == 3:
            return [(t[0, 1] * t[0, 2], (v[0], p[0, 1], p[0, 2])), ((1 - t[0, 2]) * t[1, 2], (p[0, 2], v[1], p[1, 2]))]
        # With two or three vertices below, the part is a prism; only its last third differs.
        wedge = (1 - t[0, 2]) * t[1, 2] * t[1, 3]
        stump = (1 - t[0, 3]) * (1 - t[1, 3]) * t[2, 3]
        last = _choose(self.below[2], p[0, 3], v[1]), _choose(self.below[2], p[2, 3], p[1, 2])
        return [
            (t[0, 1] * t[0, 2] * t[0, 3], (v[0], p[0, 1], p[0, 2], p[0, 3])),
            ((1 - t[0, 3]) * t[0, 2] * t[1, 3], (p[0, 3], p[0, 2], v[1], p[1, 3])),
            (wedge + stump, (p[1, 3], p[0, 2], *last)),
        ]

    def section(self) -> list[tuple[Lanes, Simplex]]:
        """Facets that tile the cross-section, each with the volume share it sweeps per unit height."""
        t, p, below = self.share, self.point, self.below
        crossed = below[0] & ~below[-1]

        def per_height(wanted: Bool[Array, " tasks"], share: Lanes, edge: tuple[int, int]) -> Lanes:
            return jnp.where(wanted, (1 - len(below)) * share / self.drop[edge], 0)

        if len(below) == 3:
            share = lax.select(below[1], 1 - t[1, 2], t[0, 1])
            return [(per_height(crossed, share, (0, 2)), (p[0, 2], _choose(below[1], p[1, 2], p[0, 1])))]
        share = lax.select(below[1], 1 - t[1, 3], t[0, 1]) * lax.select(below[2], 1 - t[2, 3], t[0, 2])
        triangle = p[0, 3], _choose(below[1], p[1, 3], p[0, 1]), _choose(below[2], p[2, 3], p[0, 2])
        return [
            (per_height(crossed, share, (0, 3)), triangle),
            (per_height(below[1] & ~below[2], (1 - t[0, 2]) * t[1, 2], (1, 3)), (p[1, 3], p[1, 2], p[0, 2])),
        ]


def _integrate(simplex: Simplex, kept: int, leaf: Callable[[Simplex], Lanes]) -> Lanes:
    """Cut by one plane after another, until the vertices have `kept` entries left for `leaf`."""
    if len(simplex[0]) == kept:
        return leaf(simplex)
    return _total([share * _integrate(piece, kept, leaf) for share, piece in _Cut(simplex).pieces()])


def _mean_below_last_plane(simplex: Simplex) -> Lanes:
    """De Boor's recurrence: the cut of the edge from lowest to highest leaves two smaller problems."""
    cut, n = _Cut(simplex), len(simplex)
    volume = [cut.share[i, i + 1] for i in range(n - 1)]
    moment = [volume[i] * (cut.vertices[i][0] + cut.point[i, i + 1][0]) for i in range(n - 1)]
    for width in range(2, n):
        for i in range(n - width):
            t, (weight,) = cut.share[i, i + width], cut.point[i, i + width]
            volume[i] = volume[i + 1] + t * (volume[i] - volume[i + 1])
            moment[i] = moment[i + 1] + t * (moment[i] - moment[i + 1]) + weight * volume[i]
    return moment[0] * (1 / n)


def _mean_of_product(simplex: Simplex) -> Lanes:
    f, g, n = [v[0] for v in simplex], [v[1] for v in simplex], len(simplex)
    return (_total([a * b for a, b in simplex]) + _total(f) * _total(g)) * (1 / (n * (n + 1)))
