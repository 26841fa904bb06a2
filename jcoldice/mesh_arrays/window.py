"""The box of a grid that one device's part of the sheet reaches."""

import math
from functools import singledispatch

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Flag, Vectors
from jcoldice.loops.blocks import Block, block_size, fold_blocks
from jcoldice.mesh_arrays.grid import MARGIN, Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device


class Window(eqx.Module):
    """A box of `shape` voxels from `origin`. It wraps around a periodic grid, and stays inside a free one."""

    origin: Int[Array, " dim"]
    fits: Flag  # This is true if the window of every device holds that device's part.
    shape: tuple[int, ...] = eqx.field(static=True)


def slab_shape(grid: Grid) -> tuple[int, ...]:
    """The shape of the array that the devices share, which for a free grid includes the margin."""
    return tuple(n + 2 * slab_margin(grid) for n in grid.shape)


def slab_margin(grid: Grid) -> int:
    return 0 if grid.periodic else MARGIN


def window_on(sheet: Sheet, grid: Grid, step: int = 1, moved: Vectors | None = None, margin: int = 0) -> Window | None:
    """The window that holds this device's nodes, both where they are and at any `moved` displacements.

    The origin and the shape are multiples of `step`, and `margin` more voxels lie on each side. A sheet on one device
    has the whole grid, and no window.
    """
    if sheet.partition is None:
        return None
    sides = zip(sheet.partition.reach, grid.spacing, grid.shape, strict=True)
    shape = tuple(min(n, step * math.ceil((min(reach / h, n) + 2 + 2 * margin + step) / step)) for reach, h, n in sides)
    n, size = np.array(grid.shape, np.int32), np.array(shape, np.int32)
    limits = (-(2.0**30), 2.0**30) if grid.periodic else (np.zeros_like(n), n - 1)
    ends = extent(sheet)
    if moved is not None:
        others = extent(sheet.replace(displacement=moved))
        ends = jnp.minimum(ends[0], others[0]), jnp.maximum(ends[1], others[1])
    # Half a voxel more on each side guards against rounding.
    low, high = (
        jnp.clip(jnp.floor(grid.in_voxels(x) + slack), *limits).astype(jnp.int32)
        for x, slack in zip(ends, (-0.5 - margin, 0.5 + margin), strict=True)
    )
    low = low // step * step
    origin = jnp.where(size == n, 0, low % n if grid.periodic else jnp.minimum(low, n - size))
    return Window(origin, ~sheet.devices.any(((size < n) & (high - size >= low)).any() & (sheet.node_count > 0)), shape)


@singledispatch
def extent(sheet: Sheet) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
    """The lowest and highest corner of this device's part in real space, unwrapped to one piece."""
    assert sheet.partition is not None
    lattice, (q, displacement) = sheet.lattice, jax.lax.stop_gradient((sheet.q, sheet.displacement))
    first, last = (
        along_last_axis(lattice.origin, q) + b.astype(q.dtype)[None] * along_last_axis(lattice.spacing, q)
        for b in sheet.partition.bounds
    )
    box = along_last_axis(lattice.box, q)

    def visit(corners: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        at, x = block.read(q), block.read(q) + block.read(displacement)
        if lattice.periodic:
            x -= box * jnp.round((at - (first + last) / 2) / box)
        low, high, live = *corners, block.live[:, None]
        return jnp.where(live & (x < low), x, low), jnp.where(live & (x > high), x, high)

    far = jnp.full((block_size(1024, len(q)), sheet.dim), jnp.inf, q.dtype)
    low, high = fold_blocks(visit, (far, -far), sheet.node_count, len(q), 1024)
    # A part that goes all the way around uses the nodes on the periodic boundary at both ends.
    around = lattice.periodic & (jnp.diff(sheet.partition.bounds, axis=0)[0] == np.array(lattice.shape, np.int32))
    return low.min(0), jnp.where(around, low.min(0) + 2 * box[0], high.max(0))


def within_reach(sheet: Sheet, anew: bool = False, at_least: float = 1.0) -> Sheet:
    """A copy of the sheet whose reach holds each device's part as it lies now, with some to spare."""
    assert sheet.partition is not None
    needed, reach = np.asarray(_longest_extent(sheet), float), np.array(sheet.partition.reach) * at_least
    if np.isfinite(needed).all() and (anew or (reach < 1.05 * needed).any()):
        reach = np.maximum(1.3 * needed, 0 if anew else reach)
    if sheet.lattice.periodic:
        reach = np.where(reach >= sheet.lattice.box, np.inf, reach)
    return sheet.with_reach(reach.tolist())


@eqx.filter_jit
@on_each_device
def _longest_extent(sheet: Sheet) -> Float[Array, " dim"]:
    low, high = extent(sheet)
    return sheet.devices.max(high - low)
