"""The deposit's target for the force that conserves momentum. The paper has no such deposit.

Each element is cut into equal parts, and the centre of each part is a cloud in cell. A force that is interpolated with
the same weights then lets no cloud pull on itself, and two clouds pull equally on each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcoldice.aliases import Points
from jcoldice.loops.blocks import columns
from jcoldice.loops.blockwise import blockwise
from jcoldice.mesh_arrays.elements import shape_functions, subdivision
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import eulerian_edges
from jcoldice.mesh_arrays.window import window_on
from jcoldice.project.clouds import IntoClouds
from jcoldice.project.common.source import Simplices
from jcoldice.project.common.voxels import Rimmed, Voxels
from jcoldice.project.deposit import Contents
from jcoldice.project.on_grid import Deposit

#: An edge is cut into so many parts, in 2D and in 3D. That gives 36 clouds to a triangle and 27 to a tetrahedron.
PARTS = {2: 6, 3: 3}


class _IntoManyClouds(IntoClouds):
    """The second axis of a block counts the clouds of each row."""

    def empty(self, values: Simplices, capacity: int) -> Rimmed:
        return jnp.zeros(self.voxels.size, self.voxels.dtype)


class InSamples(NamedTuple):
    """A grid as in `OnGrid`."""

    grid: Grid

    def collect(self, contents: Contents) -> Deposit:
        sheet, grid, dtype = contents.sheet, self.grid, np.dtype(contents.sheet.u.dtype)
        centres = subdivision(sheet.dim, PARTS[sheet.dim]).mean(1)
        hats = centres if sheet.weights.shape[1] > 1 else np.ones((len(centres), 1))
        shapes, shares = shape_functions(centres, 2).T.astype(dtype), (hats.T / len(centres)).astype(dtype)

        def clouds(rows: tuple[Array, Array], nodes: tuple[Points, Points], _: None) -> Simplices:
            edges, x = eulerian_edges(sheet.lattice, *nodes), []
            for axis, (low, side) in enumerate(zip(grid.origin, grid.spacing, strict=True)):
                first = nodes[0][0][axis] + nodes[1][0][axis] - low
                x.append(
                    (
                        first[:, None]
                        + jnp.dot(jnp.stack([edge[axis] for edge in edges], 1), shapes, precision="highest")
                    )
                    / side
                )
            return Simplices([x], [jnp.dot(rows[1], shares, precision="highest")])

        voxels = Voxels(grid, dtype, window_on(sheet, grid, margin=1))
        rows, nodes = (sheet.simplices, sheet.weights), (sheet.q, sheet.displacement)
        total = blockwise(
            clouds, _IntoManyClouds(voxels), sheet.simplex_count, rows, nodes, lambda rows: columns(rows[0]), size=512
        )
        mass, outside = voxels.without_rim(total)
        return Deposit(mass, outside if grid.periodic else sheet.devices.sum(outside), voxels.window)
