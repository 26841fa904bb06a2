"""The corners of the pieces that a grid cuts a simplex into, and Franklin's term for each (sections 3.1 and 3.2).

A corner is where a k-face of the simplex meets grid planes on k axes: k = 0 is a mesh vertex, 1 an
edge through a voxel's face, 2 a facet through a voxel's edge, and k = dim a voxel's corner inside.
These are the types B, C, D and A of section 3.2. A corner has one wall for each axis: that axis's
grid plane, or else a facet of the simplex.

Franklin's formula is applied where the simplex is the unit one, with vertex 0 at the origin. There
every term is of the size of the simplex's mass, and nothing is divided by its volume: a flat simplex
has walls that never meet, and so just lacks some corners. Ties are broken as if grid plane `axis`
lay lower by epsilon^(axis + 2), which is equation (16).
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import combinations, permutations
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jcoldice.aliases import Columns, Flag, Lanes, Points
from jcoldice.loops.blocks import fenced
from jcoldice.project.common.pairs import Pair, packed, unpacked
from jcoldice.project.common.wide import Wide, two_sum
from jcoldice.project.franklin import digits

#: This many eps bound the rounding in the determinants here, whose entries are at most 1. Compare equation (E.3).
FILTER = 256
#: A term's estimated error over the largest weight is FAST_ERROR eps / |determinant|, or WIDE_ERROR eps^2.
FAST_ERROR, WIDE_ERROR = 8, 256

Components = Sequence[Any]


@cache
def kinds(dim: int) -> Int[np.ndarray, "kinds dim"]:
    """List the kinds of corner by their walls: -1 for a grid plane, or else the vertex opposite the facet."""
    found = []
    for facets in range(dim, -1, -1):
        for axes in combinations(range(dim), facets):
            for vertices in combinations(range(dim + 1), facets):
                found.append([dict(zip(axes, vertices, strict=True)).get(axis, -1) for axis in range(dim)])
    return np.array(found, np.int32)


class Candidates(NamedTuple):
    """Places where there may be a corner of one kind.

    Attributes:
        scale: A power of two on each axis that brings the simplex's extent to at most 1.
        node: The grid plane on each axis or, where the wall is a facet, the highest voxel that the face reaches.
        planes: The number of grid planes that the face crosses.
    """

    kind: Int[Array, " dim"]
    points: Points
    scale: Columns
    node: Columns
    planes: Columns
    weights: Columns


class Corners(NamedTuple):
    """The contributions of corners to equation (10).

    Attributes:
        voxel: The voxel above the corner's grid planes.
        term: That voxel's term, as a leading part and a correction. It changes sign across each plane.
        error: The estimated rounding error of the term.
    """

    voxel: Columns
    term: Pair
    error: Lanes


class _Estimate:
    """The corner in plain floats. Its barycentric coordinates are `shares` over `determinant`."""

    def __init__(self, c: Candidates) -> None:
        self.c, first = c, c.points[0]
        self.edges = [[(p[r] - first[r]) * scale for p in c.points[1:]] for r, scale in enumerate(c.scale)]
        self.normals, heights = [], []
        for r, edges in enumerate(self.edges):
            plane, at = c.kind[r] < 0, [(c.kind[r] == v).astype(first[r].dtype) for v in range(len(c.points))]
            self.normals.append(
                [jnp.where(plane, edge, value - at[0]) for edge, value in zip(edges, at[1:], strict=True)]
            )
            heights.append(jnp.where(plane, (first[r] - c.node[r]) * c.scale[r], at[0]))
        a = self.normals
        self.lines = (
            [_cross(a[r - 2], a[r - 1]) for r in range(3)]
            if len(a) == 3
            else [[a[1][1], -a[1][0]], [-a[0][1], a[0][0]]]
        )
        self.determinant = _dot(a[0], self.lines[0])
        shares = [-_dot(heights, column) for column in zip(*self.lines, strict=True)]
        self.shares = [self.determinant - reduce(add, shares), *shares]
        self.margin = FILTER * float(jnp.finfo(first[0].dtype).eps)
        self.on_face = [reduce(jnp.logical_and, [c.kind[r] != v for r in range(len(a))]) for v in range(len(c.points))]

    def any_share(self, sign: int, beyond: float) -> Bool[Array, " lanes"]:
        pairs = zip(self.on_face, self.shares, strict=True)
        return reduce(jnp.logical_or, [wanted & (sign * share > beyond) for wanted, share in pairs])

    def position(self) -> list[Lanes]:
        # Each division has one user, so that XLA does not end the fusion there.
        pairs = zip(self.on_face[1:], self.shares[1:], strict=True)
        return [jnp.where(wanted, share / self.determinant, 0) for wanted, share in pairs]

    def voxel(self, r: int) -> Lanes:
        """Return the index of the corner's voxel on axis r, or NaN if rounding could have changed it."""
        c, along = self.c, _dot(self.edges[r], self.shares[1:])
        plane = _nearest_plane(c, r, along / self.determinant)
        height = (c.points[0][r] - plane) * c.scale[r] * self.determinant + along
        sure = (jnp.abs(height) > self.margin) & (jnp.abs(self.determinant) * c.scale[r] > 8 * self.margin)
        voxel = jnp.where(sure, jnp.where((height > 0) == (self.determinant > 0), plane, plane - 1), jnp.nan)
        return jnp.where((c.kind[r] < 0) | (c.planes[r] == 0), c.node[r], voxel)


def may_exist(c: Candidates) -> Bool[Array, " lanes"]:
    """Rule out the candidates that certainly lie outside their face (appendices E.1 and E.2)."""
    guess = _Estimate(c)
    return ~(guess.any_share(1, guess.margin) & guess.any_share(-1, guess.margin))


def fast_corners(c: Candidates) -> Corners:
    """Find the corners in plain floats. Where those cannot settle a predicate, a voxel or the error is NaN."""
    guess = _Estimate(c)
    dim, size, position = len(c.node), jnp.abs(guess.determinant), guess.position()
    slope = [weight - c.weights[0] for weight in c.weights[1:]]
    feet, runs = ([_along(position, vector) for vector in vectors] for vectors in (guess.normals, guess.lines))
    terms = [
        parity
        * _flag_term(position, guess.normals[wall], guess.lines[line], feet[wall], runs[line], c.weights[0], slope)
        for wall, line, parity in _flags(dim)
    ]
    term = jnp.where(guess.determinant > 0, 1, -1) * reduce(add, terms)
    # An edge certainly crosses the planes in its bounding box.
    inside = ~guess.any_share(1, -guess.margin) | ~guess.any_share(-1, -guess.margin) | ((c.kind < 0).sum() < 2)
    error = FAST_ERROR * float(jnp.finfo(size.dtype).eps) * _largest(c.weights) / size
    error = jnp.where(inside & (size > 16 * guess.margin), error, jnp.nan)
    return Corners([guess.voxel(r) for r in range(dim)], packed(term, jnp.zeros_like(term)), error)


def careful_corners(c: Candidates, needed: Flag) -> Corners:
    """Find the corners with exact predicates (section 3.3), and their terms in twice the precision (section 3.4).

    A corner that does not exist has a term of zero.
    """
    dim, plane = len(c.node), (c.kind < 0)[:, None]
    x, scale, node = jnp.array(c.points), jnp.array(c.scale), jnp.array(c.node)
    opposite = (c.kind[None] == np.arange(dim + 1, dtype=np.int32)[:, None])[..., None].astype(x.dtype)

    def exact(x: Array, start: Array, facet: Array | None = None) -> digits.Digits:
        parts = [part * scale.reshape((1,) * (x.ndim - 2) + scale.shape) for part in two_sum(x, -start)]
        if facet is not None:
            crossing = plane.reshape((1,) * (x.ndim - 2) + plane.shape)
            parts = [jnp.where(crossing, parts[0], facet), jnp.where(crossing, parts[1], 0)]
        return fenced(digits.from_wide, needed, Wide(*parts))

    def dot(a: digits.Digits, b: digits.Digits) -> digits.Digits:
        return fenced(digits.dot, needed, a, b)

    # Vectors are [component, wall]. Line r is where all walls but r meet.
    edges, normals = exact(x[1:], x[:1]), exact(x[1:], x[:1], opposite[1:] - opposite[:1])
    if dim == 2:
        lines = normals[::-1, ::-1] * np.array([[1, -1], [-1, 1]], x.dtype)[..., None, None]
    else:
        turned = [[jnp.roll(normals, (-i, -r), (0, 1)) for i in (1, 2)] for r in (1, 2)]
        lines = dot(jnp.stack([turned[0][0], -turned[0][1]]), jnp.stack(turned[1][::-1]))
    determinant = dot(normals[:, 0], lines[:, 0])
    shares = -dot(exact(x[0], node, opposite[0])[:, None], lines.swapaxes(0, 1))
    orientation = digits.sign(determinant)

    def perturbed(value: Array, by_wall: Array) -> Array:
        """Return the sign of a quantity under the perturbation of equation (16).

        The quantity is value + the sum over grid planes r of epsilon^(r + 2) by_wall[:, r], over the determinant.
        """
        return digits.sign(jnp.concatenate([digits.sign(value)[:, None], by_wall], 1)) * orientation[None]

    barycentric = jnp.concatenate([digits.carried(determinant - shares.sum(0))[None], shares])
    rates = jnp.concatenate([digits.carried(lines.sum(0))[None], -lines])
    inside = (perturbed(barycentric, digits.sign(rates) * plane[None]) > 0) | (opposite.sum(1) > 0)
    exists = inside.all(0) & (orientation != 0)
    ratio = fenced(digits.direction, needed, jnp.concatenate([determinant[None], shares]))
    position = Wide(ratio.high[1:], ratio.low[1:]) / Wide(ratio.high[:1], ratio.low[:1])

    along = (position.high[:, None] * (x[1:] - x[:1]) * scale[None]).sum(0)
    nearest = jnp.stack([_nearest_plane(c, r, jnp.where(exists, along[r], 0)) for r in range(dim)])
    height = dot(jnp.concatenate([exact(x[0], nearest)[None], edges]), barycentric.at[0].set(determinant)[:, None])
    by_wall = -digits.sign(dot(edges[:, :, None], lines[:, None])) * plane[None]
    above = perturbed(height, jnp.where(np.eye(dim, dtype=bool)[..., None], orientation[None, None], by_wall)) > 0
    voxel = jnp.where(plane | (jnp.array(c.planes) == 0), node, jnp.where(above, nearest, nearest - 1))

    wide_normals, wide_lines = (fenced(digits.direction, needed, vectors) for vectors in (normals, lines))
    term = _wide_term(position, wide_normals, wide_lines, c.weights, needed)
    error = WIDE_ERROR * float(jnp.finfo(x.dtype).eps) ** 2 * _largest(c.weights)
    return Corners(list(voxel), jnp.where(exists, orientation * term, 0), jnp.where(exists, error, 0))


def _wide_term(position: Wide, normals: Wide, lines: Wide, weights: Columns, needed: Flag) -> Array:
    """Sum equation (11) over a corner's flags. They lie along a first axis, so that the formula is compiled once."""
    wall, line, parity = np.transpose(_flags(len(weights) - 1))
    components = range(len(weights) - 1)

    def for_each_flag(x: Wide) -> Wide:
        return Wide(*(jnp.broadcast_to(part, (len(wall), *part.shape)) for part in x))

    def terms(p: Components, normal: Components, line: Components, weight: Wide, slope: Components) -> Array:
        return packed(*_flag_term(p, normal, line, _along(p, normal), _along(p, line), weight, slope))

    pairs = fenced(
        terms,
        needed,
        [for_each_flag(Wide(position.high[i], position.low[i])) for i in components],
        [Wide(normals.high[i, wall], normals.low[i, wall]) for i in components],
        [Wide(lines.high[i, line], lines.low[i, line]) for i in components],
        for_each_flag(Wide(weights[0], jnp.zeros_like(weights[0]))),
        [for_each_flag(two_sum(weight, -weights[0])) for weight in weights[1:]],
    )
    signed = [
        Wide(*unpacked(pair)) if even > 0 else -Wide(*unpacked(pair)) for pair, even in zip(pairs, parity, strict=True)
    ]
    return packed(*reduce(add, signed))


@cache
def _flags(dim: int) -> list[tuple[int, int, int]]:
    """List a corner's flags: each wall with each of its lines through the corner, and their handedness.

    A flag is one of the triplets (P, T, N) or quadruplets (P, T, N, B) of section 3.1.
    """
    orders = permutations(range(dim))
    return [(order[0], order[-1], round(np.linalg.det(np.eye(dim)[list(order)]))) for order in orders]


def _flag_term(
    p: Components, normal: Components, line: Components, foot: Any, run: Any, weight: Any, slope: Components
) -> Any:
    """Return equation (11), E0 (weight + E1 . slope), times dim!, for floats or for `Wide` numbers.

    E0 and E1 are those of equations (12) to (15), written so that they need no square root.
    """
    at_corner, at_foot = _dot(slope, p), foot * _dot(slope, normal)
    if len(p) == 2:
        volume, rise = normal[0] * line[1] - normal[1] * line[0], at_corner + at_foot
    else:
        volume, rise = _dot(p, _cross(normal, line)), at_corner + at_corner + at_foot - run * _dot(slope, line)
    return foot * run * volume * (weight + rise * _reciprocal(len(p) + 1, weight))


def _along(p: Components, vector: Components) -> Any:
    """Return the multiple of the vector that is nearest the point."""
    a, b = _dot(p, vector), _dot(vector, vector)
    return a / b if isinstance(a, Wide) else lax.select(b > 0, a / b, jnp.zeros_like(a))


def _reciprocal(denominator: int, like: Any) -> Any:
    if not isinstance(like, Wide):
        return 1 / denominator
    high = like.high.dtype.type(1 / denominator)
    low = float((1 - denominator * Fraction(float(high))) / denominator)
    return Wide(jnp.full_like(like.high, high), jnp.full_like(like.high, low))


def _nearest_plane(c: Candidates, r: int, scaled_offset: Lanes) -> Lanes:
    """Return the grid plane, of those that the face crosses, nearest to the point at this offset from vertex 0."""
    plane, lowest = jnp.floor(c.points[0][r] + scaled_offset / c.scale[r] + 0.5), c.node[r] - c.planes[r] + 1
    return jnp.where(plane > c.node[r], c.node[r], jnp.where(plane > lowest, plane, lowest))


def _largest(weights: Columns) -> Lanes:
    return reduce(lambda a, b: lax.select(a > b, a, b), map(jnp.abs, weights))


def _dot(a: Components, b: Components) -> Any:
    return reduce(add, [x * y for x, y in zip(a, b, strict=True)])


def _cross(a: Components, b: Components) -> list[Any]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]
