"""The phase-space sheet as one pytree of fixed-capacity arrays."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jcoldice.errors import InputError, counts_per_axis, is_concrete
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.grid import Grid, along_last_axis

#: Nodes and the corners of simplices are numbered in int32.
LARGEST_CAPACITY = 2**28

#: The nodes of a block of simplices, as [node][axis]: the form in which XLA fuses gathers and formulas.
Points = Sequence[Sequence[Float[Array, "*block"]]]


class Replaceable(eqx.Module):
    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Sheet(Replaceable):
    """A conforming mesh of quadratic simplices in phase space, at one time.

    The first `node_count` nodes and `simplex_count` simplices are live. The rest is padding, which
    holds zeros and leaves room for refinement under `jit`.

    Attributes:
        q: The Lagrangian position of each node, vertices and tracers alike; in [0, box) if periodic.
        displacement: x - q, which is periodic and keeps its precision when small.
        u: The velocity; supercomoving in an expanding universe.
        simplices: Node indices: the vertices, then the tracers of edges 01, 12, 02 (03, 13, 23).
        weights: Each simplex's mass; or, if the mass varies, one value for each vertex, with the
            mass as their mean.
        level: How many bisections made each simplex.
        time: The scale factor, or t without expansion.
        lattice: The cells that the sheet was first made of.
        reference: The initial (displacement, u) of each node, if the Poincaré invariant began as
            something other than zero.
    """

    q: Float[Array, "nodes dim"]
    displacement: Float[Array, "nodes dim"]
    u: Float[Array, "nodes dim"]
    simplices: Int[Array, "simplices element"]
    weights: Float[Array, "simplices weights"]
    level: Int[Array, " simplices"]
    node_count: Int[Array, ""]
    simplex_count: Int[Array, ""]
    time: Float[Array, ""]
    lattice: Grid = eqx.field(static=True)
    reference: tuple[Float[Array, "nodes dim"], Float[Array, "nodes dim"]] | None = None

    @property
    def dim(self) -> int:
        return self.lattice.dim

    @property
    def capacity(self) -> int:
        """The most simplices that the arrays can hold."""
        return self.simplices.shape[-2]

    @property
    def x(self) -> Float[Array, "*batch nodes dim"]:
        """Positions, unwrapped."""
        return self.q + self.displacement

    @property
    def mass(self) -> Float[Array, "*batch simplices"]:
        return self.weights.mean(-1)

    @property
    def node_mask(self) -> Bool[Array, "*batch nodes"]:
        return _first(self.node_count, self.q.shape[-2])

    @property
    def simplex_mask(self) -> Bool[Array, "*batch simplices"]:
        return _first(self.simplex_count, self.capacity)

    def with_capacity(self, capacity: int) -> "Sheet":
        """The same sheet, in arrays with room for `capacity` simplices and their nodes."""
        (capacity,) = counts_per_axis("capacity", capacity, 1)
        if capacity > LARGEST_CAPACITY:
            raise InputError(f"a capacity of {capacity:,} passes the limit of {LARGEST_CAPACITY:,} simplices a device")
        known = is_concrete((self.node_count, self.simplex_count))
        live = (self.node_count, self.simplex_count) if known else (self.q.shape[0], self.capacity)
        if capacity < (least := capacity_for(self.lattice, *map(np.int64, live))):
            raise InputError(f"a capacity of {capacity:,} would cut the sheet short; give at least {int(least):,}")
        q, displacement, u, reference = _resized(
            (self.q, self.displacement, self.u, self.reference), node_capacity(self.lattice, capacity)
        )
        simplices, weights, level = _resized((self.simplices, self.weights, self.level), capacity)
        return self.replace(
            q=q, displacement=displacement, u=u, reference=reference, simplices=simplices, weights=weights, level=level
        )


def _first(count: Int[Array, "*batch"], size: int) -> Bool[Array, "*batch size"]:
    return jax.lax.broadcasted_iota(count.dtype, (*count.shape, size), count.ndim) < count[..., None]


@eqx.filter_jit
def _resized(arrays: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.pad(x[:rows], [(0, max(0, rows - len(x)))] + [(0, 0)] * (x.ndim - 1)), arrays)


def lattice_counts(lattice: Grid) -> tuple[int, int]:
    """The nodes and simplices of an unrefined sheet."""
    nodes = math.prod(2 * n + (not lattice.periodic) for n in lattice.shape)
    return nodes, math.factorial(lattice.dim) * math.prod(lattice.shape)


def _nodes_per_simplex(lattice: Grid) -> float:
    """What refinement adds, a little generously: an edge among k tetrahedra adds k + 2 nodes."""
    return {2: 2.0, 3: 1.5}[lattice.dim] + (0 if lattice.periodic else 0.25)


def node_capacity(lattice: Grid, capacity: int) -> int:
    nodes, simplices = lattice_counts(lattice)
    return nodes + math.ceil((capacity - simplices) * _nodes_per_simplex(lattice))


def capacity_for(lattice: Grid, nodes: Any, simplices: Any) -> Any:
    """The least capacity that holds so many nodes and simplices, for NumPy or JAX integers."""
    first_nodes, first_simplices = lattice_counts(lattice)
    quarters = round(4 * _nodes_per_simplex(lattice))
    whole, rest = divmod(nodes - first_nodes - 1, quarters)
    by_nodes = first_simplices + 4 * whole + 4 * rest // quarters + 1
    return simplices + (by_nodes > simplices) * (by_nodes - simplices)


def images(lattice: Grid, q: Points) -> Points:
    """By how many boxes each node of a simplex is too far from its first node; zero unless periodic."""
    return [
        [
            jnp.where(a - b > side / 2, 1, jnp.where(a - b < -side / 2, -1, jnp.zeros_like(a)))
            if lattice.periodic and i
            else jnp.zeros_like(a)
            for a, b, side in zip(node, q[0], lattice.box, strict=True)
        ]
        for i, node in enumerate(q)
    ]


def lagrangian_edges(lattice: Grid, q: Points) -> Points:
    """From the first node of each simplex to each of its nodes, across the periodic seam."""
    return [
        [a - b - image * side for a, b, image, side in zip(node, q[0], boxes, lattice.box, strict=True)]
        for node, boxes in zip(q, images(lattice, q), strict=True)
    ]


def from_first(points: Points) -> Points:
    return [[a - b for a, b in zip(point, points[0], strict=True)] for point in points]


def eulerian_edges(lattice: Grid, q: Points, displacement: Points) -> Points:
    """From the first node of each simplex to each of its nodes. `q` need only list the vertices."""
    edges = list(lagrangian_edges(lattice, q[: lattice.dim + 1]))
    edges += [[(a + b) / 2 for a, b in zip(edges[i], edges[j], strict=True)] for i, j in EDGES[lattice.dim]]
    return jax.tree.map(jnp.add, edges[: len(displacement)], from_first(displacement))


def wrapped(lattice: Grid, q: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    """Lagrangian positions moved into [0, box), if periodic."""
    if not lattice.periodic:
        return q
    box = along_last_axis(lattice.box, q)
    q = q - box * jnp.floor(q / box)
    return jnp.where((q < box) & (q > 0), q, 0)
