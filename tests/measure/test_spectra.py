"""Spectra without aliases, their shot noise, and the rows that can be trusted."""

import jax
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.plot.spectrum import spectrum_table

LCDM = jc.Cosmology(0.31)


def field(box, shape=(32, 32), sigma8=0.8):
    return jc.gaussian_sheet(jc.white_noise(1, shape), jc.eisenstein_hu(LCDM, sigma8=sigma8), box, LCDM, fixed=True)


def summed(x, n):
    """The power of equal points in a 2D box, by a direct Fourier sum, in the shells below the Nyquist frequency."""
    waves = np.arange(1 - n // 2, n // 2)
    first, second = (np.exp(-2j * np.pi * np.outer(waves, along)) for along in np.asarray(x).T)
    shells = np.rint(np.hypot(*np.ix_(waves, waves))).astype(int).ravel()
    return (np.bincount(shells, abs(first @ second.T / len(x)).ravel() ** 2) / np.bincount(shells))[1 : n // 2]


@pytest.mark.parametrize(("scatter", "grid"), [(1e-5, 32), (0.05, 20), (1.0, 32), (1.0, 80)])
def test_a_hybrid_spectrum_is_the_direct_sum_over_the_nodes(scatter, grid, rng):
    sheet = field(100.0).replace(hybrid=True)
    sheet = sheet.replace(displacement=jax.numpy.asarray(rng.normal(0, scatter, sheet.q.shape)))
    power = jc.power_spectrum(jc.density(sheet, grid, band_limited=True))[1]
    np.testing.assert_allclose(power[:-1], summed(sheet.x, grid), rtol=0.01)
    noise = spectrum_table(sheet)["shot noise [(Mpc/h)^2]"][0]
    assert noise == pytest.approx(100**2 / 32**2 * (scatter > 1e-3), rel=0.01, abs=1e-6)


def test_a_smooth_sheet_shows_no_pattern_of_its_lattice_past_the_nodes_nyquist_frequency():
    power = jc.power_spectrum(jc.density(field(100.0, sigma8=1e-3).replace(hybrid=True), 64, band_limited=True))[1]
    assert power[23:].max() < 1e-3 * power[:15].min()


def test_the_spectrum_of_a_mesh_with_caustics_is_that_of_a_far_finer_map():
    start = jc.gaussian_sheet(jc.white_noise(1, (32, 32)), lambda k: 1e-3 * (k < 30), 1.0, LCDM)
    sheet = start.replace(displacement=start.displacement * (0.06 / start.displacement.std()))
    right, plain = (jc.power_spectrum(jc.density(sheet, n))[1][:15] for n in (512, 32))
    np.testing.assert_allclose(jc.power_spectrum(sheet)[1][:15], right, rtol=0.02)
    assert abs(plain / right - 1).max() > 0.1


def test_a_faint_map_follows_its_linear_field_and_a_tracer_has_its_bias():
    sheet = field(1000.0, sigma8=1e-3).replace(hybrid=True)
    linear = jc.lagrangian_bias(sheet, sheet.time, b1=1.0, on_voxels=True)
    np.testing.assert_allclose(jc.density(sheet, 32, band_limited=True) - 1, linear - 1, atol=0.02 * linear.std())
    weights = jc.lagrangian_bias(sheet, sheet.time, b1=1.0)
    tracer, matter = (jc.power_spectrum(jc.density(sheet, 32, weights=each))[1] for each in (weights, None))
    np.testing.assert_allclose(tracer[:4], 4 * matter[:4], rtol=0.02)


def test_the_mean_k_and_power_of_large_shells_are_right_in_float32():
    field = np.zeros((256,) * 3, np.float32)
    field[0, 0, 0] = 1  # Every mode then has the same power.
    with jax.enable_x64(False):
        k, power, _ = jc.power_spectrum(field, box=2 * np.pi, deconvolve=False)
    waves = np.fft.fftfreq(256, 1 / 256)
    lengths = np.sqrt(sum(wave**2 for wave in np.ix_(waves, waves, waves))).ravel()
    shells = np.rint(lengths).astype(int)
    np.testing.assert_allclose(k, (np.bincount(shells, lengths) / np.bincount(shells))[1:129], rtol=1e-5)
    np.testing.assert_allclose(power, (2 * np.pi) ** 3 / 256**6, rtol=1e-5)


@pytest.mark.slow
def test_trusted_rows_are_those_of_a_finer_run_and_too_few_steps_are_not_trusted():
    def table(nodes, **options):
        state = jc.simulate(field(32.0, (nodes,) * 3), solver := jc.Solver(**options), 1.0)
        return list(spectrum_table(jc.Snapshot(state, True, solver=solver)).values())

    _, finer, *_ = table(48)
    for options, least in ({}, 3), ({"grid": 16}, 1), ({"time_step": jc.TimeStep(steps=3)}, 0):
        k, power, *_, trusted = table(16, **options)
        errors = abs(power / finer[: len(k)] - 1)
        assert errors[trusted > 0].max(initial=0) < 0.05 < errors.max() and trusted.sum() >= least


def test_a_users_field_named_sheet_share_is_only_a_field_and_a_wound_lattice_has_no_caustics():
    sheet = field(10.0).replace(hybrid=True)
    named = jc.with_fields(sheet, nodes={"sheet_share": lambda q: 0 * q[0]})
    np.testing.assert_array_equal(jc.density(named, 32), jc.density(sheet, 32))
    for measure in jc.caustics, jc.phase_space_surface:
        with pytest.raises(jc.InputError, match="wound cells"):
            measure(sheet)


def test_each_row_of_the_bispectrum_has_the_mean_sides_of_its_own_triangles(rng):
    k, _, triangles = jc.bispectrum(rng.normal(size=(18, 18)), box=2 * np.pi)
    modes = np.indices((11, 11)).reshape(2, -1).T - 5
    vectors = np.broadcast_arrays(modes[:, None], modes[None], modes[:, None] + modes[None])
    sides = np.linalg.norm(vectors, axis=-1).reshape(3, -1).T
    shells = np.rint(sides).astype(int)
    kept = (shells[:, 0] >= 1) & (np.diff(shells) >= 0).all(1) & (shells[:, 2] <= 5)
    rows = np.unique(shells[kept] @ [100, 10, 1], return_inverse=True)[1]
    np.testing.assert_allclose(k, np.stack([np.bincount(rows, side) / triangles for side in sides[kept].T], 1))
