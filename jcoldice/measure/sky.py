"""The nodes as they cross the past light cone, and catalogues of them on the sky.

We sit at the corner of the box, which repeats in all directions. Right ascension runs from the x axis toward y.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.cosmology import HUBBLE_LENGTH, Cosmology
from jcoldice.errors import InputError
from jcoldice.measure.friends import groups_of_friends
from jcoldice.mesh_arrays.sheet import Sheet

#: No node is taken to move further than this many Mpc/h from its site. That is ten times the rms on one axis today.
_FARTHEST_MOVE = 60.0
#: A row holds a place in Mpc/h, its slope by the growing mode, and 1. It is zero until the node has crossed.
Crossings = Float[Array, "copies nodes 7"]


class Catalogue(NamedTuple):
    """Objects on the sky. Angles are in degrees.

    Attributes:
        redshift: The observed one, with the Doppler shift.
        true_redshift: That of the expansion alone.
        x: The comoving place in Mpc/h at which the observed redshift puts each.
        weight: A tracer's weight, or a halo's mass in Msun/h.
    """

    ra: Float[Array, " objects"]
    dec: Float[Array, " objects"]
    redshift: Float[Array, " objects"]
    true_redshift: Float[Array, " objects"]
    x: Float[Array, "objects 3"]
    weight: Float[Array, " objects"]


def copies_seen(box: float, distance: float, radius: float) -> Float[np.ndarray, "copies 3"]:
    """Return the corners of the copies of the box whose nodes may come within `radius` degrees of the x axis."""
    count = math.ceil((distance + _FARTHEST_MOVE) / box)
    if count > 64:
        raise InputError("a catalogue may be 64 boxes deep; use a larger box, or a shallower cone")
    corners = box * (np.indices((2 * count,) * 3).reshape(3, -1).T - count)
    nearest, middle = np.linalg.norm(np.clip(0, corners, corners + box), axis=1), corners + box / 2
    away, ball = np.linalg.norm(middle, axis=1), box * 3**0.5 / 2 + _FARTHEST_MOVE
    spread = np.where(away > ball, np.arcsin(np.minimum(ball / away, 1)), np.pi)
    in_view = np.arccos(middle[:, 0] / away) - spread < math.radians(radius)
    return corners[in_view & (nearest < distance + _FARTHEST_MOVE)]


def crossings(before: Sheet, after: Sheet, cosmology: Cosmology, box: float, corners: np.ndarray) -> Crossings:
    """Return the rows of the nodes that cross the cone in this step. Their paths are cubics in the growing mode."""
    if not after.hybrid:
        raise InputError('a catalogue on the sky follows the nodes of a lattice; use scheme = "hybrid"')
    dtype, times = after.u.dtype, jnp.stack([before.time, (before.time + after.time) / 2, after.time])
    growth, speed, reach = (
        each.astype(dtype) for each in (*_growing_mode(cosmology, times), cosmology.distance(times))
    )
    ends = before.x, after.x, before.u / speed[0], after.u / speed[2]
    x0, x1, v0, v1 = (box * after.devices.gather(each).reshape(-1, 3) for each in ends)
    # The share of the step's growth is a parabola in the share of the way that the cone sweeps in it.
    rise, sweep = (
        jnp.where(after.time > before.time, span, 1) for span in (growth[2] - growth[0], reach[0] - reach[2])
    )
    half = jnp.where(after.time > before.time, (reach[0] - reach[1]) / sweep, 0.5)
    bend = ((growth[1] - growth[0]) / rise - half) / (half * (1 - half))

    def of_copy(corner: Float[Array, " 3"]) -> Array:
        def away(x: Array) -> Array:
            return jnp.sqrt(((x + corner[None]) ** 2).sum(1, keepdims=True) + 1e-12)

        x = x0
        for _ in range(2):  # A node moves a thousand times slower than the cone.
            t = jnp.clip((reach[0] - away(x)) / sweep, 0, 1)
            s = t + bend * t * (1 - t)
            x = x0 + s * (x1 - x0) + s * (1 - s) * ((1 - s) * (rise * v0 - x1 + x0) - s * (rise * v1 - x1 + x0))
        rows = jnp.concatenate([x + corner[None], v0 + s * (v1 - v0), jnp.ones_like(s)], 1)
        return jnp.where((away(x0) < reach[0]) & (away(x1) >= reach[2]), rows, 0)

    return jax.lax.map(jax.checkpoint(of_copy), corners.astype(dtype))


def _growing_mode(cosmology: Cosmology, a: Array) -> tuple[Array, Array]:
    """Return D and its slope dD / d(tau)."""
    modes = cosmology.growth(a)
    return modes.first, modes.first * modes.first_rate * a**2 * cosmology.hubble(a)


def haloes_among(rows: Float[np.ndarray, "nodes 6"], length: float, least: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean row and the number of members of each group of friends, the heaviest first."""
    x = rows[:, :3] - rows[:, :3].min(0)
    groups = np.unique(groups_of_friends(x, x.max(0) + 3 * length, length), return_inverse=True)[1]
    members = np.bincount(groups)
    kept = np.argsort(-members, kind="stable")[: np.count_nonzero(members >= least)]
    return np.stack([np.bincount(groups, column)[kept] / members[kept] for column in rows.T], 1), members[kept]


def on_the_sky(
    rows: Float[ArrayLike, "rows 6"],
    weight: Float[ArrayLike, " rows"],
    cosmology: Cosmology,
    distance: float,
    radius: float,
) -> Catalogue:
    """Make the catalogue of those rows that lie within the `distance`, and within `radius` degrees of the x axis."""
    table = np.linspace(-_FARTHEST_MOVE, distance + _FARTHEST_MOVE, 1024)
    found, r = _described(jnp.asarray(rows), jnp.asarray(weight), cosmology, table, cosmology.scale_factor_at(table))
    r, ahead = (np.asarray(jax.lax.stop_gradient(each)) for each in (r, rows[:, 0]))  # type: ignore[index]
    kept = np.flatnonzero((r > 0) & (r <= distance) & ((radius == 180) | (ahead >= r * math.cos(math.radians(radius)))))
    return _rows_of(found, kept)


@jax.jit
def _described(
    rows: Array, weight: Array, cosmology: Cosmology, distances: Any, times: Array
) -> tuple[Catalogue, Array]:
    """Return all rows as a catalogue, and their true distances. The last two arguments are a table of the cone."""
    x, slope = jnp.split(rows, 2, 1)
    squared = (x**2).sum(1)
    r = jnp.sqrt(jnp.where(squared > 0, squared, 1))
    sight, speeds = x / r[:, None], _growing_mode(cosmology, times)[1]
    a, speed = (jnp.interp(r, distances, each) for each in (times, speeds))
    stretch = (1 + (slope * sight).sum(1) * speed / (a * HUBBLE_LENGTH)) / a
    ra, dec = jnp.degrees(jnp.arctan2(x[:, 1], x[:, 0])) % 360, jnp.degrees(jnp.arcsin(jnp.clip(sight[:, 2], -1, 1)))
    seen = jnp.interp(stretch, 1 / times, distances, "extrapolate", "extrapolate")
    return Catalogue(ra, dec, stretch - 1, 1 / a - 1, sight * seen[:, None], weight), r * (squared > 0)


@jax.jit
def _rows_of(found: Catalogue, kept: Any) -> Catalogue:
    return jax.tree.map(lambda column: column[kept], found)
