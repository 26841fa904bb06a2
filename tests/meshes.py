"""Small meshes that need refinement."""

import jax.numpy as jnp
import numpy as np
from oracles import worst_invariant

import jcoldice as jc
from jcoldice.mesh_arrays.kuhn import flat_sheet

LATTICES = [
    jc.Grid((4, 3)),
    jc.Grid((3, 4), (1.0, 0.7), periodic=False),
    jc.Grid((3, 3, 4)),
    jc.Grid((2, 2, 3), periodic=False),
]


def crumpled(lattice, seed):
    """Random curved elements of a random linear density, with an invariant that is zero on each element."""
    rng, sheet = np.random.default_rng(seed), flat_sheet(lattice)
    displacement = rng.normal(0, 0.05, sheet.q.shape) * (rng.random((len(sheet.q), 1)) < 0.3)
    weights = rng.uniform(0.5, 2, (sheet.capacity, sheet.dim + 1))
    sheet = sheet.replace(
        displacement=jnp.asarray(displacement), u=jnp.asarray(displacement), weights=jnp.asarray(weights)
    )
    return sheet, worst_invariant(sheet).max() / (200 if sheet.dim == 2 else 8)
