"""The picture that a run writes beside each snapshot, from the density that the run has already computed."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jcoldice.mesh_arrays.grid import Grid
from jcoldice.plot.ticks import space_linear_ticks
from jcoldice.plot.view import length_unit


def density_range(density: Float[np.ndarray, "*shape"]) -> tuple[float, float]:
    """The limits of a logarithmic colour scale, which span at most five decades."""
    peak = max(density.max(), np.finfo(density.dtype).tiny * 1e8)
    return min(max(density.min(), peak * 1e-5), peak / 1.001), peak


def draw_density(density: Float[np.ndarray, "*shape"], grid: Grid, title: str, box_mpc_h: float | None = None) -> Any:
    """Draw on a logarithmic scale. A 3D density is averaged along z if periodic, and otherwise integrated."""
    # Importing matplotlib takes a second, which only a run with pictures should pay.
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    label = "density / mean" if grid.periodic else "density"
    if grid.dim == 3:
        density = density.mean(2) * (1 if grid.periodic else grid.box[2])
        label = f"column {label}"
    floor, peak = density_range(density)
    scale, unit = box_mpc_h or 1.0, length_unit(box_mpc_h, grid.periodic)
    (x, y), (width, height) = scale * np.array(grid.origin[:2]), scale * np.array(grid.box[:2])
    figure = Figure(figsize=(6.4, 1.0 + 4.5 * np.clip(height / width, 0.3, 1.5)), dpi=150, layout="compressed")
    axes = figure.subplots()
    image = axes.imshow(
        np.maximum(density, floor).T,
        origin="lower",
        extent=(x, x + width, y, y + height),
        norm=LogNorm(floor, peak),
        cmap=colormaps["magma"],
    )
    axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}", title=title)
    space_linear_ticks(axes)
    figure.colorbar(image, label=label)
    return figure
