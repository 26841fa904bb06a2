"""The quadratic triangle and tetrahedron of section 4.2, as tables in NumPy and formulas for NumPy or JAX.

An element lists its vertices, then one tracer for each edge in the order of `EDGES`, as VTK does.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import permutations, product
from math import factorial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jcoldice.loops.blocks import columns

EDGES = {2: ((0, 1), (1, 2), (0, 2)), 3: ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))}


@cache
def node_between(dim: int) -> Int[np.ndarray, "vertices vertices"]:
    """The node midway between each two vertices. It is their edge's tracer, or on the diagonal the vertex itself."""
    table = np.diag(np.arange(dim + 1, dtype=np.int32))
    for edge, (a, b) in enumerate(EDGES[dim]):
        table[a, b] = table[b, a] = dim + 1 + edge
    return table


def nodes_of(vertices: Float[np.ndarray, "*batch vertices space"]) -> Float[np.ndarray, "*batch nodes space"]:
    """The vertices of straight simplices, followed by the midpoints of their edges."""
    a, b = np.transpose(EDGES[vertices.shape[-2] - 1])
    return np.concatenate([vertices, (vertices[..., a, :] + vertices[..., b, :]) / 2], axis=-2)


def shape_functions(points: Any, order: int) -> Any:
    """The weight of each node at barycentric points, which is the shape function N_i of equation (27).

    At first order only the vertices have a weight, as in equation (24).
    """
    if order == 1:
        return points
    a, b = np.transpose(EDGES[points.shape[-1] - 1])
    parts = points * (2 * points - 1), 4 * points[..., a] * points[..., b]
    return points.__array_namespace__().concat(parts, axis=-1)


def mean_bulge(values: Sequence[Any]) -> Any:
    """The mean of a quadratic over its element, less the mean of its vertices, from its value at each node."""
    width = {6: 3, 10: 4}[len(values)]
    return (sum(values[width:]) - (width - 1) / 2 * sum(values[:width])) * (4 / (width * (width + 1)))


def determinant(rows: Sequence[Sequence[Any]]) -> Any:
    """The determinant of two or three rows, each of which is a list of arrays."""
    a, b, *rest = rows
    if not rest:
        return a[0] * b[1] - a[1] * b[0]
    return sum(c * (a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) for i, c in enumerate(rest[0]))


def barycentric(vertices: Any, points: Any) -> Any:
    """The barycentric coordinates of points [..., dim] in simplices [..., vertices, dim], by Cramer's rule."""
    dim = points.shape[-1]
    rows = [[vertices[..., v, axis] - points[..., axis] for axis in range(dim)] for v in range(dim + 1)]
    volumes = [(-1) ** v * determinant(rows[:v] + rows[v + 1 :]) for v in range(dim + 1)]
    return points.__array_namespace__().stack([volume / sum(volumes) for volume in volumes], axis=-1)


def shape_slopes(points: Float[np.ndarray, "points vertices"], order: int) -> Float[np.ndarray, "points dim nodes"]:
    """The derivatives of the shape functions along the edges from vertex 0. Central differences give them exactly."""
    corners = np.eye(points.shape[-1])
    edges = corners[1:] - corners[0]
    return (shape_functions(points[:, None] + edges, order) - shape_functions(points[:, None] - edges, order)) / 2


@cache
def quadrature(dim: int) -> tuple[Float[np.ndarray, "points vertices"], Float[np.ndarray, " points"]]:
    """Barycentric points, and weights of sum 1, that average polynomials up to degree 5 exactly."""
    roots, root_weights = np.polynomial.legendre.leggauss(4)
    points, weights = [], []
    for chosen in product(range(4), repeat=dim):
        point, rest, weight = [], 1.0, float(factorial(dim))
        for i in chosen:
            weight *= rest * root_weights[i] / 2
            point.append(rest * (1 + roots[i]) / 2)
            rest -= point[-1]
        points.append([rest, *point])
        weights.append(weight)
    return np.array(points), np.array(weights)


@cache
def subdivision(dim: int, parts: int) -> Float[np.ndarray, "children vertices vertices"]:
    """The barycentric vertices of parts^dim equal simplices that tile the element."""
    children = []
    for corner, order in product(product(range(parts), repeat=dim), permutations(range(dim))):
        path = corner + np.tri(dim + 1, dim, -1)[:, order]
        vertices = -np.diff(path, prepend=parts, append=0) / parts
        if vertices.min() >= 0:
            children.append(vertices)
    return np.array(children)


@cache
def halves(dim: int) -> Float[np.ndarray, "edges 2 nodes vertices"]:
    """The barycentric coordinates of the nodes of the two children of each bisection.

    Child 0 keeps the edge's first end, and has the midpoint in place of the second. Child 1 keeps the second end.
    """
    children = np.tile(np.eye(dim + 1), (len(EDGES[dim]), 2, 1, 1))
    for edge, (a, b) in enumerate(EDGES[dim]):
        children[edge, 0, b, [a, b]] = children[edge, 1, a, [a, b]] = 0.5
    return nodes_of(children)


def signed_volume(x: Any) -> Any:
    """Return the signed volumes of simplices of the shape [..., vertices, dim], in NumPy or JAX."""
    dim = x.shape[-1]
    return determinant([columns(x[..., v, :] - x[..., 0, :]) for v in range(1, dim + 1)]) / math.factorial(dim)
