"""Cuts through the sheet, and its caustics. Their number depends on the data, so this is NumPy on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jcoldice.arguments import public
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.mesh_arrays.elements import shape_functions, signed_volume
from jcoldice.mesh_arrays.pieces import whole_mesh
from jcoldice.mesh_arrays.sheet import Sheet, unwrapped

Facets = Float[np.ndarray, "facets corners dim"]

#: The keys count a facet's corners and those below the plane. The values list the edges that each new facet joins,
#: with the corners in order of height.
_CUTS = {
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}


class Section(NamedTuple):
    """Tetrahedra, triangles or segments, each inside one element of a piece."""

    piece: Sheet
    rows: Int[np.ndarray, " facets"]
    corners: Float[np.ndarray, "facets corners vertices"] | None = None  # None means the elements' own vertices.

    @classmethod
    def of(cls, sheet: Sheet) -> "Section":
        piece = whole_mesh(sheet)
        return cls(piece, np.flatnonzero(piece.level >= 0))

    def at(self, values: np.ndarray, order: int = 2) -> np.ndarray:
        """Interpolate values on the nodes to each corner of each facet, by equation (29), or (24) at first order."""
        if self.corners is None:
            return values[self.piece.simplices[self.rows, : self.piece.dim + 1]]
        shapes = shape_functions(self.corners, order)
        return np.einsum("fcn,fn...->fc...", shapes, values[self.piece.simplices[self.rows, : shapes.shape[2]]])

    @property
    def q(self) -> Facets:
        """The Lagrangian positions of the corners, with the centre of each element inside a periodic box."""
        lattice = self.piece.lattice
        q = np.asarray(unwrapped(lattice, self._replace(corners=None).at(np.asarray(self.piece.q))))  # type: ignore[arg-type]
        if lattice.periodic:
            q = q - np.floor(q.mean(1, keepdims=True) / lattice.box) * lattice.box
        return q if self.corners is None else self.corners @ q

    @property
    def x(self) -> Facets:
        return self.q + self.at(np.asarray(self.piece.displacement))

    @property
    def u(self) -> Facets:
        return self.at(np.asarray(self.piece.u))

    def only(self, chosen: np.ndarray) -> "Section":
        return Section(self.piece, self.rows[chosen], None if self.corners is None else self.corners[chosen])

    def cut(self, heights: Float[np.ndarray, "facets corners"]) -> "Section":
        """Return the section on which a function is zero. The function is linear between these heights."""
        count, width, below = heights.shape[1], self.piece.dim + 1, (heights < 0).sum(1)
        rows, corners = [], []
        for number in range(1, count):
            part, order = self.only(below == number), np.argsort(heights[below == number], 1)
            h = np.take_along_axis(heights[below == number], order, 1)[..., None]
            old = (
                np.eye(width)[order] if part.corners is None else np.take_along_axis(part.corners, order[..., None], 1)
            )
            for a, b in map(np.transpose, _CUTS[count, number]):
                rows.append(part.rows)
                corners.append(old[:, a] + h[:, a] / (h[:, a] - h[:, b]) * (old[:, b] - old[:, a]))
        return Section(self.piece, np.concatenate(rows), np.concatenate(corners))


@public
def caustics(source: Sheet | State) -> tuple[Facets, Facets]:
    """Return where the sheet folds, as the q and the unwrapped x of segments in 2D, and of triangles in 3D.

    The folds are the zeros of the Jacobian, averaged around each vertex and linear between. This runs on the host.
    """
    section = Section.of(sheet_of(source).unwound("caustics"))
    vertices = section.at(np.arange(len(section.piece.q)))
    volumes = np.broadcast_to(signed_volume(section.x)[:, None], vertices.shape)
    now, before = (
        np.bincount(vertices.ravel(), np.ravel(v), len(section.piece.q))
        for v in (volumes, np.broadcast_to(signed_volume(section.q)[:, None], vertices.shape))
    )
    folds = section.cut(now[vertices] / before[vertices])
    return folds.q, folds.x
