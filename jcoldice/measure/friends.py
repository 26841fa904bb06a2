"""Friends of friends: the groups of points that chains of short links join, in a periodic box."""

from itertools import product

import numpy as np
from jaxtyping import Bool, Float, Int

_NEIGHBOURS, _AT_ONCE = 12, 2**20
Places = Float[np.ndarray, "points dim"]
Labels = Int[np.ndarray, " points"]


def groups_of_friends(x: Places, box: Float[np.ndarray, " dim"], length: float) -> Labels:
    """Label each point, which lies in [0, box), with its group. Friends are less than `length` apart.

    A halo's core has too many pairs of friends to list. So each point is first linked to its few nearest ones. A link
    that is then still missing joins two crowded points, whose lists were full, in two groups that nearly touch.
    """
    from scipy.spatial import KDTree  # This import takes a third of a second.

    # Points at one place would fill one leaf of the tree, which would then compare all their pairs.
    x, copies = np.unique(x, axis=0, return_inverse=True) if _some_coincide(x) else (x, slice(None))
    tree, labels, crowded = KDTree(x, boxsize=box, balanced_tree=False), np.arange(len(x)), np.zeros(len(x), bool)
    for first in range(0, len(x), _AT_ONCE):
        rows = np.arange(first, min(first + _AT_ONCE, len(x)))
        friends = tree.query(x[rows], _NEIGHBOURS, distance_upper_bound=length)[1]
        found = friends < len(x)
        labels, crowded[rows] = _joined(labels, np.repeat(rows, found.sum(1)), friends[found]), found[:, -1]
    rows = np.flatnonzero(crowded)
    while len(rows := rows[_near_another_group(x[rows], labels[rows], box, length)]):
        # Two groups differ in some bit of their numbers, so each pair of them is once on opposite sides here.
        numbers, links = np.unique(labels[rows], return_inverse=True)[1], []
        for bit in range(int(numbers.max()).bit_length()):
            one, other = (rows[numbers >> bit & 1 == side] for side in (0, 1))
            nearest = KDTree(x[other], boxsize=box).query(x[one], distance_upper_bound=length)[1]
            links.append([one[nearest < len(other)], other[nearest[nearest < len(other)]]])
        pairs = np.hstack(links)
        if not pairs.size:
            break
        labels = _joined(labels, *pairs)
    return labels[copies]


def _some_coincide(x: Places) -> bool:
    """Say whether a hundred points or more may lie at one place. This is far quicker than to find them."""
    return np.unique(x @ np.sqrt([2, 3, 5][: x.shape[1]]), return_counts=True)[1].max() >= 100


def _joined(labels: Labels, one: Int[np.ndarray, " links"], other: Int[np.ndarray, " links"]) -> Labels:
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(one), bool), (labels[one], labels[other])), shape=(len(labels),) * 2)
    return csgraph.connected_components(links, directed=False)[1][labels]


def _near_another_group(
    x: Places, labels: Labels, box: Float[np.ndarray, " dim"], length: float
) -> Bool[np.ndarray, " points"]:
    """Say whether another group is in each point's cell or in one beside it. No cell is under a link wide."""
    shape = np.clip(box // length, 1, 2**20).astype(np.int64)
    keys = np.ravel_multi_index(tuple((x / box * shape).astype(np.int64).T), tuple(shape), "wrap")
    keys, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    own = labels[first]
    own[cell[labels != own[cell]]] = -1  # These cells hold several groups.
    near, index = own < 0, np.array(np.unravel_index(keys, tuple(shape)))
    for step in product((-1, 0, 1), repeat=len(box)):
        beside = np.ravel_multi_index(tuple(index + np.array(step)[:, None]), tuple(shape), "wrap")
        found = np.minimum(np.searchsorted(keys, beside), len(keys) - 1)
        near |= (keys[found] == beside) & (own[found] != own)
    return near[cell]
