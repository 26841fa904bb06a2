"""Gaussian blobs of unit mass with massless probes around them, and their force in closed form, for G = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammainc

import jcoldice as jc
from jcoldice.dynamics.parts import terms_of
from jcoldice.forces.terms import total_force


@jax.jit
def forces(sheet, solver):
    return total_force(sheet, terms_of(solver, sheet))._replace(source=None)


def blobs(centres, width, probes, periodic, cells=20):
    """The probes are the last nodes."""
    dim = len(centres[0])
    lattice = jc.Grid((cells,) * dim, 10 * width, -5 * width, periodic=False)
    one = jc.sheet_from_function(lambda q: (q, 0 * q), lattice, density=lambda q: jnp.exp(-q @ q / (2 * width**2)))
    one = one.replace(reference=None)
    sheet = jc.combine(
        [one.replace(displacement=one.displacement + np.array([c])) for c in centres], [1.0] * len(centres)
    )
    sheet = sheet.replace(node_fields={}, lattice=jc.Grid((cells,) * dim) if periodic else lattice)
    n, nothing = int(sheet.node_count), 0 * probes
    nodes = {"q": nothing, "displacement": probes, "u": nothing}
    nodes = {name: jnp.concatenate([getattr(sheet, name)[:n], more]) for name, more in nodes.items()}
    return sheet.replace(**nodes, node_count=jnp.int32(n + len(probes)))


def pull(x, width, periodic):
    """At offsets x from a blob. In the periodic unit box, by Ewald's sum."""
    dim, wide = x.shape[1], 0.08
    x = x - periodic * x.round()
    r = np.linalg.norm(x, axis=1, keepdims=True)

    def free(width):
        return -(4 - dim) * gammainc(dim / 2, r**2 / (2 * width**2)) * x / r**dim

    if not periodic:
        return free(width)
    k = 2 * np.pi * (np.indices((25,) * dim).reshape(dim, -1).T - 12)
    k = k[k.any(1)]
    squared = (k**2).sum(1)
    return (
        free(width)
        - free(wide)
        - 4 * np.pi * np.sin(x @ k.T) @ (k * (np.exp(-squared * wide**2 / 2) / squared)[:, None])
    )


def probes_around(rng, dim, radii):
    """In random directions, and every fourth along an axis, where a grid's errors are largest."""
    directions = rng.normal(size=(len(radii), dim))
    directions[::4] = np.eye(dim)[0]
    return radii[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
