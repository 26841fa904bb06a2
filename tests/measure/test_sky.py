"""Catalogues on the light cone, and the spectra of any catalogue."""

import jax
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.dynamics.state import as_state

BOX, N, DEPTH, HUBBLE = 400.0, 12, 900.0, 2997.92458


def scale_factor(r):
    """This holds in Einstein and de Sitter's universe."""
    return (1 - r / (2 * HUBBLE)) ** 2


@pytest.fixture(scope="module")
def wave():
    """The cone sees Zel'dovich's exact plane wave in three long steps. Its nodes move by up to 19 Mpc/h."""
    cone = jc.LightCone(jc.Cosmology(), BOX, DEPTH, 1, 4, catalogue=40)
    sheets = [
        jc.sine_waves([0.3 * a, 0, 0], N // 2, jc.Cosmology(), a).replace(hybrid=True) for a in (0.5, 0.8, 0.9, 1.0)
    ]
    seen = list(map(jax.jit(lambda *both: cone(*both)), sheets[:-1], sheets[1:]))
    return cone, as_state(sheets[-1]).replace(observed=jax.tree.map(lambda *steps: sum(steps), *seen))


def test_each_node_is_seen_once_where_and_when_it_crosses_the_cone(wave):
    from scipy.spatial import KDTree

    cone, state = wave
    index = np.indices((6 * N,) * 3).reshape(3, -1).T - 3 * N
    q = x = index * BOX / N
    slope = 0.3 * BOX / (2 * np.pi) * np.sin(2 * np.pi * q / BOX) * [1, 0, 0]
    for _ in range(4):
        x = q + scale_factor(r := np.linalg.norm(x, axis=1) + 1e-9)[:, None] * slope
    a = scale_factor(r)
    observed = (1 + np.sqrt(a) * (slope * x).sum(1) / r / HUBBLE) / a - 1
    weights = np.arange(N**3.0).reshape(N, N, N)
    found = cone.tracers(state, weights)
    ra, dec, far = (
        np.radians(found.ra),
        np.radians(found.dec),
        2 * HUBBLE * (1 - (1 + np.array(found.true_redshift)) ** -0.5),
    )
    sight = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], 1)
    miss, rows = KDTree(x).query(far[:, None] * sight)
    inside = [(r < DEPTH + rim) & (x[:, 0] > r * np.cos(np.radians(40)) - rim) for rim in (-0.05, 0.05)]
    assert len(set(rows)) == len(rows) and set(np.flatnonzero(inside[0])) <= set(rows) <= set(np.flatnonzero(inside[1]))
    assert miss.max() < 0.02
    np.testing.assert_allclose(found.redshift, observed[rows], atol=1e-5)
    np.testing.assert_allclose(found.x, 2 * HUBBLE * (1 - (1 + observed[rows, None]) ** -0.5) * sight, atol=0.03)
    np.testing.assert_array_equal(found.weight, weights[*(index[rows] % N).T])


def test_a_clump_on_the_cone_is_a_halo_with_its_mass_and_its_doppler_shift(wave, rng):
    cone, state = wave
    rows = np.zeros_like(state.observed["nodes"])
    rows[1, :30] = rows[2, :25] = [300, 100, 0, 6, 2, 0, 1]  # Two copies of the box share it.
    rows[0, :19] = [500, 0, 0, 0, 0, 0, 1]
    rows[..., :3] += 0.01 * rng.normal(size=rows[..., :3].shape)
    found, a = cone.haloes(state.replace(observed=state.observed | {"nodes": rows})), scale_factor(np.hypot(300, 100))
    np.testing.assert_allclose(found.weight, [55 * 2.77537e11 * (BOX / N) ** 3], rtol=1e-5)
    np.testing.assert_allclose([found.ra[0], found.dec[0]], [np.degrees(np.arctan(1 / 3)), 0], atol=2e-3)
    np.testing.assert_allclose(found.redshift, (1 + np.sqrt(a) * np.hypot(6, 2) / HUBBLE) / a - 1, atol=1e-5)


def test_the_cmb_is_lensed_by_the_shells_that_there_are(wave):
    cone, state = wave
    even = state.replace(observed=state.observed | {"contrast": np.ones((1, 4, 4))})
    source = 2 * HUBBLE * (1 - 1091**-0.5)
    expected = 1.5 / HUBBLE**2 * (DEPTH**2 / 2 - DEPTH**3 / (3 * source)) / scale_factor(DEPTH / 2)
    np.testing.assert_allclose(cone.convergence(even, 1090), expected, rtol=1e-6)


def test_a_catalogue_that_cannot_be_made_is_refused(wave):
    cone, state = wave
    with pytest.raises(jc.InputError, match="has reached a = 1"):
        cone.tracers(state.replace(sheet=state.sheet.replace(time=0.95 * state.sheet.time)))
    with pytest.raises(jc.InputError, match="narrower or shallower"):
        jc.LightCone(jc.Cosmology(), 20.0, DEPTH, 8, 4, catalogue=180).corners(N**3)
    with pytest.raises(jc.InputError, match='use scheme = "hybrid"'):
        jc.evolve(jc.sine_waves([0.1] * 3, 4, jc.Cosmology()), jc.Solver(scheme="paper", observer=cone), 1.0)


@pytest.mark.parametrize("shape", [(12, 12), (8, 8, 8)])
def test_the_waves_of_weighted_points_are_those_of_a_direct_sum(shape, rng):
    box, x, weights = 50.0, rng.uniform(-20, 70, (200, len(shape))), rng.uniform(-1, 3, 200)
    waves = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    direct = (
        np.exp(-2j * np.pi * waves @ (x / box - 0.5 / shape[0]).T) @ weights / 200 * np.sinc(waves / shape).prod(-1)
    )
    found = np.fft.fftn(jc.density_of_points(x, shape[0], box=box, weights=weights), norm="forward")
    below_nyquist = (abs(waves) < shape[0] / 2).all(-1)
    np.testing.assert_allclose(found[below_nyquist], direct[below_nyquist], atol=3e-4)
    with pytest.raises(jc.InputError, match="give `box` in their unit"):
        jc.density_of_points(x, 8)


def test_a_cross_bispectrum_gives_each_field_its_own_side():
    """The waves (1, 0), (0, 3) and (-1, -3) close one triangle, and their mirror images another."""
    x, y = 2 * np.pi * np.indices((24, 24)) / 24
    fields, edges = (np.cos(3 * y), 2 * np.cos(x), 3 * np.cos(x + 3 * y)), 2 * np.pi * np.array([0.5, 1.2, 3.1, 4])
    k, values, triangles = jax.tree.map(np.asarray, jc.bispectrum(fields, edges, deconvolve=False))
    (row,) = np.flatnonzero(abs(values) > 1e-12)
    assert values[row] * triangles[row] == pytest.approx(2 * 6 / 8) and np.digitize(k[row], edges).tolist() == [2, 1, 3]
