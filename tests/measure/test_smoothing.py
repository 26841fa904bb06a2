"""An initial sheet's density is smoothed and an accurate run's is not, which a warning says where it matters."""

import jax
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.measure.smoothing import lost_variance

LCDM, CELLS, GRID = jc.Cosmology(0.31), 16, 32


def faint_sheet(waves, cells=CELLS):
    """Every mode with fewer than so many waves per box has a power of 1e-10."""
    noise = jc.white_noise(1, (2 * cells,) * 2)
    return jc.gaussian_sheet(noise, lambda k: 1e-10 * (k < 2 * np.pi * waves), 1.0, LCDM, 1.0, fixed=True)


def test_a_rough_initial_sheet_warns_and_either_cure_gives_the_power_that_it_was_made_with():
    sheet = faint_sheet(3.5)
    with pytest.warns(jc.AccuracyWarning, match=r"Projection\(centred=True\)"):
        smoothed = jc.density(sheet, GRID)
    np.testing.assert_array_equal(jc.density(sheet, GRID, jc.Projection(centred=False)), smoothed)
    for centred in jc.density(sheet, GRID, jc.Projection(centred=True)), jc.density(sheet.replace(centred=True), GRID):
        np.testing.assert_allclose(jc.power_spectrum(centred)[1][:2], 1e-10, rtol=0.02)
    np.testing.assert_allclose(lost_variance(sheet), 1 - smoothed.var() / centred.var(), rtol=0.3)


def test_smooth_traced_and_analytic_sheets_and_those_of_a_run_do_not_warn(monkeypatch):
    monkeypatch.setattr("jcoldice.measure.density.density_parts", lambda *_: jc.measure.density.Each(np.ones((4, 4))))
    rough = faint_sheet(3.5)
    after_a_run = jax.tree.map(lambda leaf: np.False_ if leaf is rough.universe.untouched else leaf, rough)
    for sheet in faint_sheet(1.1, 40), jc.sine_waves([0.4, 0.3], 4, LCDM), after_a_run:
        jc.density(sheet, GRID)
    jc.density(rough, GRID, jc.Projection())
    jax.eval_shape(lambda sheet: jc.density(sheet, GRID), rough)
    jax.eval_shape(lambda: jc.density(rough, GRID))
