"""Released particles on a grid: each is a cube the size of a voxel."""

import math
from itertools import product

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.loops.blocks import add_at, columns, take
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.common.voxels import Voxels


def particles_of(sheet: Sheet) -> tuple[Float[Array, "rows dim"], Float[Array, " rows"]]:
    """A position and a mass for each row; no mass for those that are not particles."""
    return take(sheet.x, sheet.simplices[:, 0]), jnp.where(sheet.level < 0, sheet.weights[:, 0], 0)


def cloud_in_cell(
    x: Float[Array, "rows dim"], masses: Float[Array, " rows"], voxels: Voxels
) -> tuple[Float[Array, "*shape"], Scalar]:
    """The mass in each voxel and outside the grid, for positions in voxel units."""
    grid, total = voxels.grid, jnp.zeros(voxels.size, voxels.dtype)
    low = jnp.floor(x - 0.5)
    upper = columns(x - 0.5 - low)
    for steps in product((0, 1), repeat=grid.dim):
        voxel = [
            ((first + step) % n if grid.periodic else jnp.clip(first + step, -1, n)).astype(jnp.int32)
            for first, step, n in zip(columns(low), steps, grid.shape, strict=True)
        ]
        share = math.prod(part if step else 1 - part for part, step in zip(upper, steps, strict=True))
        total = add_at(total, voxels.address(voxel, None), masses * share)
    return voxels.without_rim(total)
