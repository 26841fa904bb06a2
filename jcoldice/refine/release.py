"""Turn lattice cells of the sheet into particles. The paper does not do this.

A cell is released whole, and its particles stand on a regular sub-lattice in Lagrangian space. So their number is
bounded however deep the cell was refined, and they start without Poisson noise.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Mask
from jcoldice.loops.blocks import Block, columns, fold_blocks, running_count, take
from jcoldice.mesh_arrays.elements import barycentric, shape_functions
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.integrals import moments_of
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.pieces import simplex_cells
from jcoldice.mesh_arrays.sheet import Sheet, wrapped
from jcoldice.parallel.seam import hash_of, leaders_of
from jcoldice.refine.election import select
from jcoldice.refine.options import Refinement

#: A release frees this share of the budget, so that the next is some steps away.
HEADROOM = 0.1


class Cells(NamedTuple):
    """The lattice cell of each row, and that cell's leader, which is one of its simplices that stands for all."""

    cell: Int[Array, "simplices dim"]
    leader: Int[Array, " simplices"]
    live: Mask

    @classmethod
    def of(cls, sheet: Sheet, kept: Mask) -> "Cells":
        index, live = simplex_cells(sheet), kept & (sheet.level >= 0)
        label = [take(sheet.node_fields[SHEET], sheet.simplices[:, 0])] if SHEET in sheet.node_fields else []
        return cls(jnp.stack(index, 1), leaders_of([*index, *label], live), live)

    def total(self, values: Array) -> Array:
        """The sum of the values over each cell's simplices, stored in its leader's row."""
        places = jnp.where(self.live, self.leader, len(self.leader))
        return jnp.zeros_like(values).at[places].add(values, mode="drop")


def worst_cells(sheet: Sheet, cells: Cells, refinement: Refinement) -> Mask:
    """Mark the simplices of the cells to release.

    These are the cells that have passed the maximum level and, if the mesh is over its budget, the fullest of the
    others. A binary search finds how full a cell must be to go.
    """
    devices, counts = sheet.devices, cells.total(jnp.ones(sheet.capacity, jnp.int32))
    chosen = jnp.zeros(sheet.capacity, bool)
    if refinement.max_level is not None:
        chosen = cells.total((sheet.level > refinement.max_level).astype(jnp.int32)) > 0
    if refinement.budget is not None:
        dtype, budget = sheet.u.dtype, refinement.budget
        score = jnp.minimum(counts, 2**19 - 1) << 12 | (hash_of(columns(cells.cell), 0) >> 20).astype(jnp.int32)

        def held_by(among: Mask) -> Array:
            return devices.sum(jnp.where(among & ~chosen, counts, 0).sum(dtype=jnp.int32).astype(dtype))

        def raise_bar(bit: Array, bar: Array) -> Array:
            higher = bar | 2**30 >> bit
            return jnp.where(held_by(score >= higher) >= left - (1 - HEADROOM) * budget, higher, bar)

        left = held_by(counts > 0)
        chosen |= (left > budget) & (score >= jax.lax.fori_loop(jnp.int32(0), jnp.int32(31), raise_bar, jnp.int32(0)))
    return cells.live & take(chosen, cells.leader)


def particles_from(sheet: Sheet, cells: Cells, released: Mask, side: int) -> tuple[Sheet, Int[Array, ""]]:
    """A sheet with a row and a node for each new particle that the capacity holds, and the number of released cells.

    The particles sample the quadratic elements, and together have their cell's mass and momentum.
    """
    capacity, dim, each = sheet.capacity, sheet.dim, side**sheet.dim
    rank = running_count(released & (cells.leader == jnp.arange(capacity, dtype=jnp.int32)))
    sites = ((np.indices((side,) * dim).reshape(dim, -1).T + 0.5) / side).astype(sheet.u.dtype)
    host = _hosts(sheet, cells, released, take(rank, cells.leader) - 1, sites)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    live, site, leader = slots // each < rank[-1], jnp.asarray(sites)[slots % each], take(cells.leader, host)
    elements, index = take(sheet.simplices, host), take(cells.cell, host)
    where = jnp.where(live[:, None], barycentric(_in_cell(sheet, elements, index), site), 0)
    shapes = columns(shape_functions(where, 2))

    def sampled(field: Array) -> Array:
        if not jnp.issubdtype(field.dtype, jnp.inexact):
            return take(field, elements[:, 0])
        terms = zip(shapes, columns(elements), strict=True)
        return reduce(add, (shape.reshape(-1, *[1] * (field.ndim - 1)) * take(field, node) for shape, node in terms))

    def over_cell(values: Array) -> Array:
        return take(jnp.zeros_like(values).at[slots // each].add(values), slots // each)

    new = sheet.changed(sampled, lambda field: take(field, host))
    # Each bisection halves a simplex's volume. The floor serves a cell whose mass all lies between the sites.
    density = jnp.maximum((new.weights * where).sum(1) * jnp.exp2(new.level.astype(where.dtype)), 0)
    mass = jnp.where(live, take(cells.total(sheet.mass), leader), 0)
    density = jnp.where(live, density / jnp.where(mass > 0, mass, 1), 0) + 1e-20
    share = density / over_cell(density)
    velocity = take(cells.total(_momenta(sheet)), leader) / jnp.where(mass > 0, mass, 1)[:, None]
    miss = jnp.where(mass[:, None] > 0, velocity - over_cell(share[:, None] * new.u), 0)
    lattice = sheet.lattice
    q = along_last_axis(lattice.origin, site) + (index.astype(site.dtype) + site) * along_last_axis(
        lattice.spacing, site
    )
    return new.replace(
        q=wrapped(lattice, q),
        u=new.u + miss,
        simplices=jnp.broadcast_to(len(sheet.u) + slots[:, None], elements.shape),
        weights=jnp.broadcast_to((mass * share)[:, None], sheet.weights.shape),
        level=jnp.full_like(sheet.level, -1),
        ancestry=jax.tree.map(jnp.zeros_like, sheet.ancestry),
    ), rank[-1]


def _momenta(sheet: Sheet) -> Float[Array, "simplices dim"]:
    """The momentum of each simplex, integrated over its quadratic element."""
    moments = moments_of(sheet.dim, 2, sheet.weights.shape[1]).sum(2).astype(sheet.u.dtype)
    masses = columns((sheet.weights[..., None] * moments[None]).sum(1))
    terms = zip(masses, columns(sheet.simplices), strict=True)
    return reduce(add, (mass[:, None] * take(sheet.u, node) for mass, node in terms))


def _in_cell(sheet: Sheet, elements: Array, index: Int[Array, "rows dim"]) -> Float[Array, "rows vertices dim"]:
    """The Lagrangian positions of the vertices, in the units where their cell spans [0, 1]."""
    place = sheet.lattice.in_voxels(take(sheet.q, elements[:, : sheet.dim + 1])) - index[:, None].astype(sheet.u.dtype)
    n = along_last_axis(sheet.lattice.shape, place)
    return place - n * jnp.round((place - 0.5) / n) if sheet.lattice.periodic else place


def _hosts(sheet: Sheet, cells: Cells, released: Mask, rank: Array, sites: np.ndarray) -> Int[Array, " slots"]:
    """The simplex that holds each site of each released cell. Where rounding leaves none, a near one serves."""
    chosen, capacity, each = (
        select(lambda _, rows: take(released, rows), sheet, sheet.span, 2048),
        sheet.capacity,
        len(sites),
    )
    # Many sites lie on the diagonals of their cell. A nudge puts them on one side, whatever the order of storage.
    nudged = jnp.asarray(sites + 1e-5 * np.sqrt([[2, 3, 7][: sheet.dim]]), sheet.u.dtype)

    def claim(claims: Array, block: Block) -> Array:
        rows = block.read(chosen.rows)
        vertices = _in_cell(sheet, take(sheet.simplices, rows), take(cells.cell, rows))
        depth = barycentric(vertices[:, None], nudged[None]).min(2)
        grade = sum((depth >= -slack).astype(jnp.int32) for slack in (0, 1e-6, 1e-4, 1e-2, 1))
        first = jnp.minimum(block.where(take(rank, rows), capacity), capacity // each + 1) * each
        places = jnp.where(grade > 0, first[:, None] + jnp.arange(each, dtype=jnp.int32)[None], capacity)
        return claims.at[places].max(grade << 28 | rows[:, None], mode="drop")

    return fold_blocks(claim, jnp.zeros(capacity, jnp.int32), chosen.length, capacity, 64) & 2**28 - 1
