"""Redshift space, and the derivatives of the velocity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

LCDM = jc.Cosmology(0.3, w0=-0.9)


def test_a_plane_wave_in_redshift_space_is_one_of_greater_amplitude_and_folds_sooner():
    f = LCDM.growth(0.8).first_rate
    seen = jc.redshift_space(jc.sine_waves([0.2, 0.7], 8, LCDM, 0.8), LCDM, axis=1)
    np.testing.assert_allclose(seen.x, jc.sine_waves(jnp.array([0.2, 0.7 * (1 + f)]), 8, LCDM, 0.8).x, atol=1e-15)
    with pytest.raises(jc.InputError, match="axis"):
        jc.redshift_space(seen, LCDM, axis=2)
    with pytest.raises(jc.InputError, match="expanding"):
        jc.redshift_space(jc.sine_waves([0.2, 0.7], 8), LCDM)


@pytest.mark.parametrize("axis", [0, 2])
def test_multipoles_of_a_known_anisotropy(axis):
    waves = np.stack(np.meshgrid(*[np.fft.fftfreq(48, 1 / 48)] * 3, indexing="ij"))
    mu2 = waves[axis] ** 2 / np.maximum((waves**2).sum(0), 1)
    # Summed over the shells of a smooth bump, the modes of a cubic grid are as good as isotropic.
    field = np.fft.ifftn(
        (1 + 0.6 * mu2) * np.exp(-((np.linalg.norm(waves, axis=0) - 12) ** 2) / 16), norm="forward"
    ).real
    found = np.array(
        [np.vdot(*jc.power_spectrum(field, deconvolve=False, multipole=n, axis=axis)[1:]) for n in (0, 2, 4)]
    )
    expected = np.array([1 + 0.4 + 0.36 / 5, 0.8 + 4 * 0.36 / 7, 8 * 0.36 / 35])
    np.testing.assert_allclose(found / found[0], expected / expected[0], rtol=1e-6)


@pytest.mark.slow
def test_a_faint_field_has_the_multipoles_of_kaiser():
    sheet = jc.gaussian_sheet(jc.white_noise(1, (48,) * 3), lambda k: 1e-10 * (k < 30), 1.0, LCDM, 0.8, fixed=True)
    real, seen = (jc.density(s, 24, jc.Projection(centred=True)) for s in (sheet, jc.redshift_space(sheet, LCDM, 1)))
    f, waves = LCDM.growth(0.8).first_rate, np.stack(np.meshgrid(*[np.fft.fftfreq(24, 1 / 24)] * 3, indexing="ij"))
    kaiser = np.fft.ifftn(np.fft.fftn(real) * (1 + f * waves[1] ** 2 / np.maximum((waves**2).sum(0), 1))).real
    scale = jc.power_spectrum(real)[1][:4]
    for order in 0, 2, 4:
        found, expected = (jc.power_spectrum(field, multipole=order, axis=1)[1][:4] / scale for field in (seen, kaiser))
        np.testing.assert_allclose(found, expected, atol=0.02)
    assert jc.power_spectrum(seen)[1][3] / scale[3] == pytest.approx(float(1 + 2 * f / 3 + f**2 / 5), rel=0.01)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_linear_flow_has_its_trace_and_its_spin_and_no_false_ones_at_its_edge(dim, rng):
    matrix, lattice = rng.normal(size=(dim, dim)), jc.Grid((3,) * dim, periodic=False)
    sheet = jc.sheet_from_function(lambda q: (q, jnp.asarray(matrix) @ q + 5), lattice)
    window, inner = jc.Grid((8,) * dim, 2.0, -0.5, periodic=False), (slice(3, 5),) * dim
    spin = (matrix - matrix.T)[1, 0] if dim == 2 else (matrix - matrix.T)[[2, 0, 1], [1, 2, 0]]
    for found, expected in (
        (jc.velocity_divergence(sheet, window), np.trace(matrix)),
        (jc.vorticity(sheet, window), spin),
    ):
        np.testing.assert_allclose(found[inner], np.broadcast_to(expected, found[inner].shape), atol=1e-10)
        assert not found.at[inner].set(0).any()


def test_vorticity_converges_to_zero_before_shell_crossing_and_appears_after():
    def share(amplitude, cells):
        def flow(q):
            """Free streaming from a potential flow, which first folds at an amplitude near 0.7."""
            u = (
                jax.grad(lambda q: jnp.cos(2 * np.pi * q).sum() + 0.2 * jnp.sin(2 * np.pi * q.sum()))(q)
                / (2 * np.pi) ** 2
            )
            return q + amplitude * u, u

        sheet = jc.sheet_from_function(flow, jc.Grid((cells, cells))).with_capacity(2 * 64**2)
        return jc.vorticity(sheet, 2 * cells).std() / jc.velocity_divergence(sheet, 2 * cells).std()

    coarse, fine = share(0.4, 32), share(0.4, 64)
    assert fine < 0.6 * coarse and fine < 0.01 and share(1.6, 64) > 0.1
