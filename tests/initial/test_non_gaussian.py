import boltzmann
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

N, BOX, F_NL = 24, 1000.0, 100.0
K = 2 * np.pi / BOX * np.sqrt(sum(wave**2 for wave in np.ix_(*[np.fft.fftfreq(N, 1 / N)] * 3)))
K[0, 0, 0] = K[0, 0, 1]


def start(seed, f_nl, **options):
    cosmology, spectrum = boltzmann.ours()
    return jc.gaussian_sheet(jc.white_noise(seed, (N,) * 3), spectrum, BOX, cosmology, f_nl=f_nl, order=1, **options)


def linear(sheet):
    """Minus the divergence of the displacement, grown to a = 1."""
    waves, growth = np.ix_(*[2j * np.pi * np.fft.fftfreq(N, 1 / N)] * 3), boltzmann.ours()[0].growth
    modes = sum(k * jnp.fft.fftn(psi.reshape(K.shape)) for k, psi in zip(waves, sheet.displacement.T, strict=True))
    return -jnp.fft.ifftn(modes * growth(1.0, K).first / growth(0.02, K).first).real


def per_potential():
    """Bardeen's potential is 3/5 of the curvature."""
    return 5 / 3 * boltzmann.contrast(K)


def test_the_initial_bispectrum_and_so_its_derivative_have_their_closed_form():
    edges = 2 * np.pi / BOX * np.array([0.5, 4.5, 7.9])

    def slope(seed):
        def measured(f_nl):
            return jc.bispectrum(linear(start(seed, f_nl, fixed=True)), edges, box=BOX, deconvolve=False)[1]

        return jax.jvp(measured, (0.0,), (1.0,))[1]

    def summed(*factors):
        return np.prod([np.fft.ifftn(each).real for each in factors], 0).sum()

    shells = [
        (low <= K) & (high > K) & (np.arange(K.size).reshape(K.shape) > 0) for low, high in (edges[:2], edges[1:])
    ]
    gain, potential, expected = per_potential(), 9 / 25 * boltzmann.curvature_power(K), []
    for triple in (0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1):
        sides = [shells[each] for each in triple]
        terms = (summed(*(gain * side * potential ** (i != odd) for i, side in enumerate(sides))) for odd in range(3))
        expected.append(2 * sum(terms) / summed(*sides))
    found = jax.jit(lambda seeds: jax.lax.map(slope, seeds))(jnp.arange(64))
    np.testing.assert_allclose(found.mean(0), expected, rtol=0.05)


def test_a_tracers_bias_goes_as_one_over_k_squared():
    """By Dalal et al. (2008), it gains 2 x 1.686 b1 f_nl times the potential over the contrast."""
    sheet = start(1, F_NL)
    ratio = np.divide(
        *(np.fft.fftn(each)[0, 0, 1:9] for each in (jc.lagrangian_bias(sheet, 1.0, b1=1.5), linear(sheet)))
    )
    expected = 2 * 1.686 * 1.5 * F_NL / per_potential()
    np.testing.assert_allclose(ratio.real - 1.5, expected[0, 0, 1:9], rtol=0.01)


def test_the_variance_of_short_waves_follows_the_long_potential():
    """A tracer of delta^2 has that bias without being told of it: the local variance goes as 1 + 4 f_nl Phi.

    A short wave takes part if its partner, which differs from it by the long wave, is in the band too.
    """
    band = (K[0, 0, 5] < K) & (K[0, 0, 10] > K)
    share = np.average(np.roll(band, 1, 0), weights=band * boltzmann.power(K))

    def response(seed):
        def squared(f_nl):
            field = linear(start(seed, f_nl, fixed=True))
            short = jnp.fft.ifftn(jnp.fft.fftn(field) * band).real ** 2
            return jnp.fft.fftn(short / short.mean()), jnp.fft.fftn(field)

        (_, long), (change, _) = jax.jvp(squared, (0.0,), (1.0,))
        return (change / jnp.where(long == 0, 1, long)).real[[1, 0, 0], [0, 1, 0], [0, 0, 1]].mean()

    found = jax.jit(lambda seeds: jax.lax.map(response, seeds))(jnp.arange(8)).mean()
    assert float(found) == pytest.approx(4 * share / per_potential()[0, 0, 1], rel=0.05)


def test_a_mapped_pair_reverses_the_gaussian_part_alone():
    plus, minus = jax.jit(jax.vmap(lambda paired: start(1, F_NL, paired=paired).u))(jnp.array([False, True]))
    np.testing.assert_allclose((plus - minus) / 2, start(1, 0.0).u, atol=1e-14)
    assert 1e-4 < np.std(plus + minus) / np.std(plus) < 0.1


def test_a_spectrum_that_lacks_its_potential_is_refused():
    with pytest.raises(jc.InputError, match="f_nl needs the primordial potential"):
        jc.gaussian_sheet(jc.white_noise(1, (8, 8)), lambda k: k, 100.0, jc.Cosmology(), f_nl=1)
