"""The labels of the package's figures lie inside the picture, and none is printed over another."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import jcoldice as jc
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.plot import maps
from jcoldice.plot.density import draw_density
from jcoldice.plot.figures import KINDS


def drawn_labels(figure, monkeypatch):
    """Each text that reaches the picture, with its bounding box in pixels."""
    labels, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            labels[text] = text.get_window_extent(renderer).frozen()

    monkeypatch.setattr(Text, "draw", record)
    FigureCanvasAgg(figure).draw()
    return labels


def assert_legible(figure, monkeypatch):
    labels, frame = drawn_labels(figure, monkeypatch), figure.bbox.padded(0.5)
    assert len(labels) > 4
    assert [text for text, box in labels.items() if not (frame.contains(*box.min) and frame.contains(*box.max))] == []
    assert [(a, b) for a, b in combinations(labels, 2) if labels[a].padded(-1).overlaps(labels[b].padded(-1))] == []


@pytest.fixture(scope="module")
def sheets():
    return {dim: jc.sine_waves([0.4, 0.3, 0.2][:dim], 4, jc.Cosmology(), 0.0196078431) for dim in (2, 3)}


@pytest.mark.parametrize(
    ("box", "voxels"), [(None, 6), (20.0, 16), (50.0, 64), (500.0, 64), (2000.0, 160), (20.0, 512)]
)
def test_a_power_spectrum_has_clear_labels_over_any_range_of_k(box, voxels, sheets, rng, monkeypatch):
    density, units = 1 + 0.1 * rng.standard_normal((voxels,) * 2), {"box_mpc_h": box} if box else {}
    figure = jc.plot_sheet(jc.Snapshot(sheets[2], True, density=density, units=units), "power")
    assert_legible(figure, monkeypatch)
    axes = figure.axes[0]
    assert sum(text in axes.get_xticklabels(which="both") for text in drawn_labels(figure, monkeypatch)) >= 2


@pytest.mark.parametrize(
    ("kind", "dim", "zoom"),
    [*((kind, 2, 300) for kind in KINDS if kind != "power"), ("cube", 3, 1), ("divergence", 3, 1), ("zoom", 3, 1)],
)
def test_each_kind_of_picture_has_clear_labels(kind, dim, zoom, sheets, rng, monkeypatch):
    """Random fields stand in for the measurements, which would each take seconds to compile."""
    for name in ("density", "stream_count", "mean_field", "velocity_divergence"):
        monkeypatch.setattr(maps, name, lambda _, grid, *__, **___: rng.uniform(0.6, 1.6, grid.shape))
    for name in ("mean_velocity", "velocity_dispersion", "vorticity"):
        monkeypatch.setattr(maps, name, lambda _, grid, **__: 0.01 * rng.standard_normal((*grid.shape, 3)))
    patches = Patches(jnp.full((2, 1, dim), 0.5), jnp.ones((2, 1)), jnp.array(False), jc.Grid((16,) * dim), (16,) * dim)
    snapshot = jc.Snapshot(sheets[dim].replace(patches=patches), True, units={"box_mpc_h": 20.0})
    assert_legible(jc.plot_sheet(snapshot, kind, zoom=zoom, pixels=16), monkeypatch)


@pytest.mark.parametrize(("first", "last"), [(0.01, 0.012), (0.01, 1.0), (0.0005, 1.0)])
def test_a_history_has_clear_labels(first, last, monkeypatch):
    rows = [
        {"a": a, "simplices": 8192 * a / first, "energy_error": -1e-3 * a, "dt": a**-0.5, "seconds": 0.1 + a}
        for a in np.geomspace(first, last, 9)
    ]
    assert_legible(jc.plot_history(rows), monkeypatch)


@pytest.mark.parametrize("box", [(5.0, 2.0), (5.0, 0.5), (1.0, 3.0), (0.02, 0.02, 0.02)])
def test_the_picture_beside_a_snapshot_has_clear_labels(box, rng, tmp_path, monkeypatch):
    figures, grid = [], jc.Grid((8,) * len(box), box, [-side / 2 for side in box], periodic=False)
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    draw_density(rng.uniform(0.6, 1.6, grid.shape), grid, "t = 15").savefig(tmp_path / "density.png")
    assert_legible(figures[0], monkeypatch)
