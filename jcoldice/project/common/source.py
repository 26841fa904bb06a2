"""Simplices as the projectors take them: made block by block, in voxel units."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from jcoldice.aliases import Columns, Points
from jcoldice.loops.blocks import Addresses, Block, Carry, Chosen, take
from jcoldice.loops.blockwise import Sink, blockwise, fold_blockwise

BLOCK = 8192


class Frame(NamedTuple):
    """Coordinates of each simplex's own: cell i of them begins at voxel (origin + i) * stride. All are whole."""

    origin: Columns
    stride: Float[Array, " block"]

    def at(self, rows: Int[Array, " lanes"]) -> "Frame":
        return jax.tree.map(lambda column: take(column, rows), self)


class Simplices(NamedTuple):
    points: Points  # [vertex][axis]
    weights: Columns  # at the vertices; their mean is the mass
    frame: Frame | None = None
    widths: Columns | None = None  # particles have one point, and a cloud of this share of a voxel; by default, all


class Source(eqx.Module):
    """The arguments of a `blockwise` loop whose kernel makes `Simplices`."""

    kernel: Callable[[PyTree, PyTree, PyTree], Simplices] = eqx.field(static=True)
    count: Int[Array, "*ends"] | Chosen
    rows: PyTree
    tables: PyTree = None
    address: Callable[[PyTree], Addresses] = eqx.field(static=True, default=lambda _: ())
    shared: PyTree = None

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def dtype(self) -> jax.typing.DTypeLike:
        return jax.tree.leaves(eqx.filter(self.rows, eqx.is_inexact_array))[0].dtype

    def into(self, sink: Sink) -> PyTree:
        """Differentiable."""
        return blockwise(self.kernel, sink, self.count, self.rows, self.tables, self.address, self.shared, BLOCK)

    def fold(self, body: Callable[[Carry, Simplices, Block], Carry], carry: Carry) -> Carry:
        def visit(carry: Carry, rows: PyTree, nodes: PyTree, block: Block) -> Carry:
            return body(carry, self.kernel(rows, nodes, shared), block)

        *arrays, shared = jax.lax.stop_gradient((self.rows, self.tables, self.shared))
        return fold_blockwise(visit, carry, self.count, arrays[0], arrays[1], self.address, BLOCK)

    def changed(self, change: Callable[[Simplices, Array], Simplices], column: Array) -> "Source":
        """Each simplex after a change that depends on its entry in `column`."""
        kernel, address = self.kernel, self.address
        return dataclasses.replace(
            self,
            kernel=lambda rows, nodes, shared: change(kernel(rows[0], nodes, shared), rows[1]),
            rows=(self.rows, column),
            address=lambda rows: address(rows[0]),
        )
