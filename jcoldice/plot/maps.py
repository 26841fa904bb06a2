"""Pictures of fields on a window. In 3D they are means along z, over the window's depth."""

from typing import Any

import numpy as np

from jcoldice.measure.density import density
from jcoldice.measure.flow import mean_velocity, velocity_divergence, vorticity
from jcoldice.measure.maps import mean_field, stream_count, velocity_dispersion
from jcoldice.plot.density import density_range
from jcoldice.plot.view import View
from jcoldice.project.options import Projection

Limits = tuple[float, float]
MAPS = "density", "streams", "velocity", "dispersion", "divergence", "vorticity", "level", "sheet_share"


def draw_map(figure: Any, view: View, kind: str, pixels: int, subdivisions: int, limits: Limits | None) -> Any:
    """Draw one of `MAPS`, and return the axes that were added."""
    window, (speed, unit) = view.window(pixels), view.speed

    def measured(function: Any, *arguments: Any) -> np.ndarray:
        values = np.asarray(function(view.sheet, window, *arguments, subdivisions=subdivisions))
        return values[:, :, 0] if window.dim == 3 else values

    if kind == "density":
        # A picture is not compared voxel by voxel, so it names its projection and gets no warning of the choice.
        values = measured(density, Projection())
        limits = limits or density_range(values)
        label = "density / mean" if view.sheet.lattice.periodic else "density"
        panels, style = {label: np.maximum(values, limits[0])}, {"cmap": "magma", "norm": "log"}
    elif kind == "streams":
        values = measured(stream_count)
        limits = limits or (1.0, np.nanmax(values, initial=3.0))
        label = "streams (blank where wound)" if np.isnan(values).any() else "streams"
        panels, style = {label: np.ma.masked_less(values, 1e-9)}, {"cmap": "viridis", "norm": "log"}
    elif kind == "velocity":
        values = speed * measured(mean_velocity)[..., :2]
        limits = limits or (-(fastest := np.abs(values).max() or 1.0), fastest)
        panels, style = {f"mean $u_{name}${unit}": values[..., i] for i, name in enumerate("xy")}, {"cmap": "RdBu_r"}
    elif kind == "dispersion":
        values = speed * np.linalg.norm(measured(velocity_dispersion), axis=-1)
        panels, style = {f"velocity dispersion{unit}": values}, {"cmap": "inferno"}
    elif kind in ("divergence", "vorticity"):
        values = speed / view.length * measured(velocity_divergence if kind == "divergence" else vorticity)
        values = values[..., 2] if values.ndim == 3 else values
        limits = limits or (-(most := np.quantile(np.abs(values), 0.999) or 1.0), most)
        unit = " [km/s / (Mpc/h)]" if view.box_mpc_h else ""
        panels, style = {f"{kind} of the mean velocity{unit}": values}, {"cmap": "RdBu_r"}
    elif kind == "sheet_share":
        limits = limits or (0.0, 1.0)
        panels, style = {"share of the mass in the sheet": measured(mean_field, kind)}, {"cmap": "cividis"}
    else:
        panels, style = {"mean level (particles: -1)": measured(mean_field, "level")}, {"cmap": "cividis"}
    low, high = limits or (None, None)
    added = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, values) in zip(added, panels.items(), strict=True):
        extent = *view.limits(0), *view.limits(1)
        image = axes.imshow(values.T, origin="lower", extent=extent, vmin=low, vmax=high, **style)
        view.frame(axes)
        figure.colorbar(image, label=label + (", averaged along z" if window.dim == 3 else ""))
    return added
