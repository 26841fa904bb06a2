"""Pictures of a zoom's patches: their outlines on the density, and a sequence of ever closer views."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jcoldice.errors import InputError
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.maps import Limits, draw_map
from jcoldice.plot.view import View

PATCH_KINDS = "patches", "zoom"
_MOST_PANELS = 6


def open_patches(sheet: Sheet) -> list[tuple[int, Float[np.ndarray, " dim"], Float[np.ndarray, " dim"]]]:
    """The level, centre and sides of each open patch. The deepest level comes first, and in it the densest peak."""
    patches = sheet.patches
    if patches is None:
        raise InputError("this sheet has no patches; run it with a zoom, or draw its density")
    centres, sides = np.asarray(patches.centre), np.multiply(patches.shape, patches.grid.spacing)
    places = sorted(np.argwhere(np.asarray(patches.strength) > 0).tolist(), key=lambda place: -place[0])
    return [(row + 1, centres[row, slot], sides / 2 ** (row + 1)) for row, slot in places]


def draw_patches(figure: Any, view: View, pixels: int, subdivisions: int, limits: Limits | None) -> None:
    from matplotlib.patches import Rectangle

    patches, (axes,) = open_patches(view.sheet), draw_map(figure, view, "density", pixels, subdivisions, limits)
    lattice = view.sheet.lattice
    images = (np.indices((3, 3)).reshape(2, -1).T - 1) * lattice.box[:2] if lattice.periodic else [0]
    for _, centre, sides in patches:
        for image in images:
            corner = view.nearest(centre[None, None])[0, 0, :2] - sides[:2] / 2 + image
            axes.add_patch(Rectangle(view.length * corner, *view.length * sides[:2], fill=False, color="c", lw=0.7))


def draw_zoom(figure: Any, view: View, pixels: int, subdivisions: int) -> None:
    """Draw ever closer panels, from the view itself to the deepest open patch, each on its own colour scale."""
    deepest = max([1, *(level for level, _, _ in open_patches(view.sheet))])
    levels = np.linspace(0, deepest, min(deepest + 1, _MOST_PANELS)).round()
    columns = 2 if len(levels) in (2, 4) else 3
    rows = -(-len(levels) // columns)
    figure.set_size_inches(4.6 * columns, 3.7 * rows)
    figure.set_layout_engine("constrained")
    for panel, level in zip(figure.subfigures(rows, columns, squeeze=False).flat, levels, strict=False):
        closer = replace(view, sides=view.sides / 2**level, zoom=view.zoom * 2**level)
        draw_patches(panel, closer, pixels, subdivisions, None)
