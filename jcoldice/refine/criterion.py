"""The Poincaré invariant decides when a simplex must split (section 4.5.1), and along which edge (section 4.5.2)."""

from functools import cache, partial, reduce
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jcoldice.aliases import Scalar
from jcoldice.loops.blocks import columns, gather, take
from jcoldice.mesh_arrays.elements import EDGES, halves, node_between, shape_functions
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet, eulerian_edges, from_first, on_each_device, unwrapped

#: Scores this close count as equal, since their order would depend on rounding.
_TIE = {"float64": 1e-6, "float32": 1e-3}
#: A simplex whose Lagrangian volume, times dim!, is below this share of its longest edge to the power dim splits that
#: edge. Otherwise slivers could split each other's shorter edges in turn, without end.
_THIN = {2: 1e-7, 3: 1e-3}


def violates(sheet: Sheet, elements: Int[Array, "simplices nodes"], threshold: Scalar) -> Bool[Array, " simplices"]:
    """Whether each simplex must split, by equation (38) with L_x L_u = 1.

    It must if the symplectic area of equation (34) has changed by more than the threshold in any triangle of any child
    that one bisection could give it (equations 36 and 37).
    """
    nodes, dim = columns(elements), sheet.dim
    q = gather(sheet.q, nodes[: dim + 1])
    relative = [
        (eulerian_edges(sheet.lattice, q, gather(displacement, nodes)), from_first(gather(u, nodes)))
        for displacement, u in [(sheet.displacement, sheet.u), *([sheet.reference] if sheet.reference else [])]
    ]

    @cache
    def form(i: int, j: int) -> Array:
        """The change since the start of twice the symplectic area of the triangle of nodes 0, i and j."""
        now, *before = (sum(x[j][k] * u[i][k] - x[i][k] * u[j][k] for k in range(dim)) for x, u in relative)
        return jnp.asarray(now - sum(before))

    areas = (form(j, k) if i == 0 else form(j, k) - form(i, k) + form(i, j) for i, j, k in _triangles(dim))
    return reduce(lambda a, b: lax.select(a > b, a, b), map(jnp.abs, areas)) > 2 * threshold


@cache
def _triangles(dim: int) -> list[tuple[int, ...]]:
    """The triangles of all the children that one bisection could give, as triples of the parent's nodes."""
    triangles: set[tuple[int, ...]] = set()
    for a, b in EDGES[dim]:
        for dropped in (a, b):
            child = [v for v in range(dim + 1) if v != dropped] + [int(node_between(dim)[a, b])]
            triangles.update(combinations(child, 3))
    return sorted(triangles)


def choose_edge(
    sheet: Sheet, elements: Int[Array, "simplices nodes"], threshold: Scalar, rule: str
) -> tuple[Int[Array, " simplices"], Float[Array, " simplices"]]:
    """The edge to split (section 4.5.2), and the simplex's own invariant of equation (37).

    The rule "invariant" takes the edge whose two children have the least invariant. It takes the longest edge in
    Lagrangian space if no single split meets the threshold, or if the simplex is a sliver.
    """
    a, b = np.transpose(EDGES[sheet.dim])
    q = take(sheet.q, elements)
    edges = unwrapped(sheet.lattice, q) - q[:, :1]
    length = ((edges[:, a] - edges[:, b]) ** 2).sum(2)

    def forms(displacement: Array, u: Array) -> Array:
        x, u = (z - z[:, :1] for z in (edges + take(displacement, elements), take(u, elements)))
        i, j = np.triu_indices(elements.shape[1], 1)
        return (x[:, j] * u[:, i] - x[:, i] * u[:, j]).sum(2)

    change = forms(sheet.displacement, sheet.u) - (forms(*sheet.reference) if sheet.reference else 0)
    areas = jnp.dot(change, _area_matrix(sheet.dim).astype(q.dtype), precision="highest")
    scores = jnp.abs(areas).reshape(len(q), -1, len(_triangles(sheet.dim))).max(2)
    if rule == "invariant":
        score = jnp.maximum(scores[:, 1::2], scores[:, 2::2])
        best = score.min(1, keepdims=True)
        thin = jnp.abs(jnp.linalg.det(edges[:, 1 : sheet.dim + 1])) < _THIN[sheet.dim] * length.max(1) ** (
            sheet.dim / 2
        )
        length = jnp.where((best > threshold) | thin[:, None] | (score <= best * (1 + _TIE[q.dtype.name])), length, 0)
    longest = length >= length.max(1, keepdims=True) * (1 - _TIE[q.dtype.name])
    return best_edge(
        longest, *tie_breakers(sheet.lattice, q[:, sheet.dim + 1 :]), elements[:, sheet.dim + 1 :]
    ), scores[:, 0]


@jax.jit
@on_each_device
def sampled_violation(sheet: Sheet) -> Scalar:
    """The largest invariant of equation (37) in an even sample of the simplices."""
    shares = (np.arange(2048) * (5**0.5 - 1) / 2 % 1).astype(sheet.u.dtype)
    rows = (shares * sheet.simplex_count.astype(sheet.u.dtype)).astype(jnp.int32)
    return sheet.devices.max(choose_edge(sheet, sheet.simplices[rows], jnp.zeros_like(sheet.time), "longest")[1].max())


@cache
def _area_matrix(dim: int) -> Float[np.ndarray, "pairs triangles"]:
    """The matrix that maps the symplectic products of an element's pairs of nodes to areas of equation (34).

    The areas are those of `_triangles`, first in the element itself and then in each of its possible children.
    """
    nodes = len(EDGES[dim]) + dim + 1
    elements = np.concatenate([np.eye(nodes)[None], shape_functions(halves(dim), 2).reshape(-1, nodes, nodes)])
    a, b, c = np.moveaxis(elements[:, _triangles(dim)].reshape(-1, 3, nodes), 1, 0)
    i, j = np.triu_indices(nodes, 1)
    return ((b - a)[:, i] * (c - a)[:, j] - (b - a)[:, j] * (c - a)[:, i]).T / 2


def best_edge(*keys: Array) -> Int[Array, " simplices"]:
    """The column with the highest first key; each later key settles the ties left by those before."""
    best = [key[:, 0] for key in keys], jnp.zeros(len(keys[0]), jnp.int32)
    for column in range(1, keys[0].shape[1]):
        rival, ahead = [key[:, column] for key in keys], jnp.zeros(len(keys[0]), bool)
        for new, old in zip(rival[::-1], best[0][::-1], strict=True):
            ahead = (new > old) | (new == old) & ahead
        best = jax.tree.map(partial(jnp.where, ahead), (rival, column), best)
    return best[1]


def tie_breakers(
    lattice: Grid, q: Float[Array, "*points dim"]
) -> tuple[UInt32[Array, "*points"], UInt32[Array, "*points"]]:
    """Two hashes of the Lagrangian position, to settle ties whatever the order of storage.

    The first hash is the same for mirror images in the lattice's middle planes, so symmetric meshes stay symmetric.
    """
    centred = (q - along_last_axis(lattice.origin, q)) / along_last_axis(lattice.box, q) - 0.5
    if any(n & (n - 1) for n in lattice.shape):
        # This scaling puts the nodes on binary fractions, which float32 can then find as exactly as float64.
        centred *= along_last_axis([n / 2 ** (n - 1).bit_length() for n in lattice.shape], q)
        nearest = jnp.round(centred * 2**18) / 2**18
        centred = jnp.where(jnp.abs(centred - nearest) < 4 * jnp.finfo(q.dtype).eps, nearest, centred)
    return _hash(jnp.abs(centred)), _hash(centred)


def _hash(x: Float[Array, "*points dim"]) -> UInt32[Array, "*points"]:
    """A hash of each point's float32 value. A small offset hides the rounding errors around zero."""
    mixed = jnp.zeros(x.shape[:-1], jnp.uint32)
    for bits in columns(lax.bitcast_convert_type((x + 2.0**-20).astype(jnp.float32), jnp.uint32)):
        mixed = (mixed ^ bits ^ bits >> 13) * np.uint32(0x9E3779B1)
        mixed ^= mixed >> 15
    return mixed
