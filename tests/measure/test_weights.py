"""Lagrangian weights and bias, against counted points, closed forms and linear theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import COSMOLOGY, wave

import jcoldice as jc
from jcoldice.lattice import cells

AMPLITUDE = 0.08
#: A wave of 16 nodes loses at most this much between them, where it is interpolated linearly and compressed twofold.
INTERPOLATION = 2 * (2 * np.pi / 16) ** 2 / 8
SHEETS = [pytest.param({"hybrid": True}, id="hybrid"), pytest.param({"centred": True}, id="simplices")]


def signed(q):
    return 0.3 + jnp.cos(2 * np.pi * q[0])


def counted(values=lambda q: 1.0):
    """The sums over 200,000 points of the wave, in 4 voxels."""
    q = (np.arange(200_000) + 0.5) / 200_000
    x = (q + AMPLITUDE * np.sin(2 * np.pi * q)) % 1
    return 4 * np.histogram(x, 4, (0, 1), weights=np.asarray(signed(q[None])) * values(q))[0] / len(q)


@pytest.mark.parametrize("kind", SHEETS)
def test_signed_weights_multiply_the_mass_in_all_their_forms(kind):
    sheet = wave((1, 0), AMPLITUDE).replace(**kind)
    found = jc.density(sheet, 4, weights=signed)
    np.testing.assert_allclose(found[:, 1], counted(), atol=INTERPOLATION)
    assert found.min() < 0 and found.mean() == pytest.approx(0.3, abs=1e-3)
    rows = jax.vmap(signed)(sheet.q)
    for same in rows, np.asarray(rows).reshape(16, 16):
        np.testing.assert_allclose(jc.density(sheet, 4, weights=same), found, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHEETS)
def test_every_map_takes_weights_and_gradients_pass_through_them(kind):
    sheet = wave((1, 0), AMPLITUDE).replace(**kind)
    sheet = sheet.replace(u=jnp.sin(2 * np.pi * sheet.q))
    sheet = jc.with_fields(sheet, nodes={"w": signed, "speed": sheet.u[:, 0], "two": lambda q: 2.0})
    expected = counted(lambda q: np.sin(2 * np.pi * q)) / counted()
    np.testing.assert_allclose(
        jc.mean_velocity(sheet, 4, weights="w", subdivisions=2)[:, 1, 0], expected, atol=INTERPOLATION
    )
    np.testing.assert_allclose(
        jc.mean_field(sheet, 4, "speed", weights="w", subdivisions=2)[:, 1], expected, atol=INTERPOLATION
    )
    np.testing.assert_allclose(jc.stream_count(sheet, 4, weights="two"), 2, rtol=0.01)
    np.testing.assert_allclose(jc.density(sheet, 4, weights="two"), 2 * jc.density(sheet, 4), rtol=1e-3)
    rings = [jc.radial_profile(sheet, [0.5, 0.5], [0, 0.1, 0.2], weights=each) for each in ("two", None, "w")]
    np.testing.assert_allclose(rings[0], 2 * rings[1])
    assert (rings[2] < 0).all()
    assert not jc.velocity_dispersion(sheet, 4, weights=lambda q: 0.0).any()
    assert not jc.velocity_divergence(sheet, 4, weights=lambda q: 0.0).any()
    # The map is linear in the weights, so its gradient gives any other weights' map.
    probe, other = jc.white_noise(1, (4, 4)), jc.white_noise(2, (16, 16))
    gradient = jax.grad(lambda w: (probe * jc.density(sheet, 4, weights=w)).sum())(jnp.ones((16, 16)))
    assert (gradient * other).sum() == pytest.approx((probe * jc.density(sheet, 4, weights=other)).sum())


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (np.ones(7), "do not fit"),
        (np.full((4, 4), np.nan), "finite"),
        (lambda q: q, "one number"),
        ("mass", "the field that gives"),
    ],
)
def test_bad_weights_are_refused(weights, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.density(wave((1, 0), AMPLITUDE), 4, weights=weights)


def test_the_bias_of_two_waves_has_its_closed_form_whatever_the_order_of_the_start():
    x, y = 2 * np.pi * np.indices((16, 16)) / 16
    noise, box, universe = np.cos(x) + np.cos(2 * y), 50.0, jc.Cosmology(1.0)
    start = jc.gaussian_sheet(noise, lambda k: 5.0 + 0 * k, box, universe, 0.2)
    first, second = (0.5 * np.sqrt(5.0) * 16 / box * np.cos(phase) for phase in (x, 2 * y))
    k = 2 * np.pi / box
    first, second = first * np.exp(-((3 * k) ** 2) / 2), second * np.exp(-((6 * k) ** 2) / 2)
    quadratic = 0.4 * (first + second) ** 2 - 0.7 * (first - second) ** 2 / 2
    expected = 1 + 1.5 * (first + second) - 9.0 * k**2 * (first + 4 * second) + quadratic - quadratic.mean()
    np.testing.assert_allclose(jc.lagrangian_bias(start, 0.5, 1.5, 0.4, -0.7, 9.0, smoothing=3.0), expected, atol=1e-6)
    with pytest.raises(jc.InputError, match="b1 must be finite"):
        jc.lagrangian_bias(start, 0.5, np.nan)


@pytest.mark.slow
def test_a_faint_biased_run_has_linear_bias_and_kaisers_factor():
    """Each mode is compared with the noise that it grew from, so no variance is left."""
    noise, cosmology, power = jc.white_noise(4, (32,) * 3), jc.Cosmology(0.3), 1e-9
    start = jc.gaussian_sheet(noise, lambda k: power * (k < 15), 1.0, cosmology)
    state = jc.evolve(start, jc.Solver(64, cosmology, time_step=jc.TimeStep(steps=4), scheme="hybrid"), 1.0)
    weights, rate = jc.lagrangian_bias(start, 1.0, 1.0, 0.5, -0.3), 0.5128
    with pytest.raises(jc.InputError, match="the run started from"):
        jc.lagrangian_bias(state.sheet, 1.0, 1.0)
    for sheet, f in (state, 0.0), (jc.redshift_space(state, cosmology, 2), rate):
        modes = np.fft.fftn(jc.density(sheet, 32, weights=weights))
        for waves in (1, 0, 0), (0, 0, 1), (1, 1, 1), (0, 1, 2):
            window = np.prod(np.sinc(np.divide(waves, 32)) * np.exp(1j * np.pi * np.divide(waves, 32)))
            linear = np.fft.fftn(noise)[waves] * np.sqrt(power * 32**3) * window
            kaiser = 2 + f * waves[2] ** 2 / np.sum(np.square(waves))
            assert modes[waves] / linear == pytest.approx(kaiser, rel=0.01)


@pytest.mark.slow
def test_a_large_lattice_is_mapped_in_stacks_to_the_same_result(monkeypatch):
    noise = jc.white_noise(1, (24, 24))
    sheet = jc.gaussian_sheet(noise, lambda k: 0.02 + 0 * k, 1.0, COSMOLOGY, 0.4).replace(hybrid=True)
    assert 0.2 < jc.mean_field(sheet, 1, "sheet_share")[0, 0] < 0.9
    whole = jc.density(sheet, 12, weights=noise)
    monkeypatch.setattr(cells, "_CELLS_IN_A_STACK", 8 * 24)
    jax.clear_caches()
    np.testing.assert_allclose(jc.density(sheet, 12, weights=noise), whole, atol=1e-12)


@pytest.mark.slow
def test_weights_and_bias_are_the_same_on_two_devices():
    noise = jc.white_noise(1, (16, 16))
    starts = [jc.gaussian_sheet(noise, lambda k: 0.01 * (k < 14), 1.0, COSMOLOGY, 0.2, devices=n) for n in (1, 2)]
    one, two = (jc.density(s, 8, jc.Projection(), weights=jc.lagrangian_bias(s, 0.2, 1.0, 0.5, 0.5)) for s in starts)
    np.testing.assert_allclose(two, one, atol=1e-10)
