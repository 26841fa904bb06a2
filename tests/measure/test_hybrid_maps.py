"""Measurements of a hybrid sheet, against a plane wave where it is smooth and against its nodes where it is wound."""

import jax.numpy as jnp
import numpy as np
import pytest
from lattices import COSMOLOGY, wave

import jcoldice as jc

AMPLITUDE = 0.08


@pytest.fixture(scope="module")
def smooth():
    return wave((1, 0), AMPLITUDE).replace(hybrid=True)


@pytest.fixture(scope="module")
def wound(smooth):
    """The nodes alternate between two voxels of a grid of 4, and move against each other in each."""
    i, j = np.indices((16, 16)).reshape(2, -1, 1)
    # They are pulled 3 boxes apart, so that the bends dwarf the lattice.
    x = np.where((i + j) % 2, np.array([[3.125, 0.125]]), np.array([[0.625, 0.375]]))
    return smooth.replace(displacement=x - smooth.q, u=jnp.asarray(np.where(i % 2, np.array([[3.0, 0]]), 1.0)))


def exact_density(edges):
    q = np.linspace(-1, 2, 300_001)
    return np.diff(np.interp(edges, q + AMPLITUDE * np.sin(2 * np.pi * q), q)) / np.diff(edges)


def test_a_smooth_sheet_has_its_exact_density_in_the_box_and_in_windows(smooth):
    np.testing.assert_allclose(jc.density(smooth, (20, 3))[:, 1], exact_density(np.linspace(0, 1, 21)), rtol=0.01)
    coarse = jc.density(smooth, (20, 3), subdivisions=0.5)[:, 1]
    np.testing.assert_allclose(coarse, exact_density(np.linspace(0, 1, 21)), rtol=0.02)
    window = jc.Grid((12, 2), (1.5, 0.3), (-0.4, 0.9), periodic=False)
    np.testing.assert_allclose(jc.density(smooth, window)[:, 1], exact_density(np.linspace(-0.4, 1.1, 13)), rtol=0.01)
    np.testing.assert_allclose(jc.stream_count(smooth, 4), 1, rtol=0.01)
    np.testing.assert_allclose(jc.mean_field(smooth, 4, "sheet_share"), 1)
    q, x, _ = jc.sample_particles(smooth, 100)
    np.testing.assert_allclose(x[:, 0], q[:, 0] + AMPLITUDE * np.sin(2 * np.pi * q[:, 0]), atol=0.02 * AMPLITUDE)


@pytest.mark.parametrize(("dim", "stretch"), [(2, 7.0), pytest.param(3, 3.7, marks=pytest.mark.slow)])
def test_a_stretched_void_has_no_holes_on_a_map_finer_than_the_nodes(dim, stretch):
    """The reference counts two million points of the same wave, which has folded into several streams."""
    amplitude, q = (stretch - 1) / (2 * np.pi), (np.arange(2**21) + 0.5) / 2**21
    expected = 64 * np.histogram((q + amplitude * np.sin(2 * np.pi * q)) % 1, 64, (0, 1))[0] / len(q)
    density = jc.density(wave((1, 0, 0)[:dim], amplitude).replace(hybrid=True), (64, 2, 2)[:dim]).reshape(64, -1)[:, 0]
    thin = np.convolve(np.tile(expected > 1.2 * expected.min(), 3), np.ones(3), "same")[64:128] == 0
    assert thin.sum() > 8
    np.testing.assert_allclose(density[thin], expected[thin], rtol=0.05)


def test_a_wound_sheet_is_measured_as_its_nodes(wound):
    expected = np.zeros((4, 4))
    expected[0, 0] = expected[2, 1] = 8
    np.testing.assert_allclose(jc.density(wound, 4), expected, atol=1e-12)
    np.testing.assert_allclose(jc.mean_velocity(wound, 4)[0, 0], [2, 0.5])
    np.testing.assert_allclose(jc.velocity_dispersion(wound, 4)[0, 0], [1, 0.5])
    np.testing.assert_array_equal(np.isnan(jc.stream_count(wound, 4)), expected > 0)
    np.testing.assert_allclose(jc.mean_field(wound, 4, "sheet_share"), 0)
    profile = jc.radial_profile(wound, [0.125, 0.125], [0, 0.1, 0.3])
    np.testing.assert_allclose(profile, [0.5 / (np.pi * 0.01), 0], atol=1e-9)
    x = jc.sample_particles(wound, 100).x
    assert np.unique(np.round(x % 1, 9), axis=0).tolist() == [[0.125, 0.125], [0.625, 0.375]]
    with pytest.raises(jc.InputError, match="hybrid=False"):
        jc.streams_at(wound, [[0.5, 0.5]])


def test_redshift_space_keeps_the_cells_that_were_a_sheet_in_real_space(smooth, rng):
    shaken = smooth.replace(u=jnp.asarray(rng.normal(size=smooth.u.shape)))
    np.testing.assert_allclose(jc.mean_field(jc.redshift_space(shaken, COSMOLOGY), 4, "sheet_share"), 1)


def test_a_map_that_its_samples_cannot_fill_says_so(smooth, monkeypatch):
    monkeypatch.setattr("jcoldice.lattice.parts.MOST_CLOUDS", 16**2 * 4)
    with pytest.raises(jc.AccuracyWarning, match="subdivisions=4"):
        jc.density(smooth, 128)


def test_a_map_of_too_many_clouds_is_refused(smooth):
    with pytest.raises(jc.InputError, match="fewer subdivisions"):
        jc.density(smooth, 4096, subdivisions=32)
