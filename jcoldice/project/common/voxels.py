"""The addresses of the voxels while mass is deposited. They lie in one flat array that has a rim."""

import math
from collections.abc import Sequence
from itertools import compress, product
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Flag
from jcoldice.loops.blocks import divide, fenced
from jcoldice.mesh_arrays.grid import Grid, require_addressable
from jcoldice.mesh_arrays.window import Window
from jcoldice.project.common.source import Frame

Index = Sequence[Int[Array, "*lanes"]]
Rimmed = Float[Array, "voxels *weights"]


class Voxels(eqx.Module):
    """The layout of a grid's voxels and of the rim around them.

    On a periodic grid, voxel -1 of each axis stands for the last one. On a free grid, voxels -1 and n stand for all
    that lies outside. If there is a window, only its voxels are kept, and they count from its origin.
    """

    grid: Grid = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    window: Window | None = None

    @property
    def inner(self) -> tuple[int, ...]:
        return self.grid.shape if self.window is None else self.window.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + (1 if self.grid.periodic else 2) for n in self.inner)

    @property
    def size(self) -> int:
        require_addressable(self.inner)
        return math.prod(self.shape)

    def wrapped(self, voxel: Index, frame: Frame | None) -> list[Int[Array, "*lanes"]]:
        """Return the first voxel of a frame's cell. It counts from 0 on a periodic grid, and else from -1 to n."""
        if frame is not None:
            origin, stride = jax.tree.map(lambda column: column.astype(jnp.int32), frame)
            voxel = [(index + first) * stride for index, first in zip(voxel, origin, strict=True)]
        if self.window is not None:
            voxel = [index - first for index, first in zip(voxel, self.window.origin, strict=True)]
        if self.grid.periodic:
            pairs = zip(voxel, self.grid.shape, strict=True)
            voxel = [divide(index, jnp.full_like(index, n), self.dtype)[1] for index, n in pairs]
        if self.window is None and (frame is None or self.grid.periodic):
            return list(voxel)
        return [jnp.clip(index, -1, size - 2) for index, size in zip(voxel, self.shape, strict=True)]

    def address(self, voxel: Index, frame: Frame | None) -> Int[Array, "*lanes"]:
        flat = jnp.zeros_like(voxel[0])
        for index, size in zip(self.wrapped(voxel, frame), self.shape, strict=True):
            flat = flat * size + index + 1
        return flat

    def around(self, node: Index, frame: Frame | None, needed: Flag) -> list[Int[Array, " lanes"]]:
        """Return the addresses of the voxels that touch each node. Entry i is one down on the axes of the bits of i."""
        own = fenced(Voxels.address, needed, self, node, frame)
        steps: list[Any] = [math.prod(self.shape[axis + 1 :]) for axis in range(self.grid.dim)]
        if frame is not None:
            # The rim lies one cell below the first cell.
            pairs = zip(steps, fenced(Voxels.wrapped, needed, self, node, frame), strict=True)
            steps = [step * jnp.where(index > 0, frame.stride.astype(jnp.int32), index + 1) for step, index in pairs]
        return [own - sum(compress(steps, down)) for down in product((0, 1), repeat=self.grid.dim)]

    def without_rim(self, total: Rimmed) -> tuple[Float[Array, "*shape"], Float[Array, "*weights"]]:
        """Return the mass in each voxel, and the mass outside the grid."""
        mass, outside = total.reshape(self.shape + total.shape[1:]), jnp.zeros(total.shape[1:], total.dtype)
        face = tuple(range(self.grid.dim - 1))
        for axis in range(self.grid.dim):
            before = (slice(None),) * axis
            if self.grid.periodic:
                mass = mass[*before, 1:].at[*before, -1].add(mass[*before, 0])
            else:
                outside += mass[*before, 0].sum(face) + mass[*before, -1].sum(face)
                mass = mass[*before, 1:-1]
        return mass, outside
