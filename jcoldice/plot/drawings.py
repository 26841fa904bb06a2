"""Drawings of the mesh itself, and of cuts through it."""

from typing import Any

import numpy as np

from jcoldice.errors import InputError
from jcoldice.measure.sections import Section
from jcoldice.plot.ticks import space_linear_ticks
from jcoldice.plot.view import View

#: A cut lies this share of the box beside its plane, because a lattice has whole facets on the plane itself.
_BESIDE = 1e-7
_LINES = 32


def draw_mesh(figure: Any, view: View) -> None:
    """Draw the mesh in Lagrangian space and in real space. In 3D, only one plane of constant q_z is drawn."""
    from matplotlib.collections import PolyCollection

    section = _plane(view)
    levels, (lagrangian, real) = np.asarray(section.piece.level)[section.rows], figure.subplots(1, 2)
    style: dict[str, Any] = {"cmap": "viridis", "clim": (0, max(1, levels.max(initial=0)))}
    style["linewidths"] = min(0.5, 15 * view.zoom / np.sqrt(len(levels) + 1))
    for axes, corners in ((lagrangian, section.q), (real, section.x)):
        corners = view.nearest(corners) if axes is real or view.sheet.lattice.periodic else corners
        facets = PolyCollection(view.length * corners[..., :2], array=levels, edgecolors="0.85", **style)
        axes.add_collection(facets)
        view.frame(axes)
    if not view.sheet.lattice.periodic:
        lagrangian.autoscale()
    lagrangian.set(xlabel=view.label("$q_x$"), ylabel=view.label("$q_y$"))
    figure.colorbar(facets, ax=[lagrangian, real], label="level")
    _particles(real, view, section)


def draw_phase(figure: Any, view: View) -> None:
    """Draw (x, u_x) along two lines through the centre, one in Lagrangian space and one in real space."""
    (speed, unit), whole = view.speed, Section.of(view.sheet)
    for axes, space in zip(figure.subplots(1, 2, sharey=True), ("Lagrangian", "real"), strict=True):
        section = whole
        for axis in range(1, view.sheet.dim):
            if space == "Lagrangian":
                section = _cut(section, axis, _lagrangian_centre(view)[axis])
            else:
                section = section.cut(
                    view.nearest(section.x)[..., axis] - view.centre[axis] - _BESIDE * view.sides[axis]
                )
        segments = np.stack([view.length * view.nearest(section.x)[..., 0], speed * section.u[..., 0]], 2)
        _segments(axes, segments, "tab:blue")
        axes.autoscale()
        axes.set(xlim=view.limits(0), xlabel=view.label("x"), ylabel=f"$u_x${unit}", title=f"cut in {space} space")
        space_linear_ticks(axes)


def draw_lines(figure: Any, view: View) -> None:
    """Draw where the lines of a Lagrangian grid have gone. In 3D, they are those of one plane of constant q_z."""
    axes, section, lattice = figure.subplots(), _plane(view), view.sheet.lattice
    q = section.q
    for axis, colour in enumerate(("tab:blue", "tab:orange")):
        low, high = q[..., axis].min(1), q[..., axis].max(1)
        for place in lattice.origin[axis] + lattice.box[axis] * (np.arange(_LINES) + 0.5) / _LINES:
            near = section.only((low <= place + 2 * _BESIDE * lattice.box[axis]) & (high >= place))
            _segments(axes, view.length * view.nearest(_cut(near, axis, place).x)[..., :2], colour)
    _particles(axes, view, section)
    view.frame(axes)


def draw_cube(figure: Any, view: View) -> None:
    """Draw what has become of a Lagrangian cube or square around the centre, a quarter of the window wide."""
    from matplotlib.colors import TABLEAU_COLORS
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    lattice, whole, dim = view.sheet.lattice, Section.of(view.sheet), view.sheet.dim
    spacing = np.array(lattice.spacing)
    middle = lattice.origin + np.round((_lagrangian_centre(view) - lattice.origin) / spacing) * spacing
    half = np.maximum(1, np.round(np.divide(lattice.shape, 8 * view.zoom))) * spacing
    shift = -np.round((whole.q.mean(1) - middle) / lattice.box) * lattice.box * lattice.periodic
    inside = (np.abs(whole.q.mean(1) + shift - middle) < half).all(1)
    cube, faces, colours = whole.only(inside), [], []
    for axis, side in np.ndindex(dim, 2):
        place = middle[axis] + (2 * side - 1) * (half[axis] - _BESIDE * lattice.box[axis])
        face = cube.cut(cube.q[..., axis] + shift[inside, axis, None] - place)
        faces.append(view.length * (face.x + shift[np.searchsorted(whole.rows, face.rows), None]))
        colours += [list(TABLEAU_COLORS)[2 * axis + side]] * len(face.rows)
    if not colours:
        raise InputError("there is no sheet at this centre, which for a cube is a Lagrangian position; choose another")
    x, axes = np.concatenate(faces), figure.add_subplot(projection="3d" if dim == 3 else None)
    if dim == 3:
        axes.add_collection3d(Poly3DCollection(x, facecolors=colours, shade=True, antialiased=False))
    else:
        _segments(axes, x, colours)
    low, high = x.min((0, 1)), x.max((0, 1))
    for name, at in zip("xyz", (low + high) / 2, strict=False):
        axes.set(**{f"{name}lim": at + 0.55 * (high - low).max() * np.array([-1, 1]), f"{name}label": view.label(name)})
    axes.set_aspect("equal")
    axes.locator_params(nbins=4)
    if dim == 3:
        axes.set_box_aspect((1, 1, 1), zoom=0.8)  # The layout leaves no room for the labels of 3D axes.
        for along in (axes.xaxis, axes.yaxis, axes.zaxis):
            along.set_rotate_label(False)
            along.labelpad = 30


def _lagrangian_centre(view: View) -> np.ndarray:
    """The view's centre in Lagrangian space. A free sheet has moved away from its lattice, so it gets the lattice's."""
    lattice = view.sheet.lattice
    return view.centre % lattice.box if lattice.periodic else np.add(lattice.origin, np.divide(lattice.box, 2))


def _cut(section: Section, axis: int, place: float) -> Section:
    return section.cut(section.q[..., axis] - place - _BESIDE * section.piece.lattice.box[axis])


def _plane(view: View) -> Section:
    section = Section.of(view.sheet)
    return section if view.sheet.dim == 2 else _cut(section, 2, _lagrangian_centre(view)[2])


def _segments(axes: Any, segments: Any, colours: Any) -> None:
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(segments, colors=colours, linewidths=0.6, capstyle="round"))


def _particles(axes: Any, view: View, section: Section) -> None:
    """Draw the released particles. In 3D, only those from the layer of cells that is drawn are shown."""
    piece = section.piece
    nodes = np.asarray(piece.simplices)[piece.level < 0, 0]
    if piece.dim == 3:
        nodes = nodes[np.abs(piece.q[nodes, 2] - _lagrangian_centre(view)[2]) < piece.lattice.spacing[2] / 2]
    x = view.length * view.nearest(np.asarray(piece.x)[nodes, None])[:, 0]
    axes.scatter(x[:, 0], x[:, 1], s=0.3, c="tab:red", linewidths=0)


DRAWINGS = {"mesh": draw_mesh, "phase": draw_phase, "lines": draw_lines, "cube": draw_cube}
