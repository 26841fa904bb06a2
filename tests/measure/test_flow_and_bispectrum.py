"""The velocity over the volume and the bispectrum, against perturbation theory and sums over triangles."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import wave

import jcoldice as jc

EDS = jc.Cosmology(1.0)


def test_the_bispectrum_is_the_mean_over_closed_triangles(rng):
    field, box, edges = rng.exponential(size=(9, 12)), (3.0, 4.0), [1.0, 2.5, 4.0, 5.9]
    modes, sums = np.fft.fftn(field, norm="forward"), {}
    for one, two in product(product(range(-4, 5), repeat=2), repeat=2):
        waves = np.array([one, two, np.negative(one) - two])
        shells = tuple(np.digitize(2 * np.pi * np.linalg.norm(waves / box, axis=1), edges).tolist())
        if 1 <= shells[0] <= shells[1] <= shells[2] <= 3:
            sums.setdefault(shells, []).append(modes[*waves.T].prod().real / np.sinc(waves / field.shape).prod())
    k, found, counts = jc.bispectrum(field, edges, box=box)
    assert [tuple(row) for row in np.digitize(k, edges).tolist()] == sorted(sums)
    np.testing.assert_array_equal(counts, [len(sums[key]) for key in sorted(sums)])
    np.testing.assert_allclose(found, [12.0**2 * np.mean(sums[key]) for key in sorted(sums)], atol=1e-12)
    for wrong, cause in ([1.0, 9.0], "Nyquist"), ([0.1, 0.2], "no mode"), ([2.0, 1.0], "must rise"):
        with pytest.raises(jc.InputError, match=cause):
            jc.bispectrum(field, wrong, box=box)


def eulerian_orders(noise, power):
    """The modes of the first order, and of the second-order density and velocity divergence (F2 and G2), in voxels."""
    n, dim = len(noise), noise.ndim
    k = 2 * np.pi * np.array(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * dim, indexing="ij"))
    squared = (k**2).sum(0) + (~k.any(0))
    first = np.fft.fftn(noise) * np.sqrt(power(np.sqrt(squared)) * n**dim) * k.any(0)

    def field(factor):
        return np.fft.ifftn(factor * first).real

    advected = sum(field(1j * along) * field(-1j * along / squared) for along in k)
    tidal = sum(field(a * b / squared) ** 2 for a in k for b in k)
    second = [np.fft.fftn(c * field(1) ** 2 + advected + (1 - c) * tidal) for c in (5 / 7, 3 / 7)]
    window = np.prod(np.sinc(k / (2 * np.pi * n)) * np.exp(0.5j * k / n), 0)
    return k, squared, [modes * window for modes in (first, *second)]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("dim", "kind"), [(3, {"hybrid": True}), (2, {"centred": True})], ids=["hybrid", "simplices"])
def test_a_faint_field_has_the_flow_and_the_bispectrum_of_perturbation_theory(dim, kind):
    """The fields of both signs part the first order from the second, where mass and volume weights differ."""
    n = {2: 96, 3: 40}[dim]
    noise, power = np.asarray(jc.white_noise(5, (n,) * dim)), lambda k: 2e-5 * (k < 10)
    k, squared, (first, density, divergence) = eulerian_orders(noise, power)
    pair = [jc.gaussian_sheet(s * noise, power, 1.0, EDS, 1.0).replace(**kind) for s in (1, -1)]

    # The slope of a flat simplex is constant, so the curved ones must be followed.
    options = {"over": "volume", "subdivisions": 1 if "hybrid" in kind else 4}

    def miss(found, modes):
        return np.std(found - (expected := np.fft.ifftn(modes).real)) / np.std(expected)

    plus, minus = (np.asarray(jc.velocity_divergence(sheet, n, **options)) for sheet in pair)
    assert miss((minus - plus) / 2, first) < 0.01 and miss(-(plus + minus) / 2, divergence) < 0.03
    u = [np.asarray(jc.mean_velocity(sheet, n, **options))[..., 0] for sheet in pair]
    assert miss((u[0] - u[1]) / 2, 1j * k[0] * first / squared) < 0.01
    assert np.std(jc.vorticity(pair[0], n, **options)) < 2e-3 * np.std(plus)
    edges = 2 * np.pi * np.array([0.5, 1.6, 2.5, 3.5])
    found = sum(jc.bispectrum(jc.density(sheet, n), edges)[1] for sheet in pair)
    theory = sum(jc.bispectrum(np.fft.ifftn(s * first + density).real, edges)[1] for s in (1, -1))
    np.testing.assert_allclose(found[:3], theory[:3], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{"hybrid": True}, {"centred": True}], ids=["hybrid", "simplices"])
def test_the_volume_mean_of_a_steep_wave_is_not_its_mass_mean_and_has_a_gradient(kind):
    q = np.linspace(-0.5, 1.5, 400_001)
    u = np.interp((np.arange(40_000) + 0.5) / 40_000, q + 0.13 * np.sin(2 * np.pi * q), np.cos(2 * np.pi * q))
    expected, sheet = u.reshape(4, -1).mean(1), wave((1, 0), 0.13).replace(**kind)
    sheet = sheet.replace(u=jnp.cos(2 * np.pi * sheet.q))
    np.testing.assert_allclose(jc.mean_velocity(sheet, 4, over="volume")[:, 0, 0], expected, atol=0.02)
    assert abs(jc.mean_velocity(sheet, 4)[:, 0, 0] - expected).max() > 0.1

    @jax.jit
    def loss(scale):
        window = jc.Grid((6, 6), 0.7, 0.013, periodic=False)
        scaled = sheet.replace(displacement=scale * sheet.displacement + 0.0071)
        return jc.bispectrum(jc.velocity_divergence(scaled, window, over="volume"))[1].sum() + jnp.sum(
            jc.velocity_divergence(scaled, window, over="volume") ** 2
        )

    assert jax.grad(loss)(0.9) == pytest.approx(float(loss(0.9 + 1e-6) - loss(0.9 - 1e-6)) / 2e-6, rel=1e-4)
