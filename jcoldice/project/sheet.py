"""Exact projection of the sheet, with a density that is constant or linear in each simplex."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Lanes, Points, Scalar
from jcoldice.errors import InputError
from jcoldice.loops.blocks import columns
from jcoldice.loops.blockwise import IntoRows, IntoTable, Sink, blockwise
from jcoldice.mesh_arrays.elements import determinant
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, eulerian_edges, images
from jcoldice.mesh_arrays.window import Window, slab_margin, slab_shape, window_on
from jcoldice.parallel.slabs import add_boxes
from jcoldice.parallel.team import Team
from jcoldice.project.clouds import cloud_in_cell, particles_of
from jcoldice.project.common.source import BLOCK, Frame, Simplices, Source
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.options import Projection
from jcoldice.project.orthant.kernels import Pair
from jcoldice.project.projector import project
from jcoldice.project.tree import WINDOW_STEP


class Deposit(NamedTuple):
    """The masses on one device's window, or without one on the whole grid; and all the mass outside the grid."""

    mass: Float[Array, "*shape"]
    outside: Scalar
    window: Window | None


@eqx.filter_jit
def project_sheet(sheet: Sheet, grid: Grid, options: Projection) -> Deposit:
    window = window_on(sheet, grid, math.gcd(WINDOW_STEP, *grid.shape) if options.adaptive else 1)
    mass, outside, _ = project(simplices_of(sheet, grid, options.profile), grid, options, window)
    if sheet.particle_count is not None:
        x, masses = particles_of(sheet)
        clouds, beyond = cloud_in_cell(grid.in_voxels(x), masses, Voxels(grid, np.dtype(mass.dtype), window))
        mass, outside = mass + clouds, outside + beyond
    return Deposit(mass, outside if grid.periodic else sheet.team.sum(outside), window)


def summed(deposit: Deposit, grid: Grid, team: Team) -> Float[Array, "*shape"]:
    """The masses from all devices: this device's slab of them, or on one device the whole grid."""
    if deposit.window is None:
        return deposit.mass
    return add_boxes(deposit.mass, deposit.window.origin + slab_margin(grid), slab_shape(grid), team)


def require_suitable(sheet: Sheet, grid: Grid, may_be_window: bool = False) -> None:
    if grid.dim != sheet.dim:
        raise InputError(f"a {sheet.dim}D sheet needs a {sheet.dim}D grid, not one of shape {grid.shape}")
    if may_be_window and not grid.periodic:
        return
    if sheet.lattice.periodic != grid.periodic or (grid.periodic and not np.allclose(grid.box, sheet.lattice.box)):
        wanted = f"periodic, with the box {sheet.lattice.box}" if sheet.lattice.periodic else "free: periodic=False"
        raise InputError(f"the grid for this sheet must be {wanted}" + "; a window is periodic=False" * may_be_window)


def simplices_of(sheet: Sheet, grid: Grid, profile: str) -> Source:
    require_suitable(sheet, grid)
    lattice, width = sheet.lattice, sheet.dim + 1

    def simplices(rows: tuple[Array, Array, Any], nodes: tuple[Points, Points, Any]) -> Simplices:
        q, displacement, sums = nodes
        points, frame = (_local_points if rows[1].dtype == np.float32 else _points)(lattice, grid, q, displacement)
        mass = _mean(rows[1])
        return Simplices(
            points, [mass] * width if sums is None else _linear_weights(mass, rows[2], sums, profile), frame
        )

    def vertices(rows: tuple[Array, ...]) -> list[Array]:
        return columns(rows[0])[:width]

    def over_simplices(kernel: Callable[..., Any], sink: Sink, volumes: Array | None, tables: Any = None) -> Any:
        rows = sheet.simplices, sheet.weights, volumes
        return blockwise(kernel, sink, sheet.span, rows, tables, vertices, size=BLOCK)

    positions, volumes, sums = (sheet.q, sheet.displacement), None, None
    if profile != "constant":
        volumes = over_simplices(lambda _, nodes, __: _volume(lattice, *nodes), IntoRows(), None, positions)
        sums = over_simplices(
            lambda rows, *_: jax.lax.complex(_mean(rows[1]), rows[2]), IntoTable(len(sheet.q)), volumes
        )
        sums = sheet.over_copies(sums, "add")
    return Source(simplices, sheet.span, (sheet.simplices, sheet.weights, volumes), (*positions, sums), vertices)


def vertex_weights(sheet: Sheet, profile: str) -> Float[Array, "simplices vertices"]:
    """The density at each vertex times the simplex's volume; for a particle, its mass."""
    weights = jnp.stack(simplices_of(sheet, sheet.lattice, profile).into(IntoRows()).weights, 1)
    return jnp.where(sheet.level[:, None] < 0, sheet.weights[:, :1], weights)


def _mean(weights: Float[Array, "block weights"]) -> Lanes:
    return jnp.asarray(sum(columns(weights))) / weights.shape[1]


def _points(lattice: Grid, grid: Grid, q: Points, displacement: Points) -> tuple[Points, None]:
    """The vertices in voxel units."""
    points = [
        [
            _onto_planes((a + b - low) * (n / side), max(grid.shape)) - image * n
            for a, b, image, low, n, side in zip(*node, grid.origin, grid.shape, grid.box, strict=True)
        ]
        for node in zip(q, displacement, images(lattice, q), strict=True)
    ]
    return points, None


def _local_points(lattice: Grid, grid: Grid, q: Points, displacement: Points) -> tuple[Points, Frame]:
    """The same from a voxel near each simplex, since float32 cannot afford the sum q + displacement."""
    by_axis, origin, seam = [], [], images(lattice, q)
    for axis, (low, n, side) in enumerate(zip(grid.origin, grid.shape, grid.box, strict=True)):
        parts = [((a[axis] - low) * (n / side), b[axis] * (n / side)) for a, b in zip(q, displacement, strict=True)]
        whole = [jax.lax.stop_gradient((jnp.round(a), jnp.round(b))) for a, b in parts]
        rests = [(a - i) + (b - j) for (a, b), (i, j) in zip(parts, whole, strict=True)]
        voxels = [i + j - image[axis] * n for (i, j), image in zip(whole, seam, strict=True)]
        origin.append(jnp.clip(voxels[0], -(2**22), 2**22))
        reach = max(4, n * lattice.spacing[axis] / side)
        by_axis.append(
            [_onto_planes(rest, reach) + (voxel - origin[-1]) for rest, voxel in zip(rests, voxels, strict=True)]
        )
    return [list(point) for point in zip(*by_axis, strict=True)], Frame(origin, jnp.ones_like(origin[0]))


def _onto_planes(x: Lanes, reach: float) -> Lanes:
    """A coordinate moved onto a grid plane if a shift by `reach` voxels could round it there.

    Otherwise a vertex could fall on one side of a plane in one simplex and on the other side in its
    neighbour, and the derivative would miss the flux between them.
    """
    miss = jax.lax.stop_gradient(x - jnp.floor(x + 0.5))
    return x - jnp.where(jnp.abs(miss) < 4 * float(jnp.finfo(x.dtype).eps) * reach, miss, 0)


def _volume(lattice: Grid, q: Points, displacement: Points) -> Lanes:
    """The volume in real space, times dim!."""
    return jnp.abs(determinant(eulerian_edges(lattice, q, displacement)[1:]))


def _linear_weights(mass: Lanes, volume: Lanes, around: Sequence[Pair], profile: str) -> Sequence[Lanes]:
    """Vertex density times volume, from the (mass, volume) around each vertex. Where that is flat, the mass itself."""
    weights = [jnp.where(z.imag > 0, z.real * (volume / jnp.where(z.imag > 0, z.imag, 1)), mass) for z in around]
    if profile == "linear":
        return weights
    mean = sum(weights) / len(weights)
    return [mass * jnp.where(mean > 0, weight / jnp.where(mean > 0, mean, 1), 1) for weight in weights]
