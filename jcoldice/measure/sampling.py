"""Particles that stand for the sheet: a random sample of it, or the nodes of its lattice."""

import math
from functools import singledispatch
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jcoldice.arguments import seed_words
from jcoldice.errors import InputError, counts_per_axis
from jcoldice.lattice.nodes import node_lattice, sites_of
from jcoldice.lattice.sheet import Lattice
from jcoldice.loops.blocks import columns, take
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.mesh_arrays.elements import shape_functions
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.pieces import whole_piece
from jcoldice.mesh_arrays.sheet import Sheet, unwrapped, wrapped
from jcoldice.project.maps import at_places

MOST_PARTICLES = 2**28


class Particles(NamedTuple):
    q: Float[Array, "particles dim"]
    x: Float[Array, "particles dim"]
    u: Float[Array, "particles dim"]


@of_sheet_or_state
def sample_particles(source: Sheet, count: int, seed: int = 0) -> Particles:
    """Return the `q`, the unwrapped `x` and the `u` of `count` particles of equal mass, by equation (30).

    Each simplex gets its share of them to within one, at random places. A released particle is drawn
    by its mass too, and so may repeat, as may the node of a wound cell after a hybrid run. A sheet on several devices
    is first gathered on the host.
    """
    if counts_per_axis("count", count, 1)[0] > MOST_PARTICLES:
        raise InputError(f"{count:,} particles pass the limit of {MOST_PARTICLES:,}; draw fewer, with several seeds")
    key = jax.random.key(seed) if type(seed) is int else jax.random.wrap_key_data(seed_words(seed), impl="threefry2x32")
    return _sampled(source if source.partition is None else whole_piece(source), count, key)


@singledispatch
def lattice_particles(sheet: Sheet, user: str) -> list[Float[np.ndarray, "particles dim"]]:
    """Return q, the unwrapped x and u of the nodes that a periodic sheet began with, in their lattice's order."""
    piece, nodes = whole_piece(sheet), node_lattice(sheet.lattice)
    q, count = np.asarray(piece.q, float), math.prod(nodes.shape)
    # Refinement only adds nodes between these, and releasing a cell takes some of them away.
    rows = np.flatnonzero(np.all([abs((each + 0.5) % 1 - 0.5) < 1e-3 for each in nodes.in_voxels(q).T], 0))  # type: ignore[arg-type]
    per_volume = np.asarray(piece.weights) * 2.0 ** np.asarray(piece.level)[:, None]
    even = np.ptp(per_volume) <= 1e-4 * per_volume.max() and np.min(piece.level) >= 0
    order = np.full(count, -1)
    order[sites_of(sheet.lattice, q[rows])] = rows
    if not sheet.lattice.periodic or not even or order.min() < 0 or SHEET in sheet.node_fields:
        raise InputError(
            f"{user} takes the nodes as particles of one mass, and so needs one periodic sheet of even density that "
            "has released no cells; for this one, export a random sample of particles"
        )
    return [q[order], q[order] + np.asarray(piece.displacement)[order], np.asarray(piece.u)[order].astype(float)]


@lattice_particles.register
def _(sheet: Lattice, user: str) -> list:
    piece = whole_piece(sheet)
    return [np.asarray(each, float) for each in (piece.q, np.add(piece.q, piece.displacement, dtype=float), piece.u)]


@eqx.filter_jit
def _sampled(source: Sheet, count: int, key: PRNGKeyArray) -> Particles:
    sheet = source.as_mesh()
    keys, dtype, width = jax.random.split(key, 3), sheet.u.dtype, sheet.dim + 1
    weights = jax.lax.stop_gradient(jnp.broadcast_to(sheet.weights, (sheet.capacity, width)))
    below = jnp.cumsum(weights.sum(1))
    shares = (jnp.arange(count, dtype=dtype) + jax.random.uniform(keys[0], (), dtype)) / count
    rows = jnp.minimum(jnp.searchsorted(below, shares * below[-1], "right"), sheet.simplex_count - 1)
    # A linear density is a mixture of Dirichlet distributions, each with one vertex counted twice.
    draws = jax.random.exponential(keys[1], (count, width + 1), dtype)
    doubled = jax.random.categorical(keys[2], jnp.log(take(weights, rows)))
    where = (draws[:, 1:] + draws[:, :1] * jax.nn.one_hot(doubled, width, dtype=dtype)) / draws.sum(1, keepdims=True)
    elements = take(sheet.simplices, rows)
    q = wrapped(sheet.lattice, (where[..., None] * unwrapped(sheet.lattice, take(sheet.q, elements[:, :width]))).sum(1))
    terms = list(zip(columns(shape_functions(where, 2)), columns(elements), strict=True))
    displacement, u = (
        sum(s[:, None] * take(field, node) for s, node in terms) for field in (sheet.displacement, sheet.u)
    )
    return Particles(q, *at_places(source, q, (q + displacement, jnp.asarray(u))))
