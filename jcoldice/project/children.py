"""Each curved element of a sheet (section 4.2) as a set of linear simplices, its children."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.loops.blocks import columns, gather, take
from jcoldice.mesh_arrays.elements import mean_bulge, shape_functions, subdivision
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet, unwrapped


class Child(NamedTuple):
    """One of the `parts`^dim children of every element. `corners` holds its vertices' barycentric coordinates."""

    sheet: Sheet
    corners: Float[Array, "vertices vertices"]
    parts: int

    @classmethod
    def whole(cls, sheet: Sheet) -> "Child":
        """Return the only child of an undivided element, which has the element's own vertices."""
        return cls(sheet, jnp.eye(sheet.dim + 1, dtype=sheet.u.dtype), 1)

    def at_vertices(self, values: Float[Array, "nodes *field"]) -> Float[Array, "rows vertices *field"]:
        """Interpolate values on the nodes to the child's vertices, by equation (29)."""

        def interpolated(values: Array, order: int) -> Array:
            terms = zip(columns(shape_functions(self.corners, order)), columns(self.sheet.simplices), strict=False)
            return reduce(
                add, (s.reshape(1, -1, *[1] * (values.ndim - 1)) * take(values, n)[:, None] for s, n in terms)
            )

        plain = interpolated(values, min(self.parts, 2))
        return plain + interpolated(_bulges(self.sheet, values), 1) / self.parts**2 if self.sheet.centred else plain

    @property
    def x(self) -> Float[Array, "rows vertices dim"]:
        """The positions of the child's vertices, by equation (30)."""
        sheet = self.sheet
        q = unwrapped(sheet.lattice, take(sheet.q, sheet.simplices[:, : sheet.dim + 1]))
        return (self.corners[None, :, :, None] * q[:, None]).sum(2) + self.at_vertices(sheet.displacement)

    @property
    def weights(self) -> Float[Array, "rows vertices"]:
        """The weights at the child's vertices, whose mean is its mass."""
        return self.weighted((self.corners[None] * self.sheet.weights[:, None]).sum(2) / self.parts**self.sheet.dim)

    def weighted(self, masses: Float[Array, "rows vertices"]) -> Float[Array, "rows vertices"]:
        """Multiply a linear density by any Lagrangian weights on the nodes, and keep it linear."""
        if WEIGHT not in self.sheet.node_fields:
            return masses
        factors = self.at_vertices(self.sheet.node_fields[WEIGHT])
        mean = factors.mean(1, keepdims=True)
        return masses * mean + masses.mean(1, keepdims=True) * (factors - mean)


def _bulges(sheet: Sheet, values: Float[Array, "nodes *field"]) -> Float[Array, "nodes *field"]:
    """Return by how much the mean over quadratic elements exceeds that over linear ones, around each vertex."""
    mass, vertices = jnp.where(sheet.level < 0, 0, sheet.mass), sheet.simplices[:, : sheet.dim + 1]

    def around(terms: Array) -> Array:
        return sheet.over_copies(jnp.zeros(len(values), terms.dtype).at[vertices].add(terms[:, None]), "add")

    nodes, total = columns(sheet.simplices), around(mass)
    sums = [around(mass * mean_bulge(gather(column, nodes))) for column in columns(values.reshape(len(values), -1))]
    return (jnp.stack(sums, 1) / jnp.where(total > 0, total, 1)[:, None]).reshape(values.shape)


def sum_over_children(sheet: Sheet, parts: int, measure: Callable[[Child], Array]) -> Array:
    """Sum a function over the children of this device's elements. A gradient stores nothing for each child."""
    corners = jnp.asarray(subdivision(sheet.dim, parts), sheet.u.dtype)
    return sum_over(lambda own: measure(Child(sheet, own, parts)), corners)


def sum_over(function: Callable[[Array], Array], rows: Array) -> Array:
    """Sum a function over the rows of an array, one at a time. A gradient evaluates each term again."""
    if len(rows) == 1:
        return function(rows[0])
    function = jax.checkpoint(jax.jit(function), prevent_cse=False)
    nothing = jnp.zeros_like(jax.eval_shape(function, rows[0]))
    return jax.lax.scan(lambda total, row: (total + function(row), None), nothing, rows)[0]
