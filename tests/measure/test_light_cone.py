"""The light cone of single faint waves, against integrals along its rays."""

import healpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.cosmology import w0waCDM

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.plot.measured import draw_sky

EDS, BOX, HUBBLE = jc.Cosmology(1.0), 400.0, 2997.92458
#: In Einstein-de Sitter, the distance is 2 c / H0 (1 - sqrt(a)), and the contrast grows as a.
FAR = 2 * HUBBLE * (1 - np.sqrt(1 / 1.5))


def faint_wave(cosmology=EDS, amplitude=1e-3):
    """At a = 1 its contrast is -amplitude cos(2 pi x)."""
    return jc.sine_waves([0.1 * amplitude, 0, 0], 8, cosmology, 0.1)


def run(cone, sheet=None, until=1.0):
    solver = jc.Solver(16, cone.cosmology, time_step=jc.TimeStep(steps=4), scheme="hybrid", observer=cone)
    return jc.evolve(faint_wave() if sheet is None else sheet, solver, until)


@pytest.mark.parametrize("omega_lambda", [0.7, 0.3, 1.0])
def test_distances_are_astropys_in_flat_open_and_closed_universes(omega_lambda):
    ours, theirs = jc.Cosmology(0.3, omega_lambda, w0=-0.9, wa=0.2), w0waCDM(100, 0.3, omega_lambda, w0=-0.9, wa=0.2)
    z = np.array([0.0, 0.1, 1.0, 5.0, 200.0])
    np.testing.assert_allclose(distance := ours.distance(1 / (1 + z)), theirs.comoving_distance(z).value, rtol=1e-6)
    np.testing.assert_allclose(ours.transverse(distance), theirs.comoving_transverse_distance(z).value, rtol=1e-6)
    np.testing.assert_allclose(ours.scale_factor_at(distance), 1 / (1 + z), rtol=1e-9)


@pytest.mark.slow
def test_flat_planes_hold_the_wave_at_their_own_times_and_give_borns_integral(tmp_path):
    # One box holds the whole cone, so no plane is moved sideways.
    cone = jc.LightCone(EDS, 1200.0, 1200.0, 24, 16)
    early = run(cone, until=0.8)
    with pytest.raises(jc.InputError, match=r"go on to a = 0\.99"):
        cone.convergence(early, 0.5)
    solver = jc.Solver(16, EDS, time_step=jc.TimeStep(steps=4), scheme="hybrid", observer=cone)
    jc.write_snapshot(tmp_path / "early.h5", jc.Snapshot(early, True, solver=solver))
    read = jc.read_snapshot(tmp_path / "early.h5")
    state = jc.evolve(read.state, read.solver, 1.0)
    a = (1 - (np.arange(24) + 0.5) * 50 / (2 * HUBBLE)) ** 2
    planes = -1e-3 * np.outer(a, np.cos(2 * np.pi * (np.arange(16) + 0.5) / 16)) * np.sinc(1 / 16)
    np.testing.assert_allclose(state.observed["contrast"][..., 3], planes, atol=1e-5)

    def born(source):
        far = min(source, 24 * 50)  # The shells end there.
        r, angles = (np.arange(2000)[:, None] + 0.5) / 2000 * far, np.radians((np.arange(400) + 0.5) / 4 - 50)
        along = r * (source - r) / source * -1e-3 * np.cos(2 * np.pi * r * angles[None] / 1200)
        return (1.5 / HUBBLE**2 * far * along.mean(0)).reshape(10, -1).mean(1)

    near = 2 * HUBBLE * (1 - np.sqrt(1 / 1.2))
    found = cone.convergence(state, [0.5, 0.2], [1, 3], degrees=100.0, pixels=10)
    np.testing.assert_allclose(
        found[:, 2], expected := (born(FAR) + 3 * born(near)) / 4, atol=0.015 * abs(expected).max()
    )
    beyond = jax.jit(lambda z: cone.convergence(state, z, degrees=100.0, pixels=10))
    expected = born(2 * HUBBLE * (1 - np.sqrt(1 / 2)))
    np.testing.assert_allclose(beyond(1.0)[:, 2], expected, atol=0.015 * abs(expected).max())
    assert np.isnan(beyond(-0.5)).all()


@pytest.mark.slow
def test_healpix_shells_give_borns_integral_through_the_repeated_box():
    cone = jc.LightCone(EDS, 1000.0, 1101.0, 6, 16, nside=16)
    x = healpy.pix2vec(64, np.arange(12 * 64**2))[0]
    r = (np.arange(200)[:, None] + 0.5) / 200 * FAR
    born = 1.5 / HUBBLE**2 * (r * (FAR - r) * -1e-3 * np.cos(2 * np.pi * r * x[None] / 1000)).mean(0)
    expected = healpy.ud_grade(born, 16)
    np.testing.assert_allclose(cone.convergence(run(cone), 0.5), expected, atol=0.04 * abs(expected).max())


@pytest.mark.slow
def test_the_gradient_of_the_convergence_by_omega_m_and_sigma8_matches_differences():
    noise = jc.white_noise(1, (8,) * 3)

    def model(parameters):
        cosmology = jc.Cosmology(parameters[0])
        spectrum, cone = jc.eisenstein_hu(cosmology, sigma8=parameters[1]), jc.LightCone(cosmology, BOX, 1500.0, 4, 4)
        sheet = jc.gaussian_sheet(noise, spectrum, BOX, cosmology, 0.1, order=1)
        solver = jc.Solver(8, cosmology, time_step=jc.TimeStep(steps=4), scheme="hybrid", observer=cone)
        return sheet, solver

    @jax.jit
    @jax.value_and_grad
    def variance(parameters):
        """A derivative holds the times of the steps, so the differences do too."""
        sheet, solver = model(parameters)
        return jnp.var(solver.observer.convergence(jc.evolve(sheet, solver, 1.0, replay=schedule), 0.5))

    schedule = jc.record(*model(at := np.array([0.3, 0.8])), 1.0)[1]
    differences = [(variance(at + step)[0] - variance(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(variance(at)[1], differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((BOX, 1e6, 4000, 8), "in Mpc/h"), ((10.0, 1000.0, 2, 8), "boxes thick"), ((BOX, 1000.0, 64, 4096), "2\\^28")],
)
def test_cones_that_cannot_be_meant_are_refused(arguments, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.LightCone(EDS, *arguments)


def recorded(cone, sheet):
    """The state of a run in which the sheet stands still."""
    observed = jax.jit(cone.__call__)(sheet.replace(time=jnp.asarray(0.1)), sheet.replace(time=jnp.asarray(1.0)))
    return as_state(sheet).replace(observed=observed)


def test_an_empty_bin_of_sources_has_its_derivative(rng):
    cone, z, shares = jc.LightCone(EDS, 2000.0, 2000.0, 4, 4), [0.3, 0.6, 1.0], jnp.array([1.0, 2.0, 0.0])
    state = as_state(faint_wave()).replace(observed={"contrast": rng.normal(size=(4, 4, 4)), "crossed": np.ones(4)})

    def pixel(shares):
        return cone.convergence(state, z, shares)[2, 2]

    right = (np.array([pixel(alone) for alone in jnp.eye(3)]) - pixel(shares)) / 3
    np.testing.assert_allclose(jax.grad(pixel)(shares), right, rtol=1e-9)


@pytest.mark.slow
def test_the_variance_of_a_map_does_not_follow_the_number_of_shells():
    sheet = jc.gaussian_sheet(jc.white_noise(1, (16,) * 3), lambda k: 1e3 + 0 * k, 100.0, EDS, fixed=True)
    cones = [jc.LightCone(EDS, 100.0, 1800.0, shells, 16) for shells in (5, 18, 36)]
    maps = [
        cone.convergence(recorded(cone, sheet.replace(hybrid=True)), 1.0, degrees=30.0, pixels=128) for cone in cones
    ]
    np.testing.assert_allclose(np.var(maps, (1, 2)), np.var(maps[1]), rtol=0.2)


@pytest.mark.slow
def test_a_shell_in_an_open_universe_lies_at_the_transverse_distance():
    cosmology = jc.Cosmology(0.3, 0.0)
    cone = jc.LightCone(cosmology, 4000.0, 3000.0, 60, 16, nside=32)
    found = recorded(cone, jc.sine_waves([1e-3, 0, 0], 8, cosmology).replace(hybrid=True)).observed["contrast"][-1]
    radius = HUBBLE / 0.7**0.5 * np.sinh(0.7**0.5 * 2975 / HUBBLE)
    x = healpy.pix2vec(32, np.arange(12 * 32**2))[0]
    np.testing.assert_allclose(found, -1e-3 * np.cos(2 * np.pi * x * radius / 4000), atol=4e-5)


def test_the_sky_is_drawn_as_it_is_seen_with_east_to_the_left():
    y = healpy.pix2vec(4, np.arange(192))[1]  # This is positive at longitudes from 0 to 180 degrees.
    drawn = draw_sky("", "", y).axes[0].collections[0].get_array().reshape(500, 1000)
    assert drawn[250, 250] > 0.9 and drawn[250, 750] < -0.9
