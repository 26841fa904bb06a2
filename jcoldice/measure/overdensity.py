"""The peaks of haloes, and the spheres about them that hold a given mean density. All of it runs on the host."""

import numpy as np
from jaxtyping import Float, Int

from jcoldice.measure.friends import Places

#: A sphere shrinks by this factor at a time, while it holds at least so many members.
_SHRINKING, _LEAST_MEMBERS = 0.85, 12


def peaks(offsets: Places, halo: Int[np.ndarray, " points"], count: int) -> Float[np.ndarray, "haloes dim"]:
    """Return each halo's density peak, by the shrinking spheres of Power et al. (2003), given its members' places."""
    centres, radii = np.zeros((count, offsets.shape[1])), np.zeros(count)
    np.maximum.at(radii, halo, np.linalg.norm(offsets, axis=1))
    for _ in range(60):
        radii *= _SHRINKING
        inside = np.linalg.norm(offsets - centres[halo], axis=1) <= radii[halo]
        members = np.bincount(halo[inside], minlength=count)
        goes_on = members >= _LEAST_MEMBERS
        sums = np.stack([np.bincount(halo[inside], column, count) for column in offsets[inside].T], 1)
        centres[goes_on] = sums[goes_on] / members[goes_on, None]
        offsets, halo = offsets[goes_on[halo]], halo[goes_on[halo]]
    return centres


def spheres(
    x: Places,
    box: Float[np.ndarray, " dim"],
    centres: Float[np.ndarray, "haloes dim"],
    members: Int[np.ndarray, " haloes"],
    contrasts: list[float],
) -> tuple[Float[np.ndarray, "haloes contrasts"], Float[np.ndarray, " haloes"]]:
    """Return the radius at which the enclosed density first falls to each of these multiples of the mean.

    Return also, within the widest of them, the largest count of points over the radius to the power dim - 2.
    """
    from scipy.spatial import KDTree  # This import takes a third of a second.

    tree, dim = KDTree(x, boxsize=box, balanced_tree=False), len(box)
    unit_ball = len(x) / box.prod() * (np.pi if dim == 2 else 4 / 3 * np.pi)
    radii, depths = np.zeros((len(centres), len(contrasts))), np.zeros(len(centres))
    for index, (centre, count) in enumerate(zip(centres, 2 * members, strict=True)):
        while True:
            distances = tree.query(centre, [*range(1, min(count, len(x)) + 1)])[0]
            counts = np.arange(1, len(distances) + 1)
            # The innermost few are too noisy to end a sphere.
            thin = (counts[:, None] < np.outer(unit_ball * distances**dim, contrasts)) & (counts > 5)[:, None]
            if thin.any(0).all() or count >= len(x):
                break
            count *= 2
        held = np.where(thin.any(0), thin.argmax(0), len(x))
        radii[index] = (held / (unit_ball * np.array(contrasts))) ** (1 / dim)
        within = slice(min(_LEAST_MEMBERS, held.max()) - 1, held.max())
        depths[index] = (counts[within] / np.maximum(distances[within], 1e-9 * box[0]) ** (dim - 2)).max()
    return radii, depths
