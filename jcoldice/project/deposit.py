"""From orthant masses to voxel masses, and the derivatives of that.

Along one axis, a simplex's whole mass goes to its top voxel, and each grid plane through it moves
the mass below that plane one voxel down. The product of this rule over the axes has a term for
each set of planes; the terms that lack an axis belong to the tasks at the top of that axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jcoldice.mesh_arrays.grid import Grid
from jcoldice.parallel.blocks import Addresses, Block, add_at, fenced, take
from jcoldice.parallel.blockwise import Sink
from jcoldice.project.orthant import Lanes, fluxes_below, masses_below, mixed_fluxes, mixed_masses
from jcoldice.project.tasks import Boxes, Chunk, Columns, address, fold_tasks, rim_shape

Rimmed = Float[Array, " voxels"]
#: Vertex positions in voxel units, as [vertex][axis], and the weights at the vertices.
Simplices = tuple[Sequence[Columns], Columns]
Planes = tuple[int, ...]
Heights = Sequence[Sequence[Lanes]]


@dataclass(frozen=True)
class IntoGrid(Sink):
    """Adds blocks of simplices to a flat grid with a rim; `without_rim` finishes the job."""

    grid: Grid
    sequential: ClassVar[bool] = True

    def empty(self, values: Simplices, capacity: int) -> Rimmed:
        return jnp.zeros(math.prod(rim_shape(self.grid)), values[1][0].dtype)

    def add(self, total: Rimmed, values: Simplices, block: Block, addresses: Addresses) -> Rimmed:
        points, weights = values

        def orthants(chunk: Chunk) -> list[Lanes]:
            return _orthant_masses(chunk.heights(points), chunk.values(weights), chunk.live[0])

        return self._deposit(total, points, weights, block, orthants)

    def add_tangent(
        self, total: Rimmed, values: Simplices, tangents: Simplices, block: Block, addresses: Addresses
    ) -> Rimmed:
        (points, weights), (motions, gains) = values, tangents

        def orthants(chunk: Chunk) -> list[Lanes]:
            heights, needed = chunk.heights(points), chunk.live[0]
            terms = _orthant_masses(heights, chunk.values(gains), needed)
            for axis, motion in enumerate(zip(*motions, strict=True)):
                for i, flux in _fluxes(heights, axis, chunk.values(weights), chunk.values(motion), needed):
                    terms[i] -= flux
            return terms

        return self._deposit(total, points, gains, block, orthants)

    def pull_back(self, cotangent: Rimmed, values: Simplices, block: Block, addresses: Addresses) -> Simplices:
        (points, weights), dim = values, self.grid.dim
        boxes = Boxes.around(points, block.live, self.grid)
        whole = jnp.where(boxes.whole, take(cotangent, address(self.grid, boxes.top)) / (dim + 1), 0)
        whole = jnp.where(boxes.refused, jnp.nan, whole)

        def add_chunk(totals: Array, chunk: Chunk) -> Array:
            heights, weight, needed = chunk.heights(points), chunk.values(weights), chunk.live[0]
            voxels = [take(cotangent, voxel) for voxel in self._voxels_around(chunk)]
            factors = fenced(_orthant_factors, needed, voxels, _owned(chunk))

            def add_two_vertices(pair: Array, totals: Array) -> Array:
                hats = [[jnp.full_like(weight[0], 2 * pair + i == v) for v in range(dim + 1)] for i in (0, 1)]
                slopes = []
                for axis in range(dim):
                    order = (axis, *(other for other in range(dim) if other != axis))
                    with_axis = [
                        factor for factor, planes in zip(factors, _plane_sets(dim), strict=True) if axis in planes
                    ]
                    slopes.append(-fenced(mixed_fluxes, needed, _vertices(heights, order, weight, *hats), with_axis))
                slopes.append(fenced(mixed_masses, needed, _vertices(heights, range(dim), *hats), factors))
                for k, slope in enumerate(slopes):
                    totals = add_at(totals, (pair * (dim + 1) + k) * whole.size + chunk.owner, slope)
                return totals

            return jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), add_two_vertices, totals)

        nothing = jnp.zeros(2 * (dim + 1) * whole.size, jnp.promote_types(whole.dtype, jnp.complex64))
        pairs = fold_tasks(add_chunk, nothing, boxes).reshape(2, dim + 1, -1)
        by_vertex = [part for pair in pairs for part in (pair.real, pair.imag)][: dim + 1]
        return [list(slopes[:dim]) for slopes in by_vertex], [slopes[dim] + whole for slopes in by_vertex]

    def _deposit(
        self, total: Rimmed, points: Sequence[Columns], weights: Columns, block: Block, orthants: Callable[[Chunk], Any]
    ) -> Rimmed:
        boxes = Boxes.around(points, block.live, self.grid)
        mass = jnp.where(boxes.refused, jnp.nan, jnp.where(boxes.whole, _mean(weights), 0))
        total = add_at(total, address(self.grid, boxes.top), mass)

        def add_chunk(total: Rimmed, chunk: Chunk) -> Rimmed:
            moved = fenced(_voxel_masses, chunk.live[0], orthants(chunk), _owned(chunk))
            for voxel, mass in zip(self._voxels_around(chunk), moved, strict=True):
                total = add_at(total, voxel, mass)
            return total

        return fold_tasks(add_chunk, total, boxes)

    def _voxels_around(self, chunk: Chunk) -> list[Int[Array, " chunk"]]:
        own, shape = fenced(partial(address, self.grid), chunk.live[0], chunk.node), rim_shape(self.grid)
        return [own - int(np.ravel_multi_index(down, shape)) for down in product((0, 1), repeat=self.grid.dim)]


def without_rim(total: Rimmed, grid: Grid) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
    """The mass in each voxel, and the mass outside the grid."""
    mass, outside = total.reshape(rim_shape(grid)), jnp.zeros((), total.dtype)
    for axis in range(grid.dim):
        before = (slice(None),) * axis
        if grid.periodic:
            mass = mass[*before, 1:].at[*before, -1].add(mass[*before, 0])
        else:
            outside += mass[*before, 0].sum() + mass[*before, -1].sum()
            mass = mass[*before, 1:-1]
    return mass, outside


def _plane_sets(dim: int) -> list[Planes]:
    return [tuple(axis for axis in range(dim) if chosen[axis]) for chosen in product((0, 1), repeat=dim)]


def _owned(chunk: Chunk) -> list[Bool[Array, " chunk"]]:
    """For each set of planes, which tasks have its term."""
    masks = []
    for planes in _plane_sets(len(chunk.node)):
        mask = chunk.live
        for axis, is_top in enumerate(chunk.is_top):
            mask = mask if axis in planes else mask & is_top
        masks.append(mask)
    return masks


def _vertices(heights: Heights, planes: Sequence[int], *functions: Sequence[Lanes]) -> list[tuple[Lanes, ...]]:
    return [(*(h[axis] for axis in planes), *f) for h, *f in zip(heights, *functions, strict=True)]


def _orthant_masses(heights: Heights, weights: Sequence[Lanes], needed: Bool[Array, ""]) -> list[Lanes]:
    with_last = _plane_sets(len(heights[0]))[1::2]
    pairs = [fenced(masses_below, needed, _vertices(heights, planes, weights)) for planes in with_last]
    return [part for pair in pairs for part in (pair.real, pair.imag)]


def _fluxes(
    heights: Heights, axis: int, weights: Sequence[Lanes], motion: Sequence[Lanes], needed: Bool[Array, ""]
) -> Iterator[tuple[int, Lanes]]:
    """The mass that leaves each orthant through its plane on `axis`, as the vertices move along that axis."""
    with_axis = [(i, planes) for i, planes in enumerate(_plane_sets(len(heights[0]))) if axis in planes]
    for (first, _), (second, planes) in zip(with_axis[::2], with_axis[1::2], strict=True):
        order = (axis, *(other for other in planes if other != axis))
        pair = fenced(fluxes_below, needed, _vertices(heights, order, weights, motion))
        yield from ((first, pair.real), (second, pair.imag))


def _voxel_masses(orthants: Sequence[Lanes], owned: Sequence[Bool[Array, " chunk"]]) -> list[Lanes]:
    """Inclusion and exclusion. Entry i is the voxel one down on the axes of plane set i."""
    terms = [jnp.where(mask, term, 0) for mask, term in zip(owned, orthants, strict=True)]
    for axis in range(len(terms).bit_length() - 1):
        terms = [term if i >> axis & 1 else term - terms[i | 1 << axis] for i, term in enumerate(terms)]
    return terms


def _orthant_factors(voxels: list[Lanes], owned: Sequence[Bool[Array, " chunk"]]) -> list[Lanes]:
    """The transpose of `_voxel_masses`."""
    return jax.linear_transpose(lambda orthants: _voxel_masses(orthants, owned), voxels)(voxels)[0]


def _mean(values: Sequence[Lanes]) -> Lanes:
    return sum(values[1:], values[0]) / len(values)
