"""What a sheet answers to the measurements. The answers here are a mesh's, and lattice/maps.py registers its own."""

import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Vectors
from jcoldice.errors import InputError
from jcoldice.mesh_arrays.elements import signed_volume
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.project.children import Child, sum_over_children
from jcoldice.project.deposit import Weights, deposit
from jcoldice.project.on_grid import OnGrid, summed
from jcoldice.project.on_region import OnRegion
from jcoldice.project.options import Projection

LARGEST_SUBDIVISION = 32


class Matter(NamedTuple):
    """Small parts of the sheet. Each field has a last axis, of length 1 or over the columns of the `values`.

    Attributes:
        mass: A part's mass, times its Lagrangian weight.
        volume: Its volume in real space.
        sheet_share: The share of it that is still a sheet.
        values: Any values on the nodes, interpolated to it.
    """

    mass: Any
    volume: Any
    sheet_share: Any
    values: Any


class Solids(NamedTuple):
    """Simplices or boxes. The outer products of a part's vectors in `spread` add up to the covariance of its mass."""

    middle: Float[Array, "parts dim"]
    spread: Float[Array, "parts vectors dim"]
    arms: Float[Array, "parts vertices dim"]  # These lead from the middle to each vertex.
    volume: Float[Array, " parts"]
    mass: Float[Array, " parts"]


def require_subdivisions(parts: Any) -> None:
    if isinstance(parts, bool) or not isinstance(parts, int) or not 1 <= parts <= LARGEST_SUBDIVISION:
        raise InputError(f"subdivisions must be a whole number from 1 to {LARGEST_SUBDIVISION}, not {parts!r}")


def density_from_masses(masses: Float[Array, "*shape"], grid: Grid, devices: DeviceGroup) -> Float[Array, "*shape"]:
    """Turn the masses in voxels into a density, which has a mean of 1 on a periodic grid, as in equation (F.7)."""
    return masses / (devices.sum(masses.sum()) / float(math.prod(grid.shape)) if grid.periodic else grid.voxel_volume)


@singledispatch
def require_mappable(sheet: Sheet, grid: Grid, subdivisions: Any) -> None:
    require_subdivisions(subdivisions)


@singledispatch
def voxel_masses(sheet: Sheet, grid: Grid, projection: Projection, subdivisions: Any) -> Float[Array, "*shape"]:
    """Return the mass in each voxel of any grid. Every device gets all of them."""
    return deposit(sheet.replace(centred=projection.centred), OnRegion(grid, subdivisions), projection)


@singledispatch
def slab_density(sheet: Sheet, grid: Grid, projection: Projection) -> Float[Array, "*slab"]:
    """Return this device's slab of the density, on a grid that has the sheet's own boundaries."""
    own = deposit(sheet, OnGrid(grid), projection)
    field = density_from_masses(summed(own, grid, sheet.devices), grid, sheet.devices)
    return field if own.window is None else jnp.where(own.window.fits, field, jnp.nan)


@singledispatch
def finer_map(sheet: Sheet, grid: Grid, projection: Projection, subdivisions: Any) -> tuple[Grid, int, Callable]:
    """Return a grid on which this one's waves have few aliases, the power of sinc in its window, and its deposit."""
    fine = Grid([2 * n for n in grid.shape], grid.box, grid.origin)
    return fine, 1, lambda sheet: voxel_masses(sheet, fine, projection, subdivisions)


@singledispatch
def voxel_sums(sheet: Sheet, grid: Grid, parts: int, weigh: Callable[[Matter], Weights], values: Array) -> Array:
    """Return the sums of `weigh(matter)` in each voxel. The `values` have a row for each node."""

    def of_child(child: Child) -> Weights:
        rows = child.weights.mean(1), jnp.abs(signed_volume(child.x)), (sheet.level >= 0).astype(values.dtype)
        mass, volume, share = (each[:, None, None] for each in rows)
        return weigh(Matter(mass, volume, share, child.at_vertices(values)))

    return deposit(sheet, OnRegion(grid, parts), weights=of_child)


@singledispatch
def stream_volumes(sheet: Sheet, grid: Grid, parts: int) -> Float[Array, "*shape"]:
    """Return the weighted volume of all streams in each voxel, or NaN where that is not known."""

    def volumes(child: Child) -> Weights:
        volume = jnp.broadcast_to(jnp.abs(signed_volume(child.x))[:, None], child.weights.shape)
        return Weights(child.weighted(volume)[..., None])

    return deposit(sheet, OnRegion(grid, parts), weights=volumes)[..., 0]


@singledispatch
def sum_over_solids(sheet: Sheet, parts: int, measure: Callable[[Solids, bool], Array], zero: Array) -> Array:
    """Sum a function over this device's parts. Its second argument says whether they are boxes."""

    def of_child(child: Child) -> Array:
        x, dim = child.x, sheet.dim
        arms = x - x.mean(1, keepdims=True)
        spread = arms / ((dim + 1) * (dim + 2)) ** 0.5
        return measure(Solids(x.mean(1), spread, arms, abs(signed_volume(x)), child.weights.mean(1)), False)

    return sum_over_children(sheet, parts, of_child)


@singledispatch
def at_places(sheet: Sheet, q: Vectors, on_elements: tuple[Vectors, Vectors]) -> tuple[Vectors, Vectors]:
    """Return x and u of the mass at these Lagrangian positions, given those of the quadratic elements."""
    return on_elements


@singledispatch
def before_distortion(sheet: Sheet) -> Sheet:
    """Return the sheet with whatever its maps must decide in real space, before its nodes are moved."""
    return sheet


@singledispatch
def particle_shares(piece: Sheet) -> Float[np.ndarray, " particles"]:
    """Return the weighted share of the whole mass that each particle has. The sheet is one piece, on the host."""
    rows, masses = slice(int(piece.particle_count or 0)), np.asarray(piece.mass)
    return masses[rows] / masses.sum() * piece.node_fields.get(WEIGHT, np.ones(len(piece.u)))[piece.simplices[rows, 0]]
