"""A lattice's answers to the measurements, which project/maps.py describes."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcoldice.aliases import Vectors
from jcoldice.errors import AccuracyWarning, InputError
from jcoldice.lattice.nodes import node_lattice
from jcoldice.lattice.parts import SHEET_SHARE, Parts, drawn_at, fold_parts, parts_a_side, sheet_share, sums_of_parts
from jcoldice.lattice.points import spline_masses
from jcoldice.lattice.sheet import Lattice
from jcoldice.lattice.source import sheet_weight, surroundings
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.integrals import density_unit
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet, on_each_device
from jcoldice.parallel.devices import Each
from jcoldice.project import maps
from jcoldice.project.maps import Matter, Solids
from jcoldice.project.options import Projection

#: The streams of a voxel are not known once this share of its mass is in particles.
MOST_WOUND = 0.1
_MOST_CLOUDS = 2**33


@maps.require_mappable.register
def _(sheet: Lattice, grid: Grid, subdivisions: Any) -> None:
    """Refuse a map that would take too many clouds, and warn if its voxels outnumber them."""
    subdivisions = 1 if isinstance(subdivisions, float) and subdivisions == 0.5 else subdivisions
    maps.require_subdivisions(subdivisions)
    nodes = node_lattice(sheet.lattice)
    parts = math.prod(parts_a_side(nodes, grid))
    if parts * subdivisions**grid.dim * math.prod(nodes.shape) > _MOST_CLOUDS:
        raise InputError("this map of a hybrid sheet passes the limit of 2^33 clouds; use fewer subdivisions")
    voxels_a_cloud = nodes.voxel_volume / grid.voxel_volume / parts
    needed = math.ceil(voxels_a_cloud ** (1 / grid.dim) - 1e-9)
    if needed > subdivisions:
        warnings.warn(
            "this map is so much finer than the nodes of the hybrid sheet that it will be grainy; use larger voxels, "
            f"or subdivisions={needed}, or project the plain sheet exactly with sheet.replace(hybrid=False)",
            AccuracyWarning,
            stacklevel=6,
        )


@maps.voxel_masses.register
def _(sheet: Lattice, grid: Grid, projection: Projection, subdivisions: Any) -> Array:
    return sums_of_parts(sheet, grid, subdivisions, lambda parts: parts.mass)


@maps.slab_density.register
def _(sheet: Lattice, grid: Grid, projection: Projection) -> Array:
    return sums_of_parts(sheet, grid, 1, lambda parts: parts.mass, in_slabs=True) / (
        grid.voxel_volume * density_unit(sheet)
    )


@maps.finer_map.register
def _(sheet: Lattice, grid: Grid, projection: Projection, subdivisions: Any) -> tuple[Grid, int, Callable]:
    nodes = node_lattice(sheet.lattice).shape
    times = math.ceil(max(np.divide(grid.shape, nodes)))
    fine = Grid([n * max(2, times) for n in nodes], grid.box, grid.origin)
    return fine, 4, lambda sheet: spline_masses(sheet, fine, times)


@maps.voxel_sums.register
def _(sheet: Lattice, grid: Grid, parts: int, weigh: Callable, values: Array) -> Array:
    def weights(own: Parts) -> Array:
        found, factors = weigh(
            Matter(own.mass[..., None], own.volume[..., None], own.sheet_share[..., None], own.values)
        )
        return found if factors is None else found * factors

    return sums_of_parts(sheet, grid, parts, weights, values)


@maps.stream_volumes.register
def _(sheet: Lattice, grid: Grid, parts: int) -> Array:
    def weigh(own: Parts) -> Array:
        return jnp.stack([own.volume * own.sheet_share * own.weight, 1 - own.sheet_share - MOST_WOUND], -1)

    volume, excess = jnp.moveaxis(sums_of_parts(sheet, grid, parts, weigh), -1, 0)
    return jnp.where(excess > 0, jnp.nan, volume)


@maps.sum_over_solids.register
def _(sheet: Lattice, parts: int, measure: Callable, zero: Array) -> Array:
    nodes, dim = node_lattice(sheet.lattice), sheet.dim

    def add(total: Array, own: Parts) -> Array:
        x, widths = (jnp.stack(each, -1).reshape(-1, dim) for each in (own.x, own.widths))
        origin, spacing = (along_last_axis(each, x) for each in (nodes.origin, nodes.spacing))
        sides = (widths * spacing)[:, None]
        spread, arms = sides * np.eye(dim, dtype=x.dtype)[None], sides * (np.eye(dim + 1, dim, -1, x.dtype)[None] - 0.5)
        return total + measure(
            Solids(origin + x * spacing, spread / 12**0.5, arms, sides.prod((1, 2)), own.mass.ravel()), True
        )

    return fold_parts(add, zero, sheet, [2 * -(-parts // 4)] * dim)


@maps.at_places.register
def _(sheet: Lattice, q: Vectors, on_elements: tuple) -> tuple[Vectors, Vectors]:
    return drawn_at(sheet, q)


@maps.before_distortion.register
def _(sheet: Lattice) -> Sheet:
    return sheet.replace(node_fields=sheet.node_fields | {SHEET_SHARE: _shares(sheet).value})


@jax.jit
@on_each_device
def _shares(sheet: Sheet) -> Each:
    return Each(sheet_share(sheet).ravel())


@maps.particle_shares.register
def _(piece: Lattice) -> np.ndarray:
    weight = jax.jit(lambda sheet: sheet_weight(surroundings(sheet)))(piece)
    wound = piece.hybrid * (1 - np.asarray(weight).ravel())
    return wound * piece.node_fields.get(WEIGHT, 1.0) / len(wound)
