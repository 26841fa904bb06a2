"""The pictures of the tables and maps that a run file's [measure] and [light_cone] ask for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jcoldice.plot.density import density_range
from jcoldice.plot.ticks import space_linear_ticks, space_logarithmic_ticks
from jcoldice.plot.view import with_superscripts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: The x and the y of each curve, by name.
Curves = dict[str, tuple[np.ndarray, np.ndarray]]


def _figure(title: str, panels: int = 1) -> tuple["Figure", Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1 + 5.2 * panels, 4.8), dpi=130, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def draw_curves(
    title: str, xlabel: str, ylabel: str, curves: Curves, trusted: tuple[float, float], figure: Any = None
) -> "Figure":
    """Draw curves on logarithmic axes, grey outside the `trusted` range of x. A negative value is an open circle."""
    figure, (axes,) = _figure(title) if figure is None else (figure, [figure.subplots()])
    axes.set(xscale="log", xlabel=with_superscripts(xlabel), ylabel=with_superscripts(ylabel))
    for name, (x, y) in curves.items():
        style = {"linear": "k--", "shot": "k:"}.get(name.split()[0], "o-")
        label = f"{name} (open: negative)" if (y < 0).any() else name
        (line,) = axes.plot(x, np.where(y != 0, abs(y), np.nan), style, markersize=3, label=label)
        axes.plot(x[y < 0], -y[y < 0], "o", color=line.get_color(), markerfacecolor="white")
    if any((abs(y) > 0).any() for _, y in curves.values()):
        axes.set_yscale("log")
        space_logarithmic_ticks(axes)
    low, high = axes.get_xlim()
    for first, last in (low, min(trusted[0], high)), (max(trusted[1], low), high):
        if first < last:
            axes.axvspan(first, last, color="0.88", zorder=0, label="not to be trusted")
    axes.set_xlim(low, high)
    axes.legend()
    return figure


def draw_maps(title: str, extent: list[float], unit: str, maps: dict[str, np.ndarray]) -> "Figure":
    """Draw 2D maps side by side: a density on a logarithmic scale, and any other on one that is centred on zero."""
    figure, panels = _figure(title, len(maps))
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        most = np.quantile(abs(values), 0.998) or 1.0
        style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
        if name.startswith("density") and values.max() > 0:
            low, high = density_range(values if values.min() >= 0 else np.maximum(values, 1e-3 * values.max()))
            style, values = {"cmap": "magma", "norm": "log", "vmin": low, "vmax": high}, np.maximum(values, low)
        figure.colorbar(axes.imshow(values.T, origin="lower", extent=extent, **style), label=name)
        axes.set(xlabel="x" + unit, ylabel="y" + unit)
        space_linear_ticks(axes)
    return figure


def draw_sky(title: str, label: str, values: np.ndarray) -> "Figure":
    """Draw a HEALPix map in Mollweide's projection, as the sky is seen from inside: longitude rises to the left."""
    import healpy
    from matplotlib.figure import Figure

    figure, most = (
        Figure(figsize=(8, 4.8), dpi=130, layout="constrained"),
        float(np.quantile(abs(values), 0.998)) or 1.0,
    )
    longitude, latitude = np.meshgrid(np.linspace(-np.pi, np.pi, 1000), np.linspace(-np.pi / 2, np.pi / 2, 500))
    seen = values[healpy.ang2pix(healpy.npix2nside(len(values)), np.pi / 2 - latitude, -longitude)]
    axes = figure.add_subplot(projection="mollweide", title=title, xticks=[], yticks=[])
    image = axes.pcolormesh(longitude, latitude, seen, cmap="RdBu_r", vmin=-most, vmax=most)
    figure.colorbar(image, label=label, location="bottom", shrink=0.6)
    return figure
