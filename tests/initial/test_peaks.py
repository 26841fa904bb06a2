"""Imposed peaks, as NumPy finds them in the displacements of the sheet."""

import jax
import numpy as np
import pytest

import jcoldice as jc

EDS, BOX = jc.Cosmology(1.0), 20.0


def spectrum(k):
    return 3.0 * jax.numpy.exp(-(k**2))


def derivatives_at(noise, centre):
    """The tidal tensor, and the slope and the curvature of its trace, from a Fourier series of the displacements."""
    n, dim = len(noise), noise.ndim
    sheet = jc.gaussian_sheet(noise, spectrum, BOX, EDS, 1.0, order=1)
    modes = BOX * np.fft.fftn(np.reshape(sheet.displacement, (*noise.shape, dim)), axes=range(dim), norm="forward")
    k = 2 * np.pi * np.stack(np.meshgrid(*[np.fft.fftfreq(n, BOX / n)] * dim, indexing="ij"), -1).reshape(-1, dim)
    tides = -1j * np.einsum("mi,mj,m->mij", k, modes.reshape(-1, dim), np.exp(1j * k @ centre))
    delta = np.trace(tides, axis1=1, axis2=2)
    return tides.sum(0).real, (1j * delta @ k).real, -np.einsum("m,mi,mj->ij", delta, k, k).real


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_peaks_have_their_heights_sizes_and_shapes(dim):
    centres, p = np.array([[3.3, 19.1, 7.0], [12.0, 8.4, 15.5]])[:, :dim], 0.05 * (dim == 3)
    noise = jc.white_noise(1, (12,) * dim)
    peaked = jc.with_peaks(noise, spectrum, BOX, centres, [2.0, 1.0], 1.1, ellipticities=0.2, prolatenesses=p)
    for centre, height in zip(centres, [2.0, 1.0], strict=True):
        tides, slope, curvature = derivatives_at(peaked, centre)
        values = np.linalg.eigvalsh(tides)
        assert values.sum() == pytest.approx(height) and np.ptp(values) / (2 * height) == pytest.approx(0.2)
        assert dim == 2 or (values[0] + values[2] - 2 * values[1]) / (2 * height) == pytest.approx(p)
        np.testing.assert_allclose(slope, 0, atol=1e-9)
        np.testing.assert_allclose(curvature, -height / (dim * 1.1**2) * np.eye(dim), atol=1e-9)
    # The nearest noise is the one that moves at right angles to all others that have the peaks.
    other = jc.with_peaks(-noise, spectrum, BOX, centres, [2.0, 1.0], 1.1, ellipticities=0.2, prolatenesses=p)
    assert abs(np.vdot(peaked - noise, other - peaked)) < 1e-8 < np.std(other - peaked)
    with pytest.raises(jc.InputError, match="move them apart"):
        jc.with_peaks(noise, spectrum, BOX, centres[[0, 0]], [2.0, 1.0], 1.1)


@pytest.mark.slow
def test_derivatives_by_a_peak_match_differences():
    noise = jc.white_noise(1, (12, 12))

    @jax.jit
    def skew(p):
        return (jc.with_peaks(noise, lambda k: p[4] * spectrum(k), BOX, p[:2], p[2], p[3]) ** 3).mean()

    at = np.array([3.0, 8.0, 2.0, 1.1, 1.0])
    differences = [(skew(at + step) - skew(at - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(skew)(at), differences, rtol=1e-5)
