"""Exact projection of the sheet, with a density that is constant or linear in each simplex."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.errors import InputError, require_choice
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet, images, lagrangian_edges
from jcoldice.parallel.blockwise import IntoTable, blockwise
from jcoldice.project.deposit import IntoGrid, Simplices, without_rim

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
    vertices = range(sheet.dim + 1)

    def simplices(rows: tuple[Array, Array], nodes: tuple[Array, Array, Array | None], _: None) -> Simplices:
        q, displacement, sums = nodes
        x = _onto_near_planes(grid.in_voxels(q + displacement), grid)
        x -= images(sheet.lattice, q - q[:, :1]) * along_last_axis(grid.shape, x)
        mass = rows[1].mean(1)
        if sums is None:
            weights = [mass for _ in vertices]
        else:
            weights = _linear_weights(mass, _volume(sheet.lattice, q, displacement), sums, profile)
        return [[x[:, v, axis] for axis in range(sheet.dim)] for v in vertices], weights

    total = blockwise(
        simplices,
        IntoGrid(grid),
        sheet.simplex_count,
        rows=(sheet.simplices, sheet.weights),
        tables=(sheet.q, sheet.displacement, None if profile == "constant" else _vertex_sums(sheet)),
        address=lambda rows: rows[0][:, : len(vertices)],
        size=8192,
    )
    return without_rim(total, grid)


def _onto_near_planes(x: Float[Array, "*points dim"], grid: Grid) -> Float[Array, "*points dim"]:
    """Vertices within rounding of a grid plane, moved onto it.

    Otherwise the shift across the periodic seam could round a vertex to one side of a plane in one
    simplex and to the other side in its neighbour, and the derivative would miss the flux between them.
    """
    miss = jax.lax.stop_gradient(x - jnp.floor(x + 0.5))
    return x - jnp.where(jnp.abs(miss) < 4 * jnp.finfo(x.dtype).eps * max(grid.shape), miss, 0)


def _volume(
    lattice: Grid, q: Float[Array, "block vertices dim"], displacement: Float[Array, "block vertices dim"]
) -> Float[Array, " block"]:
    """The volume in real space, times dim!."""
    edges = lagrangian_edges(lattice, q) + (displacement - displacement[:, :1])
    a, b, *rest = ([edges[:, v + 1, axis] for axis in range(lattice.dim)] for v in range(lattice.dim))
    if not rest:
        return jnp.abs(a[0] * b[1] - a[1] * b[0])
    return jnp.abs(sum(c * (a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) for i, c in enumerate(rest[0])))


def _vertex_sums(sheet: Sheet) -> Float[Array, "nodes 2"]:
    """The mass and the volume of the simplices around each vertex."""

    def shares(rows: tuple[Array, Array], nodes: tuple[Array, Array], _: None) -> Array:
        pair = jnp.where(jnp.arange(2)[None] == 0, rows[1].mean(1)[:, None], _volume(sheet.lattice, *nodes)[:, None])
        return jnp.broadcast_to(pair[:, None], (len(pair), sheet.dim + 1, 2))

    return blockwise(
        shares,
        IntoTable(len(sheet.q)),
        sheet.simplex_count,
        rows=(sheet.simplices, sheet.weights),
        tables=(sheet.q, sheet.displacement),
        address=lambda rows: rows[0][:, : sheet.dim + 1],
    )


def _linear_weights(
    mass: Float[Array, " block"], volume: Float[Array, " block"], sums: Float[Array, "block vertices 2"], profile: str
) -> Sequence[Float[Array, " block"]]:
    """Vertex density times volume. Where a vertex has no volume around it, the simplex's own mass."""
    weights = []
    for v in range(sums.shape[1]):
        has_volume = sums[:, v, 1] > 0
        weights.append(jnp.where(has_volume, sums[:, v, 0] * (volume / jnp.where(has_volume, sums[:, v, 1], 1)), mass))
    if profile == "linear":
        return weights
    mean = sum(weights) / len(weights)
    return [mass * jnp.where(mean > 0, weight / jnp.where(mean > 0, mean, 1), 1) for weight in weights]
