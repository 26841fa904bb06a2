"""From orthant masses to voxel masses, and the derivatives of that.

Along one axis, a simplex's whole mass goes to its top voxel, and each grid plane through it moves
the mass below that plane one voxel down. The product of this rule over the axes has a term for
each set of planes; the terms that lack an axis belong to the tasks at the top of that axis.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jcoldice.aliases import Flag, Lanes, Points
from jcoldice.loops.blocks import Addresses, Block, Carry, add_at, columns, fenced, take
from jcoldice.loops.blockwise import Sink
from jcoldice.project.common.ledger import Ledger
from jcoldice.project.common.source import Simplices, Source
from jcoldice.project.common.tasks import Boxes, Chunk
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.orthant.bands import Whole, fold_bands
from jcoldice.project.orthant.kernels import fluxes_below, masses_below, mixed_fluxes, mixed_masses, products_below

Rimmed = Float[Array, " voxels"]
Axes = tuple[int, ...]


class IntoGrid(Sink):
    """Adds blocks of simplices to the flat array of `voxels`."""

    voxels: Voxels
    sequential: ClassVar[bool] = True

    def empty(self, values: Simplices, capacity: int) -> Rimmed:
        return jnp.zeros(self.voxels.size, self.voxels.dtype)

    def add(self, total: Rimmed, values: Simplices, block: Block, addresses: Addresses) -> Rimmed:
        return _deposit(total, _add_plainly, self.voxels, values, block, partial(_masses_in, values))

    def add_tangent(
        self, total: Rimmed, values: Simplices, tangents: Simplices, block: Block, addresses: Addresses
    ) -> Rimmed:
        (points, weights, *_), (motions, gains, *_) = values, tangents

        def orthants(chunk: Chunk) -> list[Lanes]:
            heights, needed = chunk.heights(points), chunk.live[0]
            terms = _orthants(masses_below, heights, needed, chunk.values(gains))
            for axis, motion in enumerate(zip(*motions, strict=True)):
                for i, flux in _fluxes(heights, axis, chunk.values(weights), chunk.values(motion), needed):
                    terms[i] -= flux
            return terms

        return _deposit(total, _add_plainly, self.voxels, values._replace(weights=gains), block, orthants)

    def pull_back(self, cotangent: Rimmed, values: Simplices, block: Block, addresses: Addresses) -> Simplices:
        (points, weights, frame, _), dim = values, self.voxels.grid.dim
        boxes = Boxes.around(values, block.live, self.voxels.grid)
        whole = jnp.where(boxes.whole, take(cotangent, self.voxels.address(boxes.top, frame)) / (dim + 1), 0)
        whole = jnp.where(boxes.refused, jnp.nan, whole)

        def add_chunk(totals: Array, chunk: Chunk, dropped: Whole) -> Array:
            heights, weight, needed = chunk.heights(points), chunk.values(weights), chunk.live[0]
            voxels = [
                take(cotangent, voxel)
                for voxel in self.voxels.around(chunk.node, frame and frame.at(chunk.owner), needed)
            ]
            factors = fenced(_orthant_factors, needed, voxels, _owned(chunk), dropped)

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
        pairs = fold_bands(add_chunk, nothing, points, boxes, whole.dtype).reshape(2, dim + 1, -1)
        by_vertex = [part for pair in pairs for part in (pair.real, pair.imag)][: dim + 1]
        by_point, by_weight = [list(row[:dim]) for row in by_vertex], [row[dim] + whole for row in by_vertex]
        return Simplices(by_point, by_weight, jax.tree.map(jnp.zeros_like, frame))


def compensated_sums(source: Source, voxels: Voxels) -> Rimmed:
    """What `IntoGrid` gives, with no rounding in the sums over simplices."""

    def add(ledger: Ledger, places: Sequence[Array], masses: Sequence[Lanes]) -> Ledger:
        mass = jnp.concatenate(masses)
        return ledger.add(jnp.concatenate(places), mass.astype(ledger.sums.dtype), jnp.zeros_like(mass))

    def add_block(ledger: Ledger, simplices: Simplices, block: Block) -> Ledger:
        return _deposit(ledger, add, voxels, simplices, block, partial(_masses_in, simplices))

    return source.fold(add_block, Ledger.empty(voxels.size, voxels.dtype)).total


def product_sums(source: Source, factors: Float[Array, "simplices vertices"], voxels: Voxels) -> Rimmed:
    """The integral over mass of a function that is linear in each simplex."""

    def add_block(total: Rimmed, simplices: Simplices, block: Block) -> Rimmed:
        f = columns(block.read(factors))

        def orthants(chunk: Chunk) -> list[Lanes]:
            heights, functions = chunk.heights(simplices.points), map(chunk.values, (simplices.weights, f))
            return _orthants(products_below, heights, chunk.live[0], *functions)

        whole = [w * (own + sum(f)) / (len(f) + 1) for w, own in zip(simplices.weights, f, strict=True)]
        return _deposit(total, _add_plainly, voxels, simplices._replace(weights=whole), block, orthants)

    return source.fold(add_block, jnp.zeros(voxels.size, voxels.dtype))


def _add_plainly(total: Rimmed, places: Sequence[Array], masses: Sequence[Lanes]) -> Rimmed:
    for place, mass in zip(places, masses, strict=True):
        total = add_at(total, place, mass)
    return total


def _masses_in(simplices: Simplices, chunk: Chunk) -> list[Lanes]:
    return _orthants(masses_below, chunk.heights(simplices.points), chunk.live[0], chunk.values(simplices.weights))


def _deposit(
    total: Carry,
    add: Callable[[Carry, Sequence[Array], Sequence[Lanes]], Carry],
    voxels: Voxels,
    simplices: Simplices,
    block: Block,
    orthants: Callable[[Chunk], list[Lanes]],
) -> Carry:
    boxes, frame = Boxes.around(simplices, block.live, voxels.grid), simplices.frame
    mass = jnp.where(boxes.refused, jnp.nan, jnp.where(boxes.whole, _mean(simplices.weights), 0))
    total = add(total, [voxels.address(boxes.top, frame)], [mass])

    def add_chunk(total: Carry, chunk: Chunk, dropped: Whole) -> Carry:
        moved = fenced(_voxel_masses, chunk.live[0], orthants(chunk), _owned(chunk), dropped)
        return add(total, voxels.around(chunk.node, frame and frame.at(chunk.owner), chunk.live[0]), moved)

    return fold_bands(add_chunk, total, simplices.points, boxes, voxels.dtype)


def _plane_sets(dim: int) -> list[Axes]:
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


def _vertices(heights: Points, planes: Sequence[int], *functions: Sequence[Lanes]) -> list[tuple[Lanes, ...]]:
    return [(*(h[axis] for axis in planes), *f) for h, *f in zip(heights, *functions, strict=True)]


def _orthants(kernel: Callable[..., Array], heights: Points, needed: Flag, *functions: Sequence[Lanes]) -> list[Lanes]:
    with_last = _plane_sets(len(heights[0]))[1::2]
    pairs = [fenced(kernel, needed, _vertices(heights, planes, *functions)) for planes in with_last]
    return [part for pair in pairs for part in (pair.real, pair.imag)]


def _fluxes(
    heights: Points, axis: int, weights: Sequence[Lanes], motion: Sequence[Lanes], needed: Flag
) -> Iterator[tuple[int, Lanes]]:
    """The mass that leaves each orthant through its plane on `axis`, as the vertices move along that axis."""
    with_axis = [(i, planes) for i, planes in enumerate(_plane_sets(len(heights[0]))) if axis in planes]
    for (first, _), (second, planes) in zip(with_axis[::2], with_axis[1::2], strict=True):
        order = (axis, *(other for other in planes if other != axis))
        pair = fenced(fluxes_below, needed, _vertices(heights, order, weights, motion))
        yield from ((first, pair.real), (second, pair.imag))


def _voxel_masses(orthants: Sequence[Lanes], owned: Sequence[Bool[Array, " chunk"]], dropped: Whole) -> list[Lanes]:
    """Inclusion and exclusion. Entry i is the voxel one down on the axes of plane set i."""
    terms = [jnp.where(mask, term, 0) for mask, term in zip(owned, orthants, strict=True)]
    for axis in range(len(terms).bit_length() - 1):
        terms = [term if i >> axis & 1 else term - terms[i | 1 << axis] for i, term in enumerate(terms)]
    return [jnp.where(dropped >> i & 1 == 1, 0, term) for i, term in enumerate(terms)]


def _orthant_factors(voxels: list[Lanes], owned: Sequence[Bool[Array, " chunk"]], dropped: Whole) -> list[Lanes]:
    """The transpose of `_voxel_masses`."""
    return jax.linear_transpose(lambda orthants: _voxel_masses(orthants, owned, dropped), voxels)(voxels)[0]


def _mean(values: Sequence[Lanes]) -> Lanes:
    return sum(values[1:], values[0]) / len(values)
