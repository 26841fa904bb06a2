"""Profiles, spectra, samples, energies and the first shell crossing, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.measure.balls import facets_of_simplex, volume_within

K = 2 * np.pi


@pytest.mark.parametrize("dim", [2, 3])
def test_the_profile_of_a_radial_map(dim):
    """x = q (1 + q^2), so the mass inside the image of a sphere is that sphere's."""
    lattice = jc.Grid((16,) * dim, 2.0, -1.0, periodic=False)
    sheet, r = jc.sheet_from_function(lambda q: (q * (1 + q @ q), q), lattice), np.array([0, 0.3, 0.5, 0.7, 0.9])
    edges = r * (1 + r**2)
    np.testing.assert_allclose(
        jc.radial_profile(sheet, [0] * dim, edges), np.diff(r**dim) / np.diff(edges**dim), rtol=5e-3
    )


@pytest.mark.parametrize("shape", [(16, 16), (9, 9, 9)])
def test_the_spectrum_against_a_plain_sum_over_all_modes(shape, rng):
    fields, n, box = rng.normal(size=(2, *shape)), shape[0], 5.0
    waves = np.stack(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * len(shape), indexing="ij"))
    length, (a, b) = np.linalg.norm(waves, axis=0), (np.fft.fftn(field, norm="forward") for field in fields)
    power = (a * b.conj()).real * box ** len(shape) / np.sinc(waves / n).prod(0) ** 2
    shells = [np.round(length) == i for i in range(1, n // 2 + 1)]
    expected = [(length[s].mean() * K / box, power[s].mean(), s.sum()) for s in shells]
    np.testing.assert_allclose(np.transpose(jc.power_spectrum(*fields, box=box)), expected, rtol=1e-10)


def test_particles_lie_on_the_quadratic_sheet_and_follow_its_mass():
    def flow(q):
        return q + q[::-1] ** 2, q * q[0]

    sheet = jc.sheet_from_function(flow, jc.Grid((2, 2), periodic=False), density=lambda q: 0.1 + q[0])
    q, x, u = map(np.asarray, jc.sample_particles(sheet, 200_000, seed=3))
    np.testing.assert_allclose(np.c_[x, u], np.c_[q + q[:, ::-1] ** 2, q * q[:, :1]], atol=1e-13)
    np.testing.assert_allclose(q.mean(0), [(0.05 + 1 / 3) / 0.6, 0.5], atol=1.5e-3)


def test_the_potential_energy_of_a_small_wave():
    """A density contrast A cos(kx) has the energy -pi G A^2 / k^2."""
    energy = jc.potential_energy(jc.sine_waves([1e-3, 0], (128, 3)), jc.Solver((128, 4), scheme="paper"))
    assert float(energy) == pytest.approx(-np.pi * 1e-6 / K**2, rel=5e-3)


@pytest.mark.parametrize("rates", [(1.0, 0.5), (1.0, 1.0), pytest.param((0.5, 1.0, 1.0), marks=pytest.mark.slow)])
def test_free_streaming_waves_first_cross_when_the_fastest_does(rates):
    def flow(q):
        return q, jnp.array(rates) * jnp.sin(K * (q - 0.25)) / K

    sheet = jc.sheet_from_function(flow, jc.Grid((32,) * len(rates)))
    solver = jc.Solver(time_step=jc.TimeStep(fixed=0.07), grid=None, scheme="paper")
    time, q, x = jc.first_shell_crossing(sheet, solver, 3.0)
    fastest = np.argmax(rates)
    np.testing.assert_allclose([time, q[fastest], x[fastest]], [1, 0.75, 0.75], rtol=5e-3)
    assert np.isinf(jc.first_shell_crossing(sheet, solver, 0.5).time)


@pytest.mark.slow
def test_a_plane_wave_crosses_when_zeldovich_says():
    cosmology = jc.Cosmology(1.0)
    sheet = jc.sine_waves([0.1, 0], (256, 3), cosmology, 0.01)
    assert float(
        jc.first_shell_crossing(sheet, jc.Solver((1024, 4), cosmology, scheme="paper"), 1.0).time
    ) == pytest.approx(0.1, rel=1e-2)


@pytest.mark.parametrize("hybrid", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_profile_of_a_uniform_sheet_is_one_far_inside_a_cell(dim, hybrid, rng):
    sheet = jc.sine_waves([0.0] * dim, 4).replace(hybrid=hybrid)
    for centre in [0.5] * dim, rng.random(dim):
        np.testing.assert_allclose(jc.radial_profile(sheet, centre, np.geomspace(1e-4, 0.4, 30)), 1, atol=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_volume_within_a_ball_is_that_of_random_points_and_has_the_slope_of_differences(dim, rng):
    vertices, inside = rng.normal(size=(6, dim + 1, dim)), rng.dirichlet(np.ones(dim + 1), 400_000)
    facets = np.einsum("fcv,bvd->bfcd", facets_of_simplex(dim), vertices)
    whole = abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / math.factorial(dim)
    for radius in 0.3, 1.0, 9.0:
        share = (np.linalg.norm(inside @ vertices, axis=2) < radius).mean(1)
        np.testing.assert_allclose(volume_within(jnp.array(facets), jnp.array(radius)) / whole, share, atol=3e-3)

    def moved(by):
        return volume_within(facets + by, jnp.array(1.0))

    np.testing.assert_allclose(
        jax.jacfwd(moved)(0.0), (moved(jnp.array(1e-6)) - moved(jnp.array(-1e-6))) / 2e-6, atol=1e-7
    )
