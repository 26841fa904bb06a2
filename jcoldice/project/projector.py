"""From a source of simplices to voxel masses, by whichever way the options choose."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.loops.forms import by_platform
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.window import Window
from jcoldice.project.common.source import Source
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.franklin.sums import franklin_sums
from jcoldice.project.options import Projection
from jcoldice.project.orthant.deposit import IntoGrid, Rimmed, compensated_sums
from jcoldice.project.tree import donor_cell, grow_tree


class Projected(NamedTuple):
    mass: Float[Array, "*shape"]
    outside: Scalar
    error: Float[Array, "*shape"] | None  # only Franklin's sums estimate it


def project(source: Source, grid: Grid, options: Projection, window: Window | None = None) -> Projected:
    voxels, tree = Voxels(grid, np.dtype(source.dtype), window), None
    if options.adaptive:
        tree, source = grow_tree(source, voxels)
    total, error = deposit(source, voxels, options)
    mass, outside = voxels.without_rim(total)
    error = None if error is None else voxels.without_rim(error)[0]
    if tree is not None:
        mass, error = jax.tree.map(partial(donor_cell, tree=tree), (mass, error))
    return Projected(mass, outside, error)


def deposit(source: Source, voxels: Voxels, options: Projection) -> tuple[Rimmed, Rimmed | None]:
    """The mass at each of the voxels' addresses, and any estimate of its error."""
    compensated = voxels.dtype == np.float32 if options.compensated is None else options.compensated
    if options.method == "orthant" and not compensated:
        return source.into(IntoGrid(voxels)), None
    return _carefully(source, voxels, options)


@eqx.filter_custom_jvp
def _carefully(source: Source, voxels: Voxels, options: Projection) -> tuple[Rimmed, Rimmed | None]:
    if options.method == "franklin":
        return by_platform(franklin_sums, in_turn=True)(source, voxels, options.tolerance)
    return by_platform(compensated_sums, in_turn=True)(source, voxels), None


@_carefully.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    """Every projector computes the same function, so all share the derivative by fluxes."""
    source, voxels, _ = primals
    total, error = _carefully(*primals)
    tangent = eqx.filter_jvp(lambda source: source.into(IntoGrid(voxels)), (source,), tangents[:1])[1]
    return (total, error), (tangent, jax.tree.map(jnp.zeros_like, error))
