"""Exact projection of the sheet, with a density that is constant or linear in each simplex."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.errors import InputError, require_choice
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Points, Sheet, eulerian_edges, images
from jcoldice.parallel.blocks import columns
from jcoldice.parallel.blockwise import IntoRows, IntoTable, Sink, blockwise
from jcoldice.project.deposit import IntoGrid, Simplices, without_rim
from jcoldice.project.orthant import Lanes, Pair

#: constant: each simplex's mass is spread evenly.
#: linear: the paper's; linear between vertex densities, so that only the total mass is exact.
#: rescaled: the same slope, with each simplex keeping its own mass.
PROFILES = ("linear", "rescaled", "constant")


@eqx.filter_jit
def project_sheet(sheet: Sheet, grid: Grid, profile: str) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
    """The mass in each voxel, and the mass outside the grid."""
    require_choice("the density profile", profile, PROFILES)
    if grid.dim != sheet.dim:
        raise InputError(f"a {sheet.dim}D sheet needs a {sheet.dim}D grid, not one of shape {grid.shape}")
    if sheet.lattice.periodic != grid.periodic or (grid.periodic and not np.allclose(grid.box, sheet.lattice.box)):
        wanted = f"periodic, with the box {sheet.lattice.box}" if sheet.lattice.periodic else "free: periodic=False"
        raise InputError(f"the grid for this sheet must be {wanted}")

    def simplices(rows: tuple[Array, Array, Any], nodes: tuple[Points, Points, Any], _: None) -> Simplices:
        q, displacement, sums = nodes
        points = [
            [
                _in_voxels(a + b, grid, axis) - image * grid.shape[axis]
                for axis, (a, b, image) in enumerate(zip(*node, strict=True))
            ]
            for node in zip(q, displacement, images(sheet.lattice, q), strict=True)
        ]
        mass = _mean(rows[1])
        if sums is None:
            return points, [mass] * len(points)
        return points, _linear_weights(mass, rows[2], sums, profile)

    def over_simplices(kernel: Callable[..., Any], sink: Sink, volumes: Array | None, tables: Any = None) -> Any:
        rows, width = (sheet.simplices, sheet.weights, volumes), sheet.dim + 1
        return blockwise(
            kernel, sink, sheet.simplex_count, rows, tables, lambda rows: columns(rows[0])[:width], size=8192
        )

    positions, volumes, sums = (sheet.q, sheet.displacement), None, None
    if profile != "constant":
        volumes = over_simplices(lambda _, nodes, __: _volume(sheet.lattice, *nodes), IntoRows(), None, positions)
        sums = over_simplices(
            lambda rows, *_: jax.lax.complex(_mean(rows[1]), rows[2]), IntoTable(len(sheet.q)), volumes
        )
    return without_rim(over_simplices(simplices, IntoGrid(grid), volumes, (*positions, sums)), grid)


def _mean(weights: Float[Array, "block weights"]) -> Lanes:
    return jnp.asarray(sum(columns(weights))) / weights.shape[1]


def _in_voxels(x: Lanes, grid: Grid, axis: int) -> Lanes:
    """A coordinate in voxel units, moved onto a grid plane if it is within rounding of one.

    Otherwise the shift across the periodic seam could round a vertex to one side of a plane in one
    simplex and to the other side in its neighbour, and the derivative would miss the flux between them.
    """
    x = (x - grid.origin[axis]) * (grid.shape[axis] / grid.box[axis])
    miss = jax.lax.stop_gradient(x - jnp.floor(x + 0.5))
    return x - jnp.where(jnp.abs(miss) < 4 * jnp.finfo(x.dtype).eps * max(grid.shape), miss, 0)


def _volume(lattice: Grid, q: Points, displacement: Points) -> Lanes:
    """The volume in real space, times dim!."""
    _, a, b, *rest = eulerian_edges(lattice, q, displacement)
    if not rest:
        return jnp.abs(a[0] * b[1] - a[1] * b[0])
    return jnp.abs(sum(c * (a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) for i, c in enumerate(rest[0])))


def _linear_weights(mass: Lanes, volume: Lanes, around: Sequence[Pair], profile: str) -> Sequence[Lanes]:
    """Vertex density times volume, from the (mass, volume) around each vertex. Where that is flat, the mass itself."""
    weights = [jnp.where(z.imag > 0, z.real * (volume / jnp.where(z.imag > 0, z.imag, 1)), mass) for z in around]
    if profile == "linear":
        return weights
    mean = sum(weights) / len(weights)
    return [mass * jnp.where(mean > 0, weight / jnp.where(mean > 0, mean, 1), 1) for weight in weights]
