"""Accelerations at points, from the 4-point gradient of the potential and TSC interpolation (section 4.4)."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jcoldice.aliases import Lanes, Vectors
from jcoldice.loops.blocks import Chosen, Stencil, apart
from jcoldice.loops.blockwise import IntoRows, OntoRows, blockwise
from jcoldice.mesh_arrays.grid import MARGIN, Grid, along_last_axis
from jcoldice.mesh_arrays.window import Window
from jcoldice.parallel.devices import ALONE, DeviceGroup

#: Positions come in parts, such as q and the displacement, which are added block by block.
Parts = tuple[Vectors, ...]


def acceleration_at(
    potential: Float[Array, "*with_margin"],
    grid: Grid,
    x: Parts,
    count: ArrayLike,
    window: Window | None = None,
    linear: bool = False,
) -> Vectors:
    """Minus the gradient of the potential at the first `count` points.

    A point outside a free grid gets the acceleration of the nearest point inside. `linear` is as in `interpolated`.
    """
    return interpolated(pull_of(potential, grid), grid, x, count, window, linear=linear)


def pull_of(potential: Float[Array, "*with_margin"], grid: Grid) -> list[Float[Array, "*with_rim"]]:
    """Each component of minus the gradient, on the grid and one voxel around it."""
    return [-_derivative(potential, axis, h) for axis, h in enumerate(grid.spacing)]


def interpolated(
    pull: list[Float[Array, "*with_rim"]],
    grid: Grid,
    x: Parts,
    count: ArrayLike | Chosen,
    window: Window | None = None,
    *,
    placing: Callable[[Vectors, int], Lanes] | None = None,
    linear: bool = False,
    onto: Vectors | None = None,
) -> Vectors:
    """Interpolate the components of `pull_of` to the points, with the weights of a triangular-shaped cloud (TSC).

    Args:
        placing: A pytree of scalars that gives the points' places on one axis in voxels, if the grid does not.
        linear: Use the weights of cloud in cell.
        onto: An array to add the result to. The sum then has no derivative.
    """
    sides, width = tuple(n + 2 for n in (window or grid).shape), 2 if linear else 3
    strides = [int(np.prod(sides[axis + 1 :])) for axis in range(grid.dim)]
    stencil = np.array(strides, np.int32) @ np.indices((width,) * grid.dim, np.int32).reshape(grid.dim, -1)

    def locate(x: Parts, placing: Any, axis: int) -> tuple[Array, Array]:
        """The first voxel of each point's stencil, and the point's offset from the stencil's middle."""
        whole, n = sum(x[1:], x[0]), grid.shape[axis]
        position = (grid.in_voxels(whole)[:, axis] if placing is None else placing(whole, axis))[:, None]
        if grid.periodic:
            position -= n * jnp.floor(position * (1 / n))
        else:
            position = jnp.where(position < 0, 0, jnp.where(position > n, n, position))
        if linear:
            position, n = position + 0.5, n + 1
        voxel = jnp.where(position >= 1, jnp.where(position < n, jnp.floor(position), n - 1), 0)
        return voxel, position - voxel - 0.5

    def first_voxel(x: Parts, placing: Any, origin: list[Array] | None) -> Int[Array, " points"]:
        voxel = [locate(x, placing, axis)[0].astype(jnp.int32) for axis in range(grid.dim)]
        if origin is not None:
            voxel = [
                index - first + jnp.where(index < first, n, 0)
                for index, first, n in zip(voxel, origin, grid.shape, strict=True)
            ]
            voxel = [jnp.minimum(index, side - width) for index, side in zip(voxel, sides, strict=True)]
        return jnp.asarray(sum(index * stride for index, stride in zip(voxel, strides, strict=True)))[:, 0]

    def address(rows: tuple) -> Stencil:
        return Stencil(apart(first_voxel, *rows), stencil.tolist())

    def interpolate(rows: tuple, g: list[Vectors], _: None) -> Vectors:
        for d in apart(lambda *rows: [locate(rows[0], rows[1], axis)[1] for axis in range(grid.dim)], *rows)[::-1]:
            shares = (0.5 - d, 0.5 + d) if linear else ((0.5 - d) ** 2 / 2, 0.75 - d**2, (0.5 + d) ** 2 / 2)
            g = [reduce(add, map(mul, shares, g[i : i + width])) for i in range(0, len(g), width)]
        return g[0]

    rows, sink = (x, placing, window and list(window.origin)), IntoRows() if onto is None else OntoRows(onto)
    return blockwise(interpolate, sink, count, rows, jnp.stack(pull, -1).reshape(-1, grid.dim), address)


def _derivative(potential: Array, axis: int, spacing: float) -> Array:
    """The 4-point central difference along one axis, on the grid and one voxel around it."""

    def shifted(by: int) -> Array:
        starts = [MARGIN - 1 + (by if other == axis else 0) for other in range(potential.ndim)]
        return potential[
            tuple(slice(s, s + n - 2 * (MARGIN - 1)) for s, n in zip(starts, potential.shape, strict=True))
        ]

    return (8 * (shifted(1) - shifted(-1)) - (shifted(2) - shifted(-2))) * (1 / (12 * spacing))


def with_far_field(
    acceleration: Vectors,
    source: Float[Array, "*shape"],
    grid: Grid,
    x: Vectors,
    window: Window | None = None,
    devices: DeviceGroup = ALONE,
) -> Vectors:
    """The accelerations, corrected for the points beyond the edge of a free grid.

    These feel the whole mass as one point, plus the rest of the pull at the edge, which fades as a quadrupole's does.
    """
    total, first = devices.sum(source.sum()), (0,) * grid.dim if window is None else window.origin
    moments = [
        jnp.dot(
            source.sum([other for other in range(grid.dim) if other != axis]),
            low + h * (jnp.arange(n, dtype=x.dtype) + first[axis] + 0.5),
            precision="highest",
        )
        for axis, (n, h, low) in enumerate(zip(source.shape, grid.spacing, grid.origin, strict=True))
    ]
    centre = devices.sum(jnp.stack(moments))[None] / jnp.where(total > 0, total, 1)
    low, high = along_last_axis(grid.origin, x), along_last_axis(np.add(grid.origin, grid.box), x)
    edge = jnp.where(x < low, low, jnp.where(x > high, high, x))

    def point_mass(at: Vectors) -> tuple[Vectors, Array]:
        squared = ((at - centre) ** 2).sum(1, keepdims=True) + min(grid.spacing) ** 2
        strength = total * grid.voxel_volume / (2 * (grid.dim - 1) * np.pi)
        return -strength * (at - centre) / squared ** (grid.dim / 2), squared

    (pull, outer), (pull_at_edge, inner) = point_mass(x), point_mass(edge)
    rest = (acceleration - pull_at_edge) * (inner / outer) ** ((grid.dim + 1) / 2)
    return jnp.where((x != edge).any(1, keepdims=True), pull + rest, acceleration)
