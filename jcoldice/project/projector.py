"""The projection of a source of simplices onto voxels, by the method that the options choose."""

import dataclasses
from functools import partial
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.loops.forms import by_platform
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.window import Window
from jcoldice.project.common.source import Simplices, Source
from jcoldice.project.common.voxels import Rimmed, Voxels
from jcoldice.project.franklin.sums import franklin_sums
from jcoldice.project.options import Projection
from jcoldice.project.orthant.deposit import IntoGrid, compensated_sums, product_sums
from jcoldice.project.tree import donor_cell, grow_tree


class Projected(NamedTuple):
    mass: Float[Array, "*shape"]
    outside: Float[Array, "*weights"]
    error: Float[Array, "*shape"] | None  # Only Franklin's sums estimate their error.


def project(source: Source, grid: Grid, options: Projection, window: Window | None = None) -> Projected:
    """Return the exact mass of the simplices in each voxel: equation (8), or (9) for a linear density."""
    voxels, tree = Voxels(grid, np.dtype(source.dtype), window), None
    if options.adaptive:
        tree, source = grow_tree(source, voxels)
    total, error = _sums(source, voxels, options)
    mass, outside = voxels.without_rim(total)
    error = None if error is None else voxels.without_rim(error)[0]
    if tree is not None:
        spread = partial(donor_cell, tree=tree)
        mass, error = jax.tree.map(jax.vmap(spread, -1, -1) if source.weight_shape else spread, (mass, error))
    return Projected(mass, outside, error)


def _sums(source: Source, voxels: Voxels, options: Projection) -> tuple[Rimmed, Rimmed | None]:
    """Return the mass at each of the voxels' addresses, and any estimate of its error."""
    if source.factors is not None:
        return _products(source, voxels), None
    compensated = voxels.dtype == np.float32 if options.compensated is None else options.compensated
    if options.method == "orthant" and not compensated:
        return source.into(IntoGrid(voxels)), None
    return _carefully(source, voxels, options)


@eqx.filter_custom_jvp
def _carefully(source: Source, voxels: Voxels, options: Projection) -> tuple[Rimmed, Rimmed | None]:
    if options.method == "franklin":
        return by_platform(_franklin_sums, in_turn=True)(source, voxels, options.tolerance)
    return by_platform(compensated_sums, in_turn=True)(source, voxels), None


@_carefully.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    """Every projector computes the same function, so all share the derivative by fluxes."""
    source, voxels, _ = primals
    total, error = _carefully(*primals)
    tangent = eqx.filter_jvp(lambda source: source.into(IntoGrid(voxels)), (source,), tangents[:1])[1]
    return (total, error), (tangent, jax.tree.map(jnp.zeros_like, error))


def _franklin_sums(source: Source, voxels: Voxels, tolerance: float) -> tuple[Rimmed, Rimmed]:
    """Take several weights in turn, since the control of the accuracy treats each one differently."""
    if not source.weight_shape:
        return franklin_sums(source, voxels, tolerance)

    def of_weight(index: Array) -> tuple[Array, Array]:
        def kernel(*arguments: object) -> Simplices:
            simplices = source.kernel(*arguments)
            return simplices._replace(weights=[weight[:, index] for weight in simplices.weights])

        return franklin_sums(dataclasses.replace(source, kernel=kernel, weight_shape=()), voxels, tolerance)

    total, error = jax.lax.map(of_weight, jnp.arange(source.weight_shape[0], dtype=jnp.int32))
    return total.T, error.T


_products = eqx.filter_custom_jvp(product_sums)


@_products.def_jvp
def _(*_: object) -> NoReturn:
    raise NotImplementedError("a deposit of weights with factors has no derivative")
