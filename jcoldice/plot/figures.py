"""The figures that users ask for. Matplotlib is imported late, since that takes a second."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jcoldice.aliases import Row
from jcoldice.arguments import public
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError, counts_per_axis, require_choice
from jcoldice.files import written_atomically
from jcoldice.io.snapshot import Snapshot, read_snapshot
from jcoldice.io.stamps import facts_of, stamp
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.drawings import DRAWINGS
from jcoldice.plot.maps import MAPS, draw_map
from jcoldice.plot.patches import PATCH_KINDS, draw_patches, draw_zoom, open_patches
from jcoldice.plot.spectrum import draw_spectrum, spectrum_table
from jcoldice.plot.ticks import space_logarithmic_ticks
from jcoldice.plot.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = *MAPS, *DRAWINGS, *PATCH_KINDS, "power"
MOST_PIXELS = 8192


@public
def plot_sheet(
    source: Snapshot | State | Sheet,
    kind: str = "density",
    *,
    zoom: float = 1.0,
    centre: Sequence[float] | None = None,
    depth: float | None = None,
    pixels: int = 512,
    subdivisions: int = 1,
    limits: tuple[float, float] | None = None,
    units: str = "box",
) -> "Figure":
    """Draw a sheet in a Matplotlib figure. The axes have physical units if the sheet or the snapshot knows them.

    Args:
        kind: The kind of picture. The maps are "density", "streams", "velocity", "dispersion", "divergence",
            "vorticity", "level" and "sheet_share". "power" shows the spectrum, beside linear theory if a snapshot
            knows it. The drawings are "mesh", "phase" (cuts through phase space), "lines" (a Lagrangian grid) and
            "cube" (one Lagrangian cube). A run with a `Zoom` also has "patches" (their outlines) and "zoom" (a sequence
            of views into the core).
        zoom: The side of the whole box over that of the window.
        centre: The centre of the window, in `units`. The default for "zoom" is the centre of the deepest patch.
        depth: The thickness of a map's slice in 3D, in `units`. The default is the window's side.
        pixels: The number of pixels on a map's longer side.
        subdivisions: The subdivisions of each element for a map, as in `density`.
        limits: The lowest and highest value of a map's colours.
        units: The unit of the centre and the depth, whatever the axes show. "box" is that of q, in which a periodic box
            has side 1. "Mpc/h" needs a sheet or a snapshot that knows its size.
    """
    from matplotlib.figure import Figure

    require_choice("the kind of picture", kind, KINDS)
    if counts_per_axis("pixels", pixels, 1)[0] > MOST_PIXELS:
        raise InputError(f"a picture has at most {MOST_PIXELS} pixels a side; zoom in instead")
    view, wide = View.of(source, zoom, centre, depth, units), kind in ("velocity", "mesh", "phase")
    if kind == "zoom" and centre is None and (patches := open_patches(view.sheet)):
        view = replace(view, centre=patches[0][1].astype(float))
    height = 5.4 if kind in ("phase", "cube") else 1 + 4.4 * np.clip(view.sides[1] / view.sides[0], 0.4, 1.5)
    figure = Figure(figsize=(11.5 if wide else 6.6, height), dpi=max(130, pixels / 4.4), layout="compressed")
    figure.suptitle(view.title)
    if kind in DRAWINGS:
        DRAWINGS[kind](figure, view)
    elif kind == "power":
        draw_spectrum(view.title, spectrum_table(source), figure)
    elif kind == "zoom":
        draw_zoom(figure, view, pixels, subdivisions)
    elif kind == "patches":
        draw_patches(figure, view, pixels, subdivisions, limits)
    else:
        draw_map(figure, view, kind, pixels, subdivisions, limits)
    return figure


def plot_history(history: Snapshot | Sequence[Row]) -> "Figure":
    """Draw the simplices, the energy error and the step through a run, from a snapshot or the rows of `simulate`."""
    from matplotlib.figure import Figure

    rows = history.history if isinstance(history, Snapshot) else history
    if not rows:
        raise InputError("this history has no steps; take a later snapshot of the run")
    name = "a" if "a" in rows[0] else "t"
    panels = {"simplices": "simplices", "energy_error": "energy error", "dt": "step"}
    panels |= (
        {"sheet_share": "share of the mass in the sheet"} if "sheet_share" in rows[0] else {"seconds": "seconds a step"}
    )
    figure = Figure(figsize=(9, 6), dpi=130, layout="constrained")
    for axes, (key, label) in zip(figure.subplots(2, 2, sharex=True).flat, panels.items(), strict=True):
        axes.plot([row[name] for row in rows], [row[key] for row in rows])
        scale = "linear" if key in ("energy_error", "sheet_share") else "log"
        axes.set(xlabel=name, ylabel=label, xscale="log" if name == "a" else "linear", yscale=scale)
        if name == "a":
            space_logarithmic_ticks(axes)
    return figure


@public
def animate(
    frames: Sequence[Snapshot | State | Sheet | str | PathLike[str]],
    path: str | PathLike[str],
    kind: str = "density",
    **options: Any,
) -> None:
    """Write a GIF of sheets, snapshots or their files, with the options of `plot_sheet` and the last one's colours."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    if Path(path).suffix.lower() != ".gif" or not frames:
        raise InputError(f"{path}: an animation needs one frame or more, and a name that ends in .gif")
    pictures, stamps = [], []
    for frame in reversed(frames):
        source = read_snapshot(frame) if isinstance(frame, str | PathLike) else frame
        figure = plot_sheet(source, kind, **options)
        stamps.append(stamp(facts_of(source)))
        if figure.axes[0].images:
            options["limits"] = figure.axes[0].images[0].get_clim()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with written_atomically(Path(path)) as file:
        pictures.pop().save(
            file, "gif", save_all=True, append_images=pictures[::-1], duration=250, loop=0, comment=stamps[0][:255]
        )
