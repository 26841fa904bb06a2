"""Centres are in box units unless they are said to be in Mpc/h, and one that is far outside the box is refused."""

import jax
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.measure.centres import require_near
from jcoldice.plot import maps
from jcoldice.universe import Universe


@pytest.mark.parametrize("centre", [(10.0, 10.0), [0.5, 1.6], (-0.6, 0.5)])
def test_a_centre_far_outside_a_periodic_box_is_refused_with_the_cure(centre):
    with pytest.raises(jc.InputError, match=r"is at .* far outside .* Mpc/h"):
        require_near(centre, jc.Grid((4, 4)), "give it in Mpc/h")


def test_centres_that_are_unwrapped_free_or_traced_pass():
    require_near((-0.3, 1.3), jc.Grid((4, 4)), "centre")
    require_near((10.0, 1.0), jc.Grid((4, 4), (20.0, 2.0)), "centre")
    require_near((10.0, 10.0), jc.Grid((4, 4), periodic=False), "centre")
    jax.eval_shape(lambda x: require_near((x, x), jc.Grid((4, 4)), "centre"), 10.0)


def in_a_box(sheet, side=20.0):
    return sheet.replace(universe=Universe(jc.Cosmology(), side))


def test_a_profile_in_mpc_h_is_that_around_the_place_named():
    """The wave has the density 1 / (1 + A cos(2 pi q)) up to a shift, with its extremes at 0 and half the box."""
    sheet = in_a_box(jc.sine_waves([0.4, 0.0], 32, jc.Cosmology(), 0.1))
    inner = [jc.radial_profile(sheet, [x, 7.0], [0.0, 0.8, 10.0], units="Mpc/h")[0] for x in (0.0, 10.0)]
    np.testing.assert_allclose(sorted(inner), [1 / 1.4, 1 / 0.6], rtol=0.02)
    np.testing.assert_allclose(jc.radial_profile(sheet, [0.5, 0.35], [0.0, 0.04, 0.5])[0], inner[1], rtol=1e-12)
    with pytest.raises(jc.InputError, match='units="Mpc/h"'):
        jc.radial_profile(sheet, [10.0, 7.0], [0.0, 0.04, 0.5])
    with pytest.raises(jc.InputError, match="kpc/h"):
        jc.radial_profile(sheet, [1e4, 7e3], [0.0, 0.8, 10.0], units="Mpc/h")
    with pytest.raises(jc.InputError, match='units="Mpc/h"'):
        jc.radial_profile(sheet, [0.5, 0.5], [0.0, 0.8, 10.0])
    traced = jax.eval_shape(lambda *both: jc.radial_profile(*both, [0.0, 0.8], units="Mpc/h"), sheet, np.ones(2))
    assert traced.shape == (1,)


@pytest.mark.parametrize(("units", "message"), [("Mpc/h", "no physical size"), ("Mpc", "choose from box, Mpc/h")])
def test_units_that_cannot_be_used_are_refused(units, message):
    sheet = jc.sine_waves([0.4, 0.3], 4, jc.Cosmology())
    with pytest.raises(jc.InputError, match=message):
        jc.radial_profile(sheet, [0.5, 0.5], [0.0, 0.1], units=units)
    with pytest.raises(jc.InputError, match=message):
        jc.plot_sheet(sheet, centre=[0.5, 0.5], units=units)


@pytest.fixture
def windows(monkeypatch):
    """The windows that pictures have measured. A uniform density stands in for one that is slow to compile."""
    seen = []
    monkeypatch.setattr(maps, "density", lambda _, grid, *__, **___: seen.append(grid) or np.ones(grid.shape))
    return seen


@pytest.mark.parametrize(
    "wrap",
    [
        in_a_box,
        lambda sheet: as_state(in_a_box(sheet)),
        lambda sheet: jc.Snapshot(in_a_box(sheet), True),
        lambda sheet: jc.Snapshot(sheet.replace(universe=None), True, units={"box_mpc_h": 20.0}),
    ],
    ids=["sheet", "state", "snapshot", "old snapshot"],
)
def test_a_picture_in_mpc_h_shows_the_window_named(wrap, windows):
    source = wrap(jc.sine_waves([0.4, 0.3, 0.2], 4, jc.Cosmology(), 0.25))
    figure = jc.plot_sheet(source, zoom=4, centre=[5, 10, 15], depth=2, pixels=4, units="Mpc/h")
    axes = figure.axes[0]
    np.testing.assert_allclose([axes.get_xlim(), axes.get_ylim()], [(2.5, 7.5), (7.5, 12.5)])
    assert axes.get_xlabel() == "x [Mpc/h]" and "z = 3" in figure.get_suptitle()
    jc.plot_sheet(source, zoom=4, centre=[0.25, 0.5, 0.75], depth=0.1, pixels=4)
    np.testing.assert_allclose([(w.origin, w.box) for w in windows], [[(0.125, 0.375, 0.7), (0.25, 0.25, 0.1)]] * 2)
    with pytest.raises(jc.InputError, match='units="Mpc/h"'):
        jc.plot_sheet(source, centre=[5, 10, 15], pixels=4)


def test_an_animation_takes_a_centre_in_mpc_h(windows, tmp_path):
    sheet = in_a_box(jc.sine_waves([0.4, 0.3], 4, jc.Cosmology()))
    jc.animate([sheet], tmp_path / "run.gif", zoom=4, centre=[5, 10], pixels=4, units="Mpc/h")
    np.testing.assert_allclose(windows[0].origin, [0.125, 0.375])
