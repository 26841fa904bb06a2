"""From orthant masses to voxel masses, and the derivatives of that.

Along one axis, a simplex's whole mass goes to its top voxel, and each grid plane through it moves
the mass below that plane one voxel down. The product of this rule over the axes has a term for
each set of planes; the terms that lack an axis belong to the tasks at the top of that axis.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Lanes, Points
from jcoldice.loops.blocks import Addresses, Block, Carry, add_at, columns, fenced, take
from jcoldice.loops.blockwise import Sink
from jcoldice.project.common.compensated import CompensatedSums
from jcoldice.project.common.source import Simplices, Source
from jcoldice.project.common.tasks import Boxes, Chunk
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.orthant.bands import Whole, fold_bands
from jcoldice.project.orthant.kernels import (
    Pair,
    Vertex,
    fluxes_below,
    masses_below,
    mixed_fluxes,
    mixed_masses,
    products_below,
)

Rimmed = Float[Array, " voxels"]
Own = Float[Array, "chunk entries"]  # each task's row of a `_table`
Axes = tuple[int, ...]


class IntoGrid(Sink):
    """Adds blocks of simplices to the flat array of `voxels`."""

    voxels: Voxels
    sequential: ClassVar[bool] = True

    def empty(self, values: Simplices, capacity: int) -> Rimmed:
        return jnp.zeros(self.voxels.size, self.voxels.dtype)

    def add(self, total: Rimmed, values: Simplices, block: Block, addresses: Addresses) -> Rimmed:
        return _deposit(total, _add_plainly, self.voxels, values, block, _masses_in(values))

    def add_tangent(
        self, total: Rimmed, values: Simplices, tangents: Simplices, block: Block, addresses: Addresses
    ) -> Rimmed:
        (points, weights, *_), (motions, gains, *_) = values, tangents

        dim, table = self.voxels.grid.dim, _table(points, gains, weights, *zip(*motions, strict=True))

        def orthants(chunk: Chunk) -> list[Pair]:
            own = take(table, chunk.owner)
            terms = _parts(_orthants(masses_below, own, chunk, dim))
            for axis in range(dim):
                for i, flux in _fluxes(own, chunk, axis, dim + 1, dim + 2 + axis):
                    terms[i] -= flux
            return list(map(jax.lax.complex, terms[::2], terms[1::2]))

        return _deposit(total, _add_plainly, self.voxels, values._replace(weights=gains), block, orthants)

    def pull_back(self, cotangent: Rimmed, values: Simplices, block: Block, addresses: Addresses) -> Simplices:
        (points, weights, frame, _), dim = values, self.voxels.grid.dim
        boxes = Boxes.around(values, block.live, self.voxels.grid)
        whole = jnp.where(boxes.whole, take(cotangent, self.voxels.address(boxes.top, frame)) / (dim + 1), 0)
        whole = jnp.where(boxes.refused, jnp.nan, whole)

        table = _table(points, weights)

        def add_chunk(totals: Array, chunk: Chunk, dropped: Whole) -> Array:
            vertices, needed = _vertices(take(table, chunk.owner), chunk.node, range(dim + 1)), chunk.live[0]
            voxels = [
                take(cotangent, voxel)
                for voxel in self.voxels.around(chunk.node, frame and frame.at(chunk.owner), needed)
            ]
            factors = fenced(_orthant_factors, needed, voxels, chunk.tops, dropped)

            def add_two_vertices(pair: Array, totals: Array) -> Array:
                slopes = []
                for axis in range(dim):
                    order = (axis, *(other for other in range(dim) if other != axis), dim)
                    with_axis = [
                        factor for factor, planes in zip(factors, _plane_sets(dim), strict=True) if axis in planes
                    ]
                    slopes.append(-fenced(mixed_fluxes, needed, _with_hats(vertices, order, pair), with_axis))
                slopes.append(fenced(mixed_masses, needed, _with_hats(vertices, range(dim), pair), factors))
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

    def add(ledger: CompensatedSums, places: Sequence[Array], masses: Sequence[Lanes]) -> CompensatedSums:
        mass = jnp.concatenate(masses)
        return ledger.add(jnp.concatenate(places), mass.astype(ledger.sums.dtype), jnp.zeros_like(mass))

    def add_block(ledger: CompensatedSums, simplices: Simplices, block: Block) -> CompensatedSums:
        return _deposit(ledger, add, voxels, simplices, block, _masses_in(simplices))

    return source.fold(add_block, CompensatedSums.empty(voxels.size, voxels.dtype)).total


def product_sums(source: Source, factors: Float[Array, "simplices vertices"], voxels: Voxels) -> Rimmed:
    """The integral over mass of a function that is linear in each simplex."""

    def add_block(total: Rimmed, simplices: Simplices, block: Block) -> Rimmed:
        f = columns(block.read(factors))
        table, dim = _table(simplices.points, simplices.weights, f), voxels.grid.dim

        def orthants(chunk: Chunk) -> list[Pair]:
            return _orthants(products_below, take(table, chunk.owner), chunk, dim, dim + 1)

        whole = [w * (own + sum(f)) / (len(f) + 1) for w, own in zip(simplices.weights, f, strict=True)]
        return _deposit(total, _add_plainly, voxels, simplices._replace(weights=whole), block, orthants)

    return source.fold(add_block, jnp.zeros(voxels.size, voxels.dtype))


def _add_plainly(total: Rimmed, places: Sequence[Array], masses: Sequence[Lanes]) -> Rimmed:
    for place, mass in zip(places, masses, strict=True):
        total = add_at(total, place, mass)
    return total


def _masses_in(simplices: Simplices) -> Callable[[Chunk], list[Pair]]:
    table = _table(simplices.points, simplices.weights)
    return lambda chunk: _orthants(masses_below, take(table, chunk.owner), chunk, len(chunk.node))


def _deposit(
    total: Carry,
    add: Callable[[Carry, Sequence[Array], Sequence[Lanes]], Carry],
    voxels: Voxels,
    simplices: Simplices,
    block: Block,
    orthants: Callable[[Chunk], list[Pair]],
) -> Carry:
    boxes, frame = Boxes.around(simplices, block.live, voxels.grid), simplices.frame
    mass = jnp.where(boxes.refused, jnp.nan, jnp.where(boxes.whole, _mean(simplices.weights), 0))
    total = add(total, [voxels.address(boxes.top, frame)], [mass])

    def add_chunk(total: Carry, chunk: Chunk, dropped: Whole) -> Carry:
        moved = fenced(
            lambda pairs, *masks: _voxel_masses(_parts(pairs), *masks),
            chunk.live[0],
            orthants(chunk),
            chunk.tops,
            dropped,
        )
        return add(total, voxels.around(chunk.node, frame and frame.at(chunk.owner), chunk.live[0]), moved)

    return fold_bands(add_chunk, total, simplices.points, boxes, voxels.dtype, sorted_by_tops=voxels.grid.dim == 3)


def _plane_sets(dim: int) -> list[Axes]:
    return [tuple(axis for axis in range(dim) if chosen[axis]) for chosen in product((0, 1), repeat=dim)]


def _table(points: Points, *functions: Sequence[Lanes]) -> Float[Array, "block entries"]:
    """Each vertex's coordinates, and then its values of the functions."""
    entries = [x for point, *values in zip(points, *functions, strict=True) for x in (*point, *values)]
    return jnp.stack(entries, 1)


def _vertices(own: Own, node: Sequence[Whole], entries: Sequence[int]) -> list[Vertex]:
    """These entries, with the coordinates as heights above the node."""
    lanes, dim = columns(own), len(node)
    return [
        tuple(lanes[first + i] - node[i].astype(own.dtype) if i < dim else lanes[first + i] for i in entries)
        for first in range(0, len(lanes), len(lanes) // (dim + 1))
    ]


@cache
def _on(kernel: Callable[..., Pair], *entries: int) -> Callable[..., Pair]:
    """The entries are picked behind the fence, where that copies nothing."""
    return lambda own, node: kernel(_vertices(own, node, entries))


def _with_hats(vertices: Sequence[Vertex], entries: Sequence[int], pair: Array) -> list[Vertex]:
    """These entries, and the hat functions of a pair of vertices. So long a kernel is faster with its lanes apart."""
    return [
        (*(x[i] for i in entries), *(jnp.full_like(x[0], 2 * pair + i == v) for i in (0, 1)))
        for v, x in enumerate(vertices)
    ]


def _lacking(planes: Axes, dim: int) -> int:
    """The bits of the other axes, on which a task must be at the top to have this term."""
    return sum(1 << axis for axis in range(dim) if axis not in planes)


def _evaluated(kernel: Callable[..., Pair], own: Own, chunk: Chunk, planes: Axes, *functions: int) -> Pair:
    needed = _lacking(planes, len(chunk.node)) & ~chunk.any_tops == 0
    return fenced(_on(kernel, *planes, *functions), needed & chunk.live[0], own, chunk.node)


def _orthants(kernel: Callable[..., Pair], own: Own, chunk: Chunk, *functions: int) -> list[Pair]:
    """For each set of planes without the last, and with it."""
    return [_evaluated(kernel, own, chunk, planes, *functions) for planes in _plane_sets(len(chunk.node))[1::2]]


def _parts(pairs: Sequence[Pair]) -> list[Lanes]:
    return [part for pair in pairs for part in (pair.real, pair.imag)]


def _fluxes(own: Own, chunk: Chunk, axis: int, weights: int, motion: int) -> Iterator[tuple[int, Lanes]]:
    """The mass that leaves each orthant through its plane on `axis`, as the vertices move along that axis."""
    with_axis = [(i, planes) for i, planes in enumerate(_plane_sets(len(chunk.node))) if axis in planes]
    for (first, _), (second, planes) in zip(with_axis[::2], with_axis[1::2], strict=True):
        order = (axis, *(other for other in planes if other != axis))
        pair = _evaluated(fluxes_below, own, chunk, order, weights, motion)
        yield from ((first, pair.real), (second, pair.imag))


def _voxel_masses(orthants: Sequence[Lanes], tops: Whole, dropped: Whole) -> list[Lanes]:
    """Inclusion and exclusion. Entry i is the voxel one down on the axes of plane set i."""
    dim = len(orthants).bit_length() - 1
    owned = [(tops >= 0) & (_lacking(planes, dim) & ~tops == 0) for planes in _plane_sets(dim)]
    terms = [jnp.where(mask, term, 0) for mask, term in zip(owned, orthants, strict=True)]
    for axis in range(len(terms).bit_length() - 1):
        terms = [term if i >> axis & 1 else term - terms[i | 1 << axis] for i, term in enumerate(terms)]
    return [jnp.where(dropped >> i & 1 == 1, 0, term) for i, term in enumerate(terms)]


def _orthant_factors(voxels: list[Lanes], tops: Whole, dropped: Whole) -> list[Lanes]:
    """The transpose of `_voxel_masses`."""
    return jax.linear_transpose(lambda orthants: _voxel_masses(orthants, tops, dropped), voxels)(voxels)[0]


def _mean(values: Sequence[Lanes]) -> Lanes:
    return sum(values[1:], values[0]) / len(values)
