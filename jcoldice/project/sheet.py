"""The simplices of a sheet in the voxels of a grid, with a density that is constant or linear in each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Lanes, Number, Points
from jcoldice.errors import InputError
from jcoldice.loops.blocks import columns
from jcoldice.loops.blockwise import IntoRows
from jcoldice.mesh_arrays.elements import mean_bulge
from jcoldice.mesh_arrays.grid import Grid, require_addressable
from jcoldice.mesh_arrays.sheet import Sheet, images
from jcoldice.project.common.source import Frame, Simplices, Source
from jcoldice.project.flat import Flat, weights_in


def require_suitable(sheet: Sheet, grid: Grid, may_be_window: bool = False) -> None:
    """Raise unless the grid has the sheet's dimension and, if it is not a window, the sheet's boundaries."""
    if grid.dim != sheet.dim:
        raise InputError(f"a {sheet.dim}D sheet needs a {sheet.dim}D grid, not one of shape {grid.shape}")
    require_addressable(grid.shape, sheet.devices.size)
    if may_be_window and not grid.periodic:
        return
    if sheet.lattice.periodic != grid.periodic or (grid.periodic and not np.allclose(grid.box, sheet.lattice.box)):
        wanted = f"periodic, with the box {sheet.lattice.box}" if sheet.lattice.periodic else "free: periodic=False"
        raise InputError(
            f"the grid for this sheet must be {wanted}" + ("; a window is periodic=False" if may_be_window else "")
        )


def simplices_of(sheet: Sheet, flat: Flat, grid: Grid) -> Source:
    """Return the flat simplices in the grid's voxels, with the weights that the profile gives their vertices."""
    require_suitable(sheet, grid)
    lattice, profile, width = sheet.lattice, flat.profile, sheet.dim + 1

    def simplices(rows: tuple[Array, Array, Any], nodes: tuple[Points, Points, Any], _: None) -> Simplices:
        q, displacement, around = nodes
        if flat.shifted:
            shift = [mean_bulge(values) for values in zip(*displacement, strict=True)]
            q, displacement = q[:width], [list(map(jnp.add, vertex, shift)) for vertex in displacement[:width]]
        points, frame = (_local_points if rows[1].dtype == np.float32 else _points)(lattice, grid, q, displacement)
        return Simplices(points, weights_in(profile, rows[1], rows[2], around, lattice.dim), frame)

    rows, nodes = (sheet.simplices, sheet.weights, flat.own), (sheet.q, flat.displacement, flat.around)
    return Source(simplices, sheet.span, rows, nodes, lambda rows: columns(rows[0])[: None if flat.shifted else width])


def vertex_weights(sheet: Sheet, flat: Flat) -> Float[Array, "simplices vertices"]:
    """Return the density at each vertex, equation (33), times the simplex's volume. A particle keeps its mass."""
    weights = jnp.stack(simplices_of(sheet, flat, sheet.lattice).into(IntoRows()).weights, 1)
    return jnp.where(sheet.level[:, None] < 0, sheet.weights[:, :1], weights)


def _points(lattice: Grid, grid: Grid, q: Points, displacement: Points) -> tuple[Points, None]:
    """Return the vertices in voxel units."""
    points = [
        [
            onto_planes((a + b - low) * (n / side), max(grid.shape)) - image * n
            for a, b, image, low, n, side in zip(*node, grid.origin, grid.shape, grid.box, strict=True)
        ]
        for node in zip(q, displacement, images(lattice, q), strict=True)
    ]
    return points, None


def _local_points(lattice: Grid, grid: Grid, q: Points, displacement: Points) -> tuple[Points, Frame]:
    """Return the vertices relative to a voxel near each simplex, since q + displacement loses too much in float32."""
    by_axis, origin, seam = [], [], images(lattice, q)
    for axis, (low, n, side) in enumerate(zip(grid.origin, grid.shape, grid.box, strict=True)):
        parts = [((a[axis] - low) * (n / side), b[axis] * (n / side)) for a, b in zip(q, displacement, strict=True)]
        whole = [jax.lax.stop_gradient((jnp.round(a), jnp.round(b))) for a, b in parts]
        rests = [(a - i) + (b - j) for (a, b), (i, j) in zip(parts, whole, strict=True)]
        voxels = [i + j - image[axis] * n for (i, j), image in zip(whole, seam, strict=True)]
        origin.append(jnp.clip(voxels[0], -(2**22), 2**22))
        reach = max(4, n * lattice.spacing[axis] / side)
        by_axis.append(
            [onto_planes(rest, reach) + (voxel - origin[-1]) for rest, voxel in zip(rests, voxels, strict=True)]
        )
    return [list(point) for point in zip(*by_axis, strict=True)], Frame(origin, jnp.ones_like(origin[0]))


def onto_planes(x: Lanes, reach: Number | int) -> Lanes:
    """Move a coordinate onto a grid plane if a shift by `reach` voxels could round it there.

    Otherwise a vertex could fall on one side of a plane in one simplex and on the other side in its
    neighbour, and the derivative would miss the flux between them.
    """
    miss = jax.lax.stop_gradient(x - jnp.floor(x + 0.5))
    return x - jnp.where(jnp.abs(miss) < 4 * float(jnp.finfo(x.dtype).eps) * reach, miss, 0)
