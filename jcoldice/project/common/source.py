"""Simplices as the projectors take them: made block by block, in voxel units."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from jcoldice.aliases import Columns, Points
from jcoldice.loops.blocks import Addresses, Block, Carry, take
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


class Source(eqx.Module):
    """The arguments of a `blockwise` loop whose kernel makes `Simplices`."""

    kernel: Callable[[PyTree, PyTree], Simplices] = eqx.field(static=True)
    count: Int[Array, "*ends"]
    rows: PyTree
    tables: PyTree = None
    address: Callable[[PyTree], Addresses] = eqx.field(static=True, default=lambda _: ())

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def dtype(self) -> jax.typing.DTypeLike:
        return jax.tree.leaves(eqx.filter(self.rows, eqx.is_inexact_array))[0].dtype

    def into(self, sink: Sink) -> PyTree:
        """Differentiable."""
        kernel = self.kernel
        return blockwise(
            lambda rows, nodes, _: kernel(rows, nodes),
            sink,
            self.count,
            self.rows,
            self.tables,
            self.address,
            size=BLOCK,
        )

    def fold(self, body: Callable[[Carry, Simplices, Block], Carry], carry: Carry) -> Carry:
        def visit(carry: Carry, rows: PyTree, nodes: PyTree, block: Block) -> Carry:
            return body(carry, self.kernel(rows, nodes), block)

        arrays = jax.lax.stop_gradient((self.rows, self.tables))
        return fold_blockwise(visit, carry, self.count, *arrays, self.address, BLOCK)

    def changed(self, change: Callable[[Simplices, Array], Simplices], column: Array) -> "Source":
        """Each simplex after a change that depends on its entry in `column`."""
        kernel, address = self.kernel, self.address
        return dataclasses.replace(
            self,
            kernel=lambda rows, nodes: change(kernel(rows[0], nodes), rows[1]),
            rows=(self.rows, column),
            address=lambda rows: address(rows[0]),
        )
