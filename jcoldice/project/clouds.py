"""Released particles on a grid. Each is a cube the size of a voxel, or smaller where patches have resolved it."""

import math
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Points
from jcoldice.loops.blocks import Addresses, Block, columns, scatter_add, take
from jcoldice.loops.blockwise import IntoRows, Sink, blockwise
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import Window
from jcoldice.project.common.source import Simplices, Source, Weighted, for_each_weight
from jcoldice.project.common.voxels import Rimmed, Voxels
from jcoldice.project.options import Projection
from jcoldice.project.projector import Projected

Widths = list[Float[Array, " rows"]]


class PointMasses(NamedTuple):
    """The nodes of a hybrid sheet as points of unit mass, which is how its patches see it."""

    def source(self, sheet: Sheet, grid: Grid) -> Source:
        def points(x: Array, *_: None) -> Simplices:
            return Simplices([columns(grid.in_voxels(x))], [jnp.ones_like(x[:, 0])])

        return Source(points, sheet.node_count, sheet.x)


def particles_of(sheet: Sheet, grid: Grid) -> Source:
    """Return the sheet's particles in the grid's voxels. Each is a row whose nodes are all the same one."""
    assert sheet.particle_count is not None

    def particles(rows: tuple[Array, Array, Widths | None], nodes: tuple[Points, Points], _: None) -> Simplices:
        sides = zip(nodes[0][0], nodes[1][0], grid.origin, grid.shape, grid.box, strict=True)
        return Simplices([[(q + x - low) * (n / side) for q, x, low, n, side in sides]], [rows[1][:, 0]], None, rows[2])

    rows = sheet.simplices, sheet.weights, cloud_widths(sheet, grid)
    return Source(particles, sheet.particle_count, rows, (sheet.q, sheet.displacement), lambda rows: [rows[0][:, 0]])


def particles_at(sheet: Sheet, grid: Grid, x: Float[Array, "rows dim"], masses: Float[Array, " rows"]) -> Source:
    """Return the sheet's particles in the grid's voxels, with the position and the mass of each row given."""
    assert sheet.particle_count is not None

    def particles(rows: tuple[Array, Array, Widths | None], *_: None) -> Simplices:
        return Simplices([columns(rows[0])], [rows[1]], None, rows[2])

    return Source(particles, sheet.particle_count, (grid.in_voxels(x), masses, cloud_widths(sheet, grid)))


def project_clouds(source: Source, grid: Grid, _: Projection, window: Window | None) -> Projected:
    """Share each particle among the voxels that its cloud overlaps, whichever projector the simplices have."""
    voxels = Voxels(grid, np.dtype(source.dtype), window)
    return Projected(*voxels.without_rim(source.into(IntoClouds(voxels))), None)


def cloud_widths(sheet: Sheet, grid: Grid) -> Widths | None:
    """Return the side of each cloud on each axis, in the grid's voxels. Each level of patches halves it."""
    if sheet.patches is None or sheet.particle_count is None:
        return None
    patches, nodes = jax.lax.stop_gradient(sheet.patches), (sheet.q, sheet.displacement)
    finer = np.maximum(1, np.divide(patches.grid.spacing, grid.spacing)).tolist()

    def widths(simplices: Array, nodes: tuple[Points, Points], patches: Patches) -> Widths:
        x = jnp.stack([q + x for q, x in zip(nodes[0][0], nodes[1][0], strict=True)], 1)
        share = 2 ** -patches.depth(columns(patches.grid.in_voxels(x)))
        return [jnp.minimum(share * ratio, 1) for ratio in finer]

    return blockwise(widths, IntoRows(), sheet.particle_count, sheet.simplices, nodes, lambda s: [s[:, 0]], patches)


class IntoClouds(Sink):
    """A sink that adds blocks of particles to the flat array of `voxels`, by cloud in cell."""

    voxels: Voxels

    def empty(self, values: Simplices, capacity: int) -> Rimmed:
        return jnp.zeros((self.voxels.size, *values.weights[0].shape[1:]), self.voxels.dtype)

    def add(self, total: Array, values: Simplices, block: Block, addresses: Addresses) -> Array:
        return _added(total, block, *self._corners(values, block))

    def add_tangent(
        self, total: Array, values: Simplices, tangents: Simplices, block: Block, addresses: Addresses
    ) -> Array:
        _, gains, places = jax.jvp(lambda values: self._corners(values, block), (values,), (tangents,), has_aux=True)
        return _added(total, block, gains, places)

    def pull_back(self, cotangent: Array, values: Simplices, block: Block, addresses: Addresses) -> Simplices:
        _, transpose, places = jax.vjp(lambda values: self._corners(values, block), values, has_aux=True)
        return transpose([block.where(take(cotangent, place)) for place in places])[0]

    def _corners(self, particles: Simplices, block: Block) -> tuple[list[Weighted], list[Int[Array, "block ..."]]]:
        """Return the masses for the 2^d voxels around each particle, and the addresses of those voxels."""
        grid, x = self.voxels.grid, particles.points[0]
        low = [jnp.floor(along - 0.5) for along in x]
        upper = [along - 0.5 - first for along, first in zip(x, low, strict=True)]
        if particles.widths is not None:
            widths = (block.where(width, 1) for width in particles.widths)
            upper = [jnp.clip(0.5 + (part - 0.5) / width, 0, 1) for part, width in zip(upper, widths, strict=True)]
        masses, places = [], []
        for steps in product((0, 1), repeat=grid.dim):
            voxel = [
                ((first + step) % n if grid.periodic else jnp.clip(first + step, -1, n)).astype(jnp.int32)
                for first, step, n in zip(low, steps, grid.shape, strict=True)
            ]
            share: Any = math.prod(part if step else 1 - part for part, step in zip(upper, steps, strict=True))
            masses.append(particles.weights[0] * for_each_weight(share, particles.weights[0]))
            places.append(self.voxels.address(voxel, None))
        return masses, places


def _added(total: Array, block: Block, masses: list[Weighted], places: list[Int[Array, "block ..."]]) -> Array:
    return scatter_add(total, places, [block.where(mass) for mass in masses])
