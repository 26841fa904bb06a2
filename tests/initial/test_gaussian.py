import jax.numpy as jnp
import numpy as np
import pytest
from colossus.cosmology import cosmology as colossus
from scipy.special import hyp2f1

import jcoldice as jc

EDS, LCDM = jc.Cosmology(1.0, 0.0), jc.Cosmology(0.276)


def smooth(k):
    return 20 * jnp.exp(-((k / 0.22) ** 2))


def contrast_modes(sheet, field=None):
    """Minus the divergence of the displacement, as Fourier coefficients, with the waves per box."""
    n, dim = 2 * sheet.lattice.shape[0], sheet.dim
    waves = np.stack(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * dim, indexing="ij"), -1)
    field = np.reshape(sheet.displacement if field is None else field, waves.shape)
    return -2j * np.pi * (waves * np.fft.fftn(field, axes=range(dim), norm="forward")).sum(-1), waves


def test_the_built_in_spectrum_agrees_with_colossus():
    other = colossus.Cosmology(
        "paper",
        flat=True,
        H0=70.3,
        Om0=0.276,
        Ob0=0.045,
        sigma8=0.811,
        ns=0.96,
        relspecies=False,
        persistence="",
        interpolation=False,
    )
    k = np.geomspace(1e-4, 100, 60)
    np.testing.assert_allclose(jc.eisenstein_hu(LCDM)(k), other.matterPowerSpectrum(k), rtol=1e-3)


def test_the_warm_cut_off_has_the_length_that_music_gives_it():
    k = np.array([1e-3, 1.0, 5.0])
    warm = jc.eisenstein_hu(LCDM, wdm_mass_kev=0.25)
    ratio = warm(k) / jc.eisenstein_hu(LCDM)(k)
    np.testing.assert_allclose(ratio / ratio[0], (1 + (0.257882 * k) ** 2) ** -10, rtol=1e-4)
    assert warm.sigma8() == pytest.approx(0.811)


@pytest.mark.parametrize("dim", [2, 3])
def test_fixed_amplitudes_give_exactly_the_input_spectrum_and_a_pair_the_opposite_field(dim):
    noise = jc.white_noise(1, (24,) * dim)
    sheet, pair = (
        jc.gaussian_sheet(noise, smooth, 60.0, EDS, 0.02, order=1, fixed=True, paired=p) for p in (False, True)
    )
    modes, waves = contrast_modes(sheet)
    kept = (abs(waves) < 12).all(-1) & waves.any(-1)
    expected = 0.02**2 * smooth(2 * np.pi / 60 * np.linalg.norm(waves, axis=-1)) * kept
    np.testing.assert_allclose(abs(modes) ** 2 * 60**dim, expected, rtol=1e-7, atol=1e-22)
    np.testing.assert_array_equal(pair.displacement, -sheet.displacement)


def test_a_three_dimensional_spectrum_keeps_its_variance_per_wavenumber_in_2d():
    spectrum = jc.eisenstein_hu(LCDM, wdm_mass_kev=0.25)
    modes = contrast_modes(
        jc.gaussian_sheet(jc.white_noise(1, (64, 64)), spectrum, 20.0, LCDM, 1.0, order=1, fixed=True)
    )[0]
    k = 2 * np.pi / 20 * 3
    assert k**2 * abs(modes[3, 0]) ** 2 * 20**2 / (2 * np.pi) == pytest.approx(
        k**3 * float(spectrum(k)) / (2 * np.pi**2)
    )


@pytest.mark.parametrize("shape", [(200, 200), (34, 35, 36)])
def test_white_noise_is_white_and_normal(shape):
    noise = np.asarray(jc.white_noise(7, shape))
    moments = [noise.mean(), noise.var() - 1, (noise**4).mean() / 3 - 1, (noise * jc.white_noise(8, shape)).mean()]
    moments += [(noise * np.roll(noise, 1, axis)).mean() for axis in range(noise.ndim)]
    moments.append((noise * np.roll(np.flip(noise), 1, range(noise.ndim))).mean())
    assert abs(np.array(moments)).max() < 12 / np.sqrt(noise.size)


@pytest.mark.parametrize("dim", [2, 3])
def test_one_seed_gives_the_same_long_waves_at_every_resolution(dim):
    def modes(values, cells=None):
        sheet = jc.gaussian_sheet(jc.white_noise(3, (values,) * dim), smooth, 60.0, EDS, order=1, cells=cells)
        return contrast_modes(sheet)[0][np.ix_(*[np.arange(-5, 6)] * dim)]

    assert abs(modes(24)).max() > 1e-5
    np.testing.assert_allclose(modes(36), modes(24), atol=1e-16)
    np.testing.assert_allclose(modes(36, cells=12), modes(24), atol=1e-16)


@pytest.mark.parametrize("dim", [2, 3])
def test_second_order_has_its_closed_form_for_crossed_waves(dim):
    q = np.moveaxis(np.indices((12,) * dim), 0, -1) / 12
    a, strengths = 0.05, np.array([3.0, 2.0, 1.5])[:dim]
    sine, cosine = strengths * np.sin(2 * np.pi * q), strengths * np.cos(2 * np.pi * q)
    noise = -cosine.sum(-1) / np.sqrt(12**dim)
    sheet = jc.gaussian_sheet(noise, lambda k: 1.0 * (k < 7), 1.0, EDS, a)
    first = a * sine / (2 * np.pi)
    second = -3 / 14 * a**2 * sine * (cosine.sum(-1, keepdims=True) - cosine) / (2 * np.pi)
    np.testing.assert_allclose(sheet.displacement, (first + second).reshape(-1, dim), atol=1e-15)
    np.testing.assert_allclose(sheet.u, np.sqrt(a) * (first + 2 * second).reshape(-1, dim), atol=1e-15)


@pytest.mark.parametrize(
    ("dim", "cells"), [(2, 64), pytest.param(3, 20, marks=[pytest.mark.slow, pytest.mark.optimised])]
)
def test_large_scales_grow_as_linear_theory_says_for_the_papers_weakened_force(dim, cells):
    """Flat simplices of side h take (k h)^2 / 4 off the force, and voxels of side g take (k g)^2 / 6."""
    noise, grid = jc.white_noise(5, (2 * cells,) * dim), 2 * cells
    sheet = jc.gaussian_sheet(noise, lambda k: 1e-4 * smooth(k), 60.0, LCDM, 0.1)
    state = jc.evolve(sheet, jc.Solver(grid, LCDM, time_step=jc.TimeStep(expansion=0.04), scheme="paper"), 1.0)
    before, after = (
        np.fft.fftn(jc.density(s, grid, jc.Projection(centred=False)))[tuple(np.eye(dim, dtype=int))]
        for s in (sheet, state)
    )
    early, late = (a * hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / 0.276) * a**3) for a in (0.1, 1.0))
    lost = (2 * np.pi) ** 2 * (1 / (4 * cells**2) + 1 / (6 * grid**2))
    np.testing.assert_allclose(after / before, (late / early) ** (1 - 0.6 * lost) * (1 + 0.24 * lost), rtol=3e-3)


def test_a_lattice_that_misses_the_cut_off_is_warned_of_only_if_that_is_asked():
    warm, cold = jc.eisenstein_hu(LCDM, wdm_mass_kev=0.25), jc.eisenstein_hu(LCDM)
    for spectrum, box in (warm, 30.0), (cold, 0.01), (cold, 2000.0):
        jc.gaussian_sheet(jc.white_noise(0, (24, 24)), spectrum, box, LCDM)
        with pytest.warns(jc.AccuracyWarning, match="does not resolve"):
            jc.gaussian_sheet(jc.white_noise(0, (24, 24)), spectrum, box, LCDM, check_cutoff=True)
    jc.gaussian_sheet(jc.white_noise(0, (24, 24)), warm, 10.0, LCDM, check_cutoff=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": np.ones((24, 12))}, "square or a cube"),
        ({"noise": np.full((24, 24), np.nan)}, "finite"),
        ({"cells": 13}, "26 nodes a side need noise"),
        ({"spectrum": lambda k: 1 - k}, "not negative"),
        ({"order": 4}, "1, 2 or 3"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(jc.InputError, match=message):
        jc.gaussian_sheet(**{"noise": np.ones((24, 24)), "spectrum": smooth, "box": 60.0, "cosmology": EDS} | changes)
