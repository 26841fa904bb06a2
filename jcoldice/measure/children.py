"""What the measurements share: each curved element as a set of linear children."""

import math
from collections.abc import Callable
from functools import reduce, wraps
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.arguments import public
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.loops.blocks import columns, gather, take
from jcoldice.mesh_arrays.elements import determinant, mean_bulge, shape_functions, subdivision
from jcoldice.mesh_arrays.integrals import total_mass
from jcoldice.mesh_arrays.sheet import Sheet, unwrapped

LARGEST_SUBDIVISION = 32


class Child(NamedTuple):
    """The same one of the `parts`^dim children of every row."""

    sheet: Sheet
    corners: Float[Array, "vertices vertices"]
    parts: int

    def at_vertices(self, values: Float[Array, "nodes *field"]) -> Float[Array, "rows vertices *field"]:
        def interpolated(values: Array, order: int) -> Array:
            terms = zip(columns(shape_functions(self.corners, order)), columns(self.sheet.simplices), strict=False)
            return reduce(
                add, (s.reshape(1, -1, *[1] * (values.ndim - 1)) * take(values, n)[:, None] for s, n in terms)
            )

        plain = interpolated(values, min(self.parts, 2))
        return plain + interpolated(_bulges(self.sheet, values), 1) / self.parts**2 if self.sheet.centred else plain

    @property
    def x(self) -> Float[Array, "rows vertices dim"]:
        sheet = self.sheet
        q = unwrapped(sheet.lattice, take(sheet.q, sheet.simplices[:, : sheet.dim + 1]))
        return (self.corners[None, :, :, None] * q[:, None]).sum(2) + self.at_vertices(sheet.displacement)

    @property
    def weights(self) -> Float[Array, "rows vertices"]:
        return (self.corners[None] * self.sheet.weights[:, None]).sum(2) / self.parts**self.sheet.dim


def _bulges(sheet: Sheet, values: Float[Array, "nodes *field"]) -> Float[Array, "nodes *field"]:
    """What linear elements lack of the mean of quadratic ones, around each vertex. Children lack less."""
    mass, vertices = jnp.where(sheet.level < 0, 0, sheet.mass), sheet.simplices[:, : sheet.dim + 1]

    def around(terms: Array) -> Array:
        return sheet.over_copies(jnp.zeros(len(values), terms.dtype).at[vertices].add(terms[:, None]), "add")

    nodes, total = columns(sheet.simplices), around(mass)
    sums = [around(mass * mean_bulge(gather(column, nodes))) for column in columns(values.reshape(len(values), -1))]
    return (jnp.stack(sums, 1) / jnp.where(total > 0, total, 1)[:, None]).reshape(values.shape)


def sum_over_children(sheet: Sheet, parts: int, measure: Callable[[Child], Array]) -> Array:
    """On this device. A gradient keeps nothing for each child."""
    corners = jnp.asarray(subdivision(sheet.dim, parts), sheet.q.dtype)
    return sum_over(lambda own: measure(Child(sheet, own, parts)), corners)


def sum_over(function: Callable[[Array], Array], rows: Array) -> Array:
    if len(rows) == 1:
        return function(rows[0])
    function = jax.checkpoint(jax.jit(function), prevent_cse=False)
    nothing = jnp.zeros_like(jax.eval_shape(function, rows[0]))
    return jax.lax.scan(lambda total, row: (total + function(row), None), nothing, rows)[0]


def require_subdivisions(parts: Any) -> None:
    if isinstance(parts, bool) or not isinstance(parts, int) or not 1 <= parts <= LARGEST_SUBDIVISION:
        raise InputError(f"subdivisions must be a whole number from 1 to {LARGEST_SUBDIVISION}, not {parts!r}")


def signed_volume(x: Any) -> Any:
    """Of simplices [..., vertices, dim], in NumPy or JAX."""
    dim = x.shape[-1]
    return determinant([columns(x[..., v, :] - x[..., 0, :]) for v in range(1, dim + 1)]) / math.factorial(dim)


def density_unit(sheet: Sheet) -> Array | float:
    """The mean density if periodic."""
    return total_mass(sheet) / math.prod(sheet.lattice.box) if sheet.lattice.periodic else 1.0


def sheet_of(source: Any) -> Sheet:
    if not isinstance(source, Sheet | State):
        raise InputError(f"this takes a Sheet or a State, not {type(source).__name__}; of a snapshot, give its .state")
    return source.sheet if isinstance(source, State) else source


def of_sheet_or_state(measure: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of a sheet: it takes a state too, and gives NaN if that run stopped short."""

    measure = public(measure)

    @wraps(measure)
    def call(source: Sheet | State, *args: Any, **options: Any) -> Any:
        result = measure(sheet_of(source), *args, **options)
        if isinstance(source, Sheet):
            return result
        factor = jnp.where(source.status == 0, 1, jnp.nan)
        return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, result)

    return call
