"""Integrals over the sheet, with linear (order 1, equation 24) or quadratic elements (order 2, equation 29)."""

import math
from collections.abc import Callable, Sequence
from functools import cache, singledispatch
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jcoldice.aliases import Points, Scalar, Vectors
from jcoldice.loops.blocks import columns
from jcoldice.loops.blockwise import IntoSum, blockwise
from jcoldice.mesh_arrays.elements import quadrature, shape_functions, shape_slopes
from jcoldice.mesh_arrays.sheet import Sheet, eulerian_edges, from_first, lagrangian_edges, on_each_device


@singledispatch
@eqx.filter_jit
@on_each_device
def total_mass(sheet: Sheet) -> Scalar:
    return _total(sheet, lambda weights, _: weights.mean(1), None, order=1)


@eqx.filter_jit
@on_each_device
def released(sheet: Sheet) -> tuple[Int[Array, " devices"], Scalar]:
    """The number of particles on each device, and the share of the mass that is still in the sheet."""
    assert sheet.particle_count is not None
    in_sheet = sheet.devices.sum(jnp.where(sheet.level >= 0, sheet.mass, 0).sum())
    return sheet.devices.gather(sheet.particle_count), in_sheet / sheet.devices.sum(sheet.mass.sum())


@singledispatch
@eqx.filter_jit
def integrate(sheet: Sheet, values: Float[Array, " nodes"], order: int = 2) -> Scalar:
    """The integral over mass of a quantity given at the nodes."""

    def per_simplex(weights: Array, values: Sequence[Array]) -> Array:
        return _weighted(weights, moments_of(sheet.dim, order, weights.shape[1]).sum(2), values)

    return _total(sheet, per_simplex, values, order)


@singledispatch
@eqx.filter_jit
def integrate_vectors(sheet: Sheet, values: Vectors) -> Float[Array, " dim"]:
    """The integral over mass of a vector given at the nodes."""

    def per_simplex(weights: Array, values: Points) -> Array:
        moments = moments_of(sheet.dim, 2, weights.shape[1]).sum(2)
        return jnp.stack([_weighted(weights, moments, along) for along in zip(*values, strict=True)], 1)

    return _total(sheet, per_simplex, values, 2)


@eqx.filter_jit
@on_each_device
def momentum(sheet: Sheet) -> Float[Array, " dim"]:
    return integrate_vectors(sheet, sheet.u)


@eqx.filter_jit
@on_each_device
def centre_of_mass(sheet: Sheet) -> Float[Array, " dim"]:
    """The centre of mass of a free sheet."""
    return integrate_vectors(sheet, sheet.x) / total_mass(sheet)


@eqx.filter_jit
@on_each_device
def angular_momentum(sheet: Sheet) -> Float[Array, "*axes"]:
    """The integral of the cross product of x and u over a free sheet. In 2D it is one number."""

    def per_simplex(weights: Array, nodes: tuple[Points, Points]) -> Array:
        moments = moments_of(sheet.dim, 2, weights.shape[1]).astype(weights.dtype)
        both = jnp.einsum("sw,wij,ias,jbs->sab", weights, moments, *map(jnp.array, nodes), precision="highest")
        return both - both.swapaxes(1, 2)

    turning = _total(sheet, per_simplex, (sheet.x, sheet.u), 2, size=256)
    return turning[0, 1] if sheet.dim == 2 else turning[(1, 2, 0), (2, 0, 1)]


def mean_square_edge(sheet: Sheet) -> Scalar:
    """The mean square length in real space of the edges from each simplex's first vertex, or NaN without simplices."""

    def per_simplex(_: Array, nodes: tuple[Points, Points]) -> Array:
        return jnp.asarray(sum(x**2 for x in jax.tree.leaves(eulerian_edges(sheet.lattice, *nodes)))) / sheet.dim

    simplices = sheet.simplex_count - (0 if sheet.particle_count is None else sheet.particle_count)
    total = _total(sheet, per_simplex, (sheet.q, sheet.displacement), order=1)
    return total / sheet.devices.sum(simplices.astype(total.dtype))


@singledispatch
@eqx.filter_jit
@on_each_device
def kinetic_energy(sheet: Sheet, order: int = 2) -> Scalar:
    """The kinetic energy of equation (F.18), integrated exactly over the elements."""

    def per_simplex(weights: Array, u: Points) -> Array:
        rows, others = np.triu_indices(len(u))
        moments = moments_of(sheet.dim, order, weights.shape[1])[:, rows, others] * np.where(rows == others, 0.5, 1)
        pairs = zip(rows.tolist(), others.tolist(), strict=True)
        return _weighted(weights, moments, [sum(a * b for a, b in zip(u[i], u[j], strict=True)) for i, j in pairs])

    return _total(sheet, per_simplex, sheet.u, order)


@eqx.filter_jit
@on_each_device
def phase_space_surface(sheet: Sheet, order: int = 2) -> Scalar:
    """The area of the sheet in phase space, or in 3D its volume (section 4.2)."""
    points, weights = quadrature(sheet.dim)
    if order == 1:
        points, weights = points[:1], np.ones(1)

    def per_simplex(_: Array, nodes: tuple[Points, Points, Points]) -> Array:
        q, displacement, u = nodes
        z = jnp.concatenate([jnp.array(eulerian_edges(sheet.lattice, q, displacement)), jnp.array(from_first(u))], 1)
        tangents = jnp.einsum("pen,nks->spek", shape_slopes(points, order).astype(z.dtype), z, precision="highest")
        gram = jnp.linalg.det(jnp.einsum("spek,spfk->spef", tangents, tangents, precision="highest"))
        volume = jnp.where(gram > 0, jnp.sqrt(jnp.where(gram > 0, gram, 1)), 0 * gram)
        return (volume * weights.astype(z.dtype)[None]).sum(1) / math.factorial(sheet.dim)

    return _total(sheet, per_simplex, (sheet.q, sheet.displacement, sheet.u), order, size=64)


@singledispatch
def mean_square_strain(sheet: Sheet, field: Vectors) -> Scalar:
    """The mean over mass of the squared slope in q of a field, along the edges from each simplex's first vertex."""

    def per_simplex(weights: Array, nodes: tuple[Points, Points]) -> Array:
        run, rise = (
            sum(x**2 for x in jax.tree.leaves(z))
            for z in (lagrangian_edges(sheet.lattice, nodes[0]), from_first(nodes[1]))
        )
        return weights.mean(1) * rise / jnp.where(run > 0, run, 1)

    return _total(sheet, per_simplex, (sheet.q, field), order=1) / total_mass(sheet)


@cache
def moments_of(dim: int, order: int, weights: int) -> Float[np.ndarray, "weights nodes nodes"]:
    """The mean over an element of the product of a weight's hat function and two shape functions."""
    points, rule = quadrature(dim)
    hats, shapes = points if weights > 1 else np.ones((len(points), 1)), shape_functions(points, order)
    return np.einsum("p,pw,pi,pj->wij", rule, hats, shapes, shapes)


def _weighted(weights: Array, moments: Float[np.ndarray, "weights values"], values: Sequence[Any]) -> Array:
    """The sum of weights[w] * moments[w, v] * values[v] over w and v, for each simplex."""
    total = jnp.zeros_like(weights[:, 0])
    for weight, factors in zip(columns(weights), moments.tolist(), strict=True):
        total += weight * sum(f * value for f, value in zip(factors, values, strict=True) if abs(f) > 1e-12)
    return total


def _total(
    sheet: Sheet, per_simplex: Callable[[Array, PyTree], Array], at_nodes: PyTree, order: int, size: int = 1024
) -> Float[Array, "..."]:
    """The sum over all simplices of `per_simplex(weights, values)`, where the values are `at_nodes` at its nodes."""
    nodes = sheet.dim + 1 if order == 1 else None
    total = blockwise(
        lambda rows, values, _: per_simplex(rows[1], values),
        IntoSum(),
        sheet.simplex_count,
        rows=(sheet.simplices, sheet.weights),
        tables=at_nodes,
        address=lambda rows: columns(rows[0])[:nodes],
        size=size,
    )
    return sheet.devices.sum(total)


def density_unit(sheet: Sheet) -> Array | float:
    """Return the unit of a measured density: the mean if the sheet is periodic, as in equation (F.7), and else 1."""
    return total_mass(sheet) / math.prod(sheet.lattice.box) if sheet.lattice.periodic else 1.0
