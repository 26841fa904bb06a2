"""Arguments as users really give them."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.dynamics.state import as_state

LCDM = jc.Cosmology(0.3)


def smooth(k):
    return 20 * jnp.exp(-((k / 0.1) ** 2))


def numpy_form(value):
    if isinstance(value, list | tuple):
        value = np.array(value)
    if isinstance(value, np.ndarray):
        return value.astype(value.dtype.newbyteorder(">"))
    return np.array(value)[()] if isinstance(value, int | float | str) else value


@pytest.fixture(scope="module")
def sheet():
    return jc.sine_waves([0.4, 0.3], 4, LCDM)


def calls(sheet):
    noise = np.asarray(jc.white_noise(0, (16, 16)))
    return [
        (jc.white_noise, 3, [8, 8], {}),
        (jc.sine_waves, [0.4, 0.3], 4, LCDM, 0.02, {"devices": 1}),
        (jc.patch, [1.0, 0.0], [0.0, 0.4], 0.5, 2, {"mass": 2.0}),
        (jc.gaussian_sheet, noise, smooth, 100.0, LCDM, {"cells": 8, "order": 2, "fixed": True, "paired": False}),
        (jc.power_spectrum, noise, noise, {"box": 2.0, "deconvolve": False, "axis": 1}),
        (jc.project_simplices, np.eye(3, 2)[None] / 2, np.ones(1), [4, 4], {"periodic": True, "return_outside": True}),
        (jc.density, sheet, [8, 8], {"subdivisions": 1}),
        (jc.radial_profile, sheet, [0.5, 0.5], [0.1, 0.3], {"subdivisions": 1}),
        (jc.sample_particles, sheet, 8, 1, {}),
        (jc.redshift_space, sheet, LCDM, 1, {}),
        (jc.kinetic_energy, sheet, 1, {}),
        (jc.distribute, sheet, 1, {}),
        (LCDM.growth, [0.5, 1.0], {}),
        (jc.eisenstein_hu(LCDM), [0.1, 1.0], {}),
        (jc.Solver, [8, 8], LCDM, {"self_gravity": True, "scheme": "accurate"}),
        (jc.Refinement, 1e-3, "longest", {"max_level": 3, "release": True, "particles": 2}),
        (jc.Projection, "franklin", {"adaptive": True, "centred": False}),
        (jc.Zoom, 2, [0.5, 0.5], {"grid": 16}),
        (jc.Grid, [4, 4], 2.0, {"periodic": False}),
    ]


def test_numpy_scalars_and_big_endian_arrays_act_as_plain_ones(sheet):
    for function, *args, options in calls(sheet):
        plain = function(*args, **options)
        found = function(*map(numpy_form, args), **{key: numpy_form(value) for key, value in options.items()})
        assert jax.tree.structure(found) == jax.tree.structure(plain), function
        np.testing.assert_equal(*([np.asarray(x) for x in jax.tree.leaves(tree)] for tree in (found, plain)))


def test_a_key_serves_as_a_seed(sheet):
    for key in jax.random.key(7), jax.random.PRNGKey(7):
        np.testing.assert_array_equal(jc.white_noise(key, (8, 8)), jc.white_noise(7, (8, 8)))
        np.testing.assert_array_equal(jc.sample_particles(sheet, 8, key).x, jc.sample_particles(sheet, 8, 7).x)
    members = jax.vmap(lambda key: jc.white_noise(key, (8, 8)))(jax.random.split(jax.random.key(0)))
    assert members.std() > 0.7 and not np.allclose(*members)


def test_a_state_serves_for_a_sheet_and_the_wrong_class_is_named_everywhere(sheet):
    state = as_state(sheet)
    for measure in jc.kinetic_energy, jc.total_mass, jc.phase_space_surface:
        assert measure(state) == measure(sheet=sheet) > 0
    for name in jc.__all__:
        function = getattr(jc, name)
        if inspect.isfunction(function) and next(iter(parameters := inspect.signature(function).parameters)) in (
            "sheet",
            "source",
            "start",
        ):
            with pytest.raises(jc.InputError, match="Sheet"):
                function("snapshot.h5", *[1 for p in list(parameters.values())[1:] if p.default is p.empty])
    with pytest.raises(jc.InputError, match=r"give its \.state"):
        jc.simulate(jc.Snapshot(state, True), jc.Solver(8, scheme="paper"), 1.0)
    with pytest.raises(jc.InputError, match=r"cosmology must be a jcoldice\.Cosmology"):
        jc.sine_waves([0.1, 0.1], 4, 0.3)


def test_numpy_functions_work_under_jit_as_spectra_and_are_named_where_they_cannot():
    k, noise = np.linspace(0, 3, 3000), jc.white_noise(0, (16, 16))
    power = np.asarray(smooth(k))
    found = jax.jit(lambda n: jc.gaussian_sheet(n, lambda x: np.interp(x, k, power), 100.0, LCDM).u)(noise)
    np.testing.assert_allclose(found, jc.gaussian_sheet(noise, smooth, 100.0, LCDM).u, atol=1e-7)
    with pytest.raises(jc.InputError, match=r"jax\.numpy"):
        jc.sheet_from_function(lambda q: (q, np.sin(2 * np.pi * q)), jc.Grid((4, 4)))


def test_the_spectrum_is_sound_at_k_zero_and_the_sheet_at_sigma8_zero():
    k, noise = np.array([0.0, 0.1]), jc.white_noise(0, (8, 8))
    values, slopes = jax.jvp(lambda omega_m: jc.eisenstein_hu(jc.Cosmology(omega_m))(k), (0.3,), (1.0,))
    assert values[0] == slopes[0] == 0 and np.isfinite(
        jax.grad(lambda n_s: jc.eisenstein_hu(LCDM, n_s=n_s)(k)[1])(0.96)
    )

    def moved(sigma8):
        return jc.gaussian_sheet(
            noise, jc.eisenstein_hu(LCDM, sigma8=sigma8, wdm_mass_kev=0.01), 100.0, LCDM, order=1
        ).u

    np.testing.assert_allclose(jax.jvp(moved, (0.0,), (0.8,))[1], moved(0.8), rtol=1e-12, atol=1e-20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Cosmology(31.0, 0.0), "not a percentage"),
        (lambda: jc.eisenstein_hu(LCDM, omega_b=0.0224), "Omega_b h"),
        (lambda: jc.eisenstein_hu(LCDM, sigma8=81), "percentage"),
        (lambda: jc.eisenstein_hu(LCDM, A_s=2.1), "2.1e-9"),
        (lambda: jc.eisenstein_hu(LCDM, wdm_mass_kev=250), "not eV"),
        (lambda: jc.sine_waves([0.1, 0.1], 4, jc.Cosmology(), 49.0), "not a redshift"),
        (lambda: jc.gaussian_sheet(jc.white_noise(0, (16, 16)), lambda k: 0 * k, 2e4, LCDM), "not kpc/h"),
        (lambda: jc.gaussian_sheet(jc.white_noise(0, (16, 16)) / 16, smooth, 100.0, LCDM), "variance"),
        (lambda: jc.gaussian_sheet(np.random.default_rng(0).random((16, 16)), smooth, 100.0, LCDM), "variance"),
    ],
)
def test_the_usual_slips_get_a_warning(make, message):
    with pytest.warns(jc.AccuracyWarning, match=message):
        make()


def test_hubbles_constant_is_refused_for_h():
    with pytest.raises(jc.InputError, match=r"did you mean 0\.677"):
        jc.eisenstein_hu(LCDM, h=67.7)


def test_float64_on_a_tpu_is_refused(sheet, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(jc.InputError, match="float32"):
        jc.evolve(sheet, jc.Solver(8, LCDM, scheme="paper"), 0.02)
