"""The mass in one patch, from just the simplices and particles that reach it."""

import dataclasses
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Columns, Count, Mask, Scalar
from jcoldice.loops.blocks import Block, rows_where
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.patches import Level
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.project.clouds import IntoClouds
from jcoldice.project.common.source import Frame, Simplices, Source
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.options import Projection
from jcoldice.project.projector import project
from jcoldice.project.sheet import onto_planes

#: The middle of each row's bounding box and half its sides, in the grid's voxels.
Extents = tuple[Columns, Columns]


class Masses(NamedTuple):
    """A particle's cloud is a voxel wide at every level, so it is not the sum of its parts on the next."""

    simplices: Float[Array, "*fine"]
    particles: tuple[Float[Array, "*fine"], Float[Array, "*coarse"]] | None

    def weighted(self, weight: Any) -> tuple[Float[Array, "*fine"], Float[Array, "*coarse"]]:
        """At the patch's resolution, and at that of the level above."""
        fine = weight * self.simplices
        if self.particles is None:
            return fine, _halved(fine)
        mean = _halved(jnp.broadcast_to(weight, fine.shape)) / 2**fine.ndim
        return fine + weight * self.particles[0], _halved(fine) + mean * self.particles[1]


def extents_of(source: Source, dim: int) -> Extents:
    def note(extents: Extents, simplices: Simplices, block: Block) -> Extents:
        along = list(zip(*simplices.points, strict=True))
        low, high = ([reduce(end, values) for values in along] for end in (jnp.minimum, jnp.maximum))
        first = simplices.frame.origin if simplices.frame else [0] * dim
        middle = [(a + b) / 2 + origin for a, b, origin in zip(low, high, first, strict=True)]
        return block.write(extents, (middle, [(b - a) / 2 for a, b in zip(low, high, strict=True)]))

    zeros: Columns = [jnp.zeros(source.capacity, source.dtype)] * dim
    return source.fold(note, (zeros, zeros))


def masses_in(
    level: Level, slot: Count, sources: list[Source], extents: list[Extents], options: Projection, devices: DeviceGroup
) -> Masses:
    """The sources are the simplices and any particles, on the gravity grid. Every device gets the whole patch."""

    def reaches(extent: Extents) -> Mask:
        sides = zip(level.offset(extent[0], level.centre[slot]), extent[1], level.shape, strict=True)
        near = [(jnp.abs(offset) - half) * level.scale < n / 2 + 1 for offset, half, n in sides]
        return reduce(jnp.logical_and, near, level.strength[slot] > 0)

    simplices, *particles = (
        dataclasses.replace(source, count=rows_where(reaches, extent, source.count))  # type: ignore[arg-type]
        for source, extent in zip(sources, extents, strict=True)
    )

    def clouds(coarser: int) -> Array:
        voxels = Voxels(unit_grid([n // coarser for n in level.shape]), np.dtype(simplices.dtype))
        return devices.sum(voxels.without_rim(_seen(particles[0], level, slot, coarser).into(IntoClouds(voxels)))[0])

    mass = project(
        _seen(simplices, level, slot, 1), unit_grid(level.shape), dataclasses.replace(options, adaptive=False)
    )
    return Masses(devices.sum(mass.mass), (clouds(1), clouds(2)) if particles else None)


def unit_grid(shape: Any) -> Grid:
    return Grid(shape, shape, periodic=False)


def _seen(source: Source, level: Level, slot: Count, coarser: int) -> Source:
    """In the patch's voxels, or in those of the level above; each row as its image nearest to the patch."""
    kernel, grid = source.kernel, level.grid

    def moved(rows: Any, nodes: Any, patch: tuple[Array, Columns, Scalar]) -> Simplices:
        (centre, origin, scale), simplices = patch, kernel(rows, nodes, None)
        frame, along, shifts = simplices.frame, [], []
        for axis, (values, n) in enumerate(zip(zip(*simplices.points, strict=True), grid.shape, strict=True)):
            first: Any = frame.origin[axis] if frame else 0
            if grid.periodic:
                first -= n * jnp.round((first + sum(values) / len(values) - centre[axis]) / n)
            shifts.append(first * scale - origin[axis])
            reach: Any = scale * (4 if frame else max(grid.shape))
            placed = [x * scale + (0 if frame else shifts[-1]) for x in values]
            along.append(placed if len(placed) == 1 else [onto_planes(x, reach) for x in placed])
        points = [list(point) for point in zip(*along, strict=True)]
        return simplices._replace(points=points, frame=frame and Frame(shifts, frame.stride))

    patch = level.centre[slot], [first / coarser for first in level.origin(slot)], level.scale / coarser
    return dataclasses.replace(source, kernel=moved, shared=patch)


def _halved(fine: Float[Array, "*fine"]) -> Float[Array, "*coarse"]:
    for axis in range(fine.ndim):
        fine = fine[*[slice(None)] * axis, ::2] + fine[*[slice(None)] * axis, 1::2]
    return fine
