"""The exact volume that a convex body shares with a ball around the origin.

It is a sum over the body's facets, of the cone from the origin to each. Every facet is cut into right triangles about
the foot of the origin on it, and the cone over such a triangle has a closed form.
"""

from itertools import combinations, permutations, product

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def facets_of_simplex(dim: int) -> Float[np.ndarray, "facets corners vertices"]:
    """The corners of each facet, as weights of the simplex's vertices."""
    return np.eye(dim + 1)[list(combinations(range(dim + 1), dim))]


def facets_of_box(dim: int) -> Float[np.ndarray, "facets corners vertices"]:
    """The same for a box, whose `vertices` are one corner and the corners next to it. A face is two facets."""
    paths = np.array([np.tri(dim + 1, dim, -1)[:, order] for order in permutations(range(dim))])
    corners = np.array([path[first : first + dim] for path, first in product(paths, (0, 1))])
    return np.concatenate([1 - corners.sum(2, keepdims=True), corners], 2)


def volume_within(facets: Float[Array, "bodies facets corners dim"], r: Float[Array, ""]) -> Float[Array, " bodies"]:
    """Return the volume of each body within the radius, which must be above zero."""
    first = facets[:, :, 0]
    along = facets[:, :, 1] - first
    if facets.shape[-1] == 2:
        normal = _unit(jnp.stack([along[..., 1], -along[..., 0]], -1))
    else:
        normal = _unit(jnp.cross(along, facets[:, :, 2] - first))
    outward = jnp.sign(_dot(normal, first - facets.mean((1, 2))[:, None]))
    height = _dot(normal, first)
    if facets.shape[-1] == 2:
        low, high = (_dot(_unit(along), facets[:, :, end]) for end in (0, 1))
        return (outward * (_in_disc(height, high, r**2)[0] - _in_disc(height, low, r**2)[0])).sum(1)
    starts, ends = facets, jnp.roll(facets, -1, 2)
    tangent = _unit(ends - starts)
    reach = _dot(jnp.cross(tangent, jnp.broadcast_to(normal[:, :, None], tangent.shape)), starts)
    low, high = (_cone(height[:, :, None], reach, _dot(tangent, x), r) for x in (starts, ends))
    return (outward * (high - low).sum(2)).sum(1)


def _in_disc(reach: Array, length: Array, squared: Array) -> tuple[Array, Array, Array]:
    """Cut the right triangle from the origin to (reach, 0) and (reach, length) by a disc of this squared radius.

    Return the signed area within the disc, the length of the second side within it, and the angle of its arc.
    """
    chord = squared - reach**2
    half = jnp.where(chord > 0, jnp.sqrt(jnp.where(chord > 0, chord, 1)), 0)
    inner = jnp.clip(length, -half, half)
    angle = _angle_between((reach, inner), (reach, length))
    return (reach * inner + squared * angle) / 2, inner, angle


def _cone(height: Array, reach: Array, length: Array, r: Array) -> Array:
    """Return the signed volume within r of the cone over such a triangle, which lies at this height."""
    area, inner, angle = _in_disc(reach, length, jnp.maximum(r**2 - height**2, 0))

    def tilt(length: Array) -> tuple[Array, Array]:
        return reach * jnp.sqrt(height**2 + reach**2 + length**2 + jnp.finfo(r.dtype).tiny), abs(height) * length

    on_sphere = angle * jnp.minimum(abs(height) / r, 1) - _angle_between(tilt(inner), tilt(length))
    return (height * area + jnp.sign(height) * r**3 * on_sphere) / 3


def _angle_between(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    """Return the signed angle from one vector to another, which is at most a right angle. It is 0 if `a` has no x."""
    on_axis, sine = a[0] == 0, a[0] * b[1] - a[1] * b[0]
    return jnp.where(on_axis, 0, jnp.arctan2(sine, jnp.where(on_axis, 1, a[0] * b[0] + a[1] * b[1])))


def _unit(vectors: Array) -> Array:
    return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)
