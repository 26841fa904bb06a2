"""The paper's projector: Franklin's sums over all corners, with the control of accuracy of section 3.4."""

from functools import cache, reduce
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Columns, Mask, Rows
from jcoldice.loops.blocks import Block, fenced, fold_where, set_at, take, when
from jcoldice.project.common.compensated import CompensatedSums
from jcoldice.project.common.source import Frame, Simplices, Source
from jcoldice.project.common.tasks import Boxes, Chunk, fold_tasks
from jcoldice.project.common.voxels import Voxels
from jcoldice.project.common.wide import power_of_two_below
from jcoldice.project.franklin.corners import Candidates, Corners, careful_corners, fast_corners, kinds, may_exist
from jcoldice.project.franklin.digits import quantum


def franklin_sums(
    source: Source, voxels: Voxels, tolerance: float
) -> tuple[Float[Array, " voxels"], Float[Array, " voxels"]]:
    """Return the mass in each voxel, equations (9) and (10), and its estimated error.

    If a voxel misses the tolerance, a second round takes all its corners in twice the precision, as in section 3.4.
    """
    nothing = CompensatedSums.empty(voxels.size, source.dtype)

    def one_round(loop: tuple[Array, CompensatedSums, Mask]) -> tuple[Array, CompensatedSums, Mask]:
        rounds, _, lacking = loop
        running = source.fold(
            lambda running, simplices, block: _Block(voxels, simplices, block, lacking, rounds > 0).add_to(running),
            nothing,
        )
        return rounds + 1, running, running.error > tolerance * jnp.abs(running.total)

    start = jnp.int32(0), nothing, jnp.zeros(voxels.size, bool)
    running = jax.lax.while_loop(lambda loop: (loop[0] == 0) | (loop[0] == 1) & loop[2].any(), one_round, start)[1]
    # A sum that is smaller than its error even now is the residue of a piece of no volume.
    total, error = running.total, running.error
    return jnp.where((jnp.abs(total) <= error) & (error > tolerance * jnp.abs(total)), 0, total), error


class _Block:
    """A block of simplices, whose corners `add_to` visits one kind after another (section 3.2)."""

    def __init__(self, voxels: Voxels, simplices: Simplices, block: Block, lacking: Mask, redo: Array) -> None:
        self.voxels, self.lacking, self.redo, self.dim = voxels, lacking, redo, voxels.grid.dim
        by_axis = list(zip(*simplices.points, strict=True))
        self.scale = [_scale(values) for values in by_axis]
        points = [[_snapped(x, scale) for x, scale in zip(p, self.scale, strict=True)] for p in simplices.points]
        self.simplices = simplices._replace(points=points)
        too_wide = reduce(jnp.minimum, self.scale) < 16 * float(jnp.finfo(self.scale[0].dtype).eps)
        boxes = Boxes.around(self.simplices, block.live, voxels.grid)
        # A plane that a simplex only touches from below cuts nothing off, and would make every predicate a tie.
        highest = [reduce(jnp.maximum, values) for values in zip(*points, strict=True)]
        touched = [(x == top) & (count > 0) for x, top, count in zip(highest, boxes.top, boxes.planes, strict=True)]
        self.boxes = boxes.up_to([top - only.astype(jnp.int32) for top, only in zip(boxes.top, touched, strict=True)])
        self.refused, self.live = self.boxes.refused | self.boxes.cut & too_wide, self.boxes.cut & ~too_wide

    def add_to(self, running: CompensatedSums) -> CompensatedSums:
        # In one voxel, the terms of a simplex's vertices are known to add up to its mass.
        weights, frame = self.simplices.weights, self.simplices.frame
        mass = jnp.where(self.refused, jnp.nan, jnp.where(self.boxes.whole, reduce(jnp.add, weights) / len(weights), 0))
        error = 2 * float(jnp.finfo(mass.dtype).eps) * jnp.abs(mass)
        running = running.add(self.voxels.address(self.boxes.top, frame), mass.astype(running.sums.dtype), error)
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(kinds(self.dim))), self._add_kind, running)

    def _add_kind(self, index: Int[Array, ""], running: CompensatedSums) -> CompensatedSums:
        kind, face = jnp.asarray(kinds(self.dim))[index], jnp.asarray(_faces(self.dim))[index]
        points = [
            [jax.lax.select_n(vertex, *values) for values in zip(*self.simplices.points, strict=True)]
            for vertex in face
        ]
        boxes = Boxes.around(self.simplices._replace(points=points), self.live, self.voxels.grid)
        boxes = boxes.up_to(self.boxes.top)
        nodes = [jnp.where(kind[r] < 0, planes, 1) for r, planes in enumerate(boxes.planes)]
        crossed = reduce(jnp.logical_and, [count > 0 for count in nodes], self.live)
        dtype = self.voxels.dtype

        def candidates(owner: Rows, node: list[Rows]) -> Candidates:
            columns = self.simplices.points, self.scale, boxes.planes, self.simplices.weights
            points, scale, planes, weights = jax.tree.map(lambda column: take(column, owner).astype(dtype), columns)
            return Candidates(kind, points, scale, [n.astype(dtype) for n in node], planes, weights)

        def add_chunk(running: CompensatedSums, chunk: Chunk) -> CompensatedSums:
            def add_some(running: CompensatedSums, lanes: Rows, live: Array) -> CompensatedSums:
                owner = take(chunk.owner, lanes)
                found = candidates(owner, [take(n, lanes) for n in chunk.node])
                return self._add_corners(
                    running, index, found, live, self.simplices.frame and self.simplices.frame.at(owner)
                )

            def sifted(live: Array) -> Array:
                return live & fenced(may_exist, live[0], candidates(chunk.owner, list(chunk.node))._replace(weights=()))

            # A vertex is always a corner, and an edge crosses every plane in its bounding box.
            return fold_where(add_some, running, when((kind < 0).sum() > 1, sifted, chunk.live), 512)

        return fold_tasks(add_chunk, running, boxes.top, nodes, crossed, dtype)

    def _add_corners(
        self, running: CompensatedSums, index: Array, found: Candidates, live: Array, frame: Frame | None
    ) -> CompensatedSums:
        sides = jnp.asarray(_sides(self.dim))[index]
        count = 2 ** (found.kind < 0).sum(dtype=jnp.int32)

        def address(corners: Corners, side: Array, valid: Array) -> Rows:
            voxel = [jnp.where(valid, v, n).astype(jnp.int32) for v, n in zip(corners.voxel, found.node, strict=True)]
            return self.voxels.address([v - sides[side, r] for r, v in enumerate(voxel)], frame)

        def take_care(corners: Corners, lanes: Rows, wanted: Array) -> Corners:
            some = jax.tree.map(lambda column: take(column, lanes), found[1:])
            places = jnp.where(wanted, lanes, len(live))
            better = careful_corners(Candidates(found.kind, *some), wanted[0])
            return jax.tree.map(lambda old, new: set_at(old, places, new, mode="drop"), corners, better)

        corners = fenced(fast_corners, live[0], found)
        sure = ~jnp.isnan(corners.error + sum(corners.voxel))
        doubtful = jax.lax.fori_loop(
            jnp.int32(0),
            jnp.where(self.redo, count, 0),
            lambda side, doubtful: doubtful | take(self.lacking, address(corners, side, sure)),
            ~sure,
        )
        corners = fold_where(take_care, corners, live & doubtful, 64)

        def add_side(side: Array, running: CompensatedSums) -> CompensatedSums:
            term = jnp.where(live, jnp.where(sides[side].sum(dtype=jnp.int32) % 2 == 0, corners.term, -corners.term), 0)
            return running.add(address(corners, side, live), term, jnp.where(live, corners.error, 0))

        return jax.lax.fori_loop(jnp.int32(0), count, add_side, running)


def _scale(values: Columns) -> Float[Array, " block"]:
    extent, info = reduce(jnp.maximum, values) - reduce(jnp.minimum, values), jnp.finfo(values[0].dtype)
    return 0.5 / power_of_two_below(jnp.maximum(extent, float(info.tiny) / quantum(extent.dtype)))


def _snapped(x: Float[Array, " block"], scale: Float[Array, " block"]) -> Float[Array, " block"]:
    """Round to a multiple of the exact arithmetic's quantum. This changes only coordinates very near zero."""
    step = quantum(x.dtype)
    return jnp.where(jnp.abs(x) * scale < 1, jnp.round(x * scale / step) * step / scale, x)


@cache
def _faces(dim: int) -> Int[np.ndarray, "kinds vertices"]:
    """List the vertices of each kind's face, repeated to one length."""
    return np.array([np.resize(np.setdiff1d(range(dim + 1), kind), dim + 1) for kind in kinds(dim)], np.int32)


@cache
def _sides(dim: int) -> Int[np.ndarray, "kinds sides dim"]:
    """List the voxels around each kind of corner, as steps down from the highest."""
    steps = [list(product(*([0, 1] if wall < 0 else [0] for wall in kind))) for kind in kinds(dim)]
    return np.array([np.resize(step, (2**dim, dim)) for step in steps], np.int32)
