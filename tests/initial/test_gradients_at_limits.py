"""Derivatives of the initial conditions at the defaults and at the ends of each parameter's range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

pytestmark = pytest.mark.filterwarnings("ignore::jcoldice.AccuracyWarning")
both_precisions = pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])

USUAL = {"omega_m": 0.3, "omega_lambda": 0.7, "w0": -1.0, "wa": 0.0, "omega_r": 0.0, "sigma8": 0.811, "n_s": 0.96}
USUAL |= {"omega_b": 0.045, "h": 0.703, "mass": 0.1, "a_start": 0.02}
LIMITS = {
    "omega_m": [0.05, 3.0],
    "omega_lambda": [0.0, 1.7],
    "w0": [-2.0, -0.2],
    "wa": [-2.0, 0.7],
    "omega_r": [1e-9, 0.0149],
    "sigma8": [0.0],
    "n_s": [0.0, 2.0],
    "omega_b": [1e-4, 0.299],
    "h": [0.2, 2.0],
    "mass": [1e-3, 1e3],
    "a_start": [1e-5, 1.0],
}
NOISE, WEIGHTS = np.random.default_rng(0).normal(size=(8, 8)), np.random.default_rng(1).normal(size=(64, 2))


def loss(p):
    cosmology = jc.Cosmology(p["omega_m"], p["omega_lambda"], w0=p["w0"], wa=p["wa"], omega_r=p["omega_r"])
    shape = {name: p[name] for name in ("sigma8", "n_s", "omega_b", "h")}
    spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=p["mass"], **shape)
    sheet = jc.gaussian_sheet(NOISE.astype(jnp.result_type(float)), spectrum, 200.0, cosmology, p["a_start"], order=1)
    return jnp.sum(WEIGHTS.astype(sheet.u.dtype) * (sheet.displacement + sheet.u / p["a_start"] ** 0.5))


@pytest.mark.slow
@pytest.mark.optimised
def test_each_gradient_matches_differences_at_its_default_and_its_limits_in_both_precisions():
    cases = [(name, at) for name, limits in LIMITS.items() for at in (USUAL[name], *limits)]
    # The differences go upward only, since some limits cannot be passed. Radiation counts against a, and not against 1.
    h = np.array([1e-4 * {"omega_r": 1e-3}.get(name, abs(at) or 1) for name, at in cases])

    def batch(shifts):
        members = [USUAL | {name: at + shift} for (name, at), shift in zip(cases, shifts, strict=True)]
        return jax.tree.map(lambda *values: np.array(values), *members)

    value, gradient = jax.jit(jax.vmap(loss)), jax.jit(jax.vmap(jax.grad(loss)))
    first, second, third = (np.asarray(value(batch(i * h))) for i in range(3))
    expected, slack = (4 * second - 3 * first - third) / (2 * h), abs(first) / h
    for double, rel, rounding in (True, 1e-4, 1e-12), (False, 1e-2, 1e-8):
        with jax.enable_x64(double):
            found = jax.device_get(gradient(batch(0 * h)))
        assert np.isfinite(list(found.values())).all()
        for i, (name, at) in enumerate(cases):
            assert found[name][i] == pytest.approx(expected[i], rel=rel, abs=rounding * slack[i]), (name, at, double)


@both_precisions
def test_the_growth_has_its_closed_form_derivative_by_radiation_at_zero(double):
    """With curvature to make up for it, D = a + (2/3) r + (4/7) r a^2 to first order in omega_r = r."""
    a = np.array([0.02, 1.0])
    with jax.enable_x64(double):
        found = jax.jacrev(lambda r: jc.Cosmology(1.0, 0.0, omega_r=r).growth(a).first)(0.0)
    np.testing.assert_allclose(found, 2 / 3 + 4 / 7 * a**2, rtol=1e-7 if double else 1e-4)


@both_precisions
def test_a_spectrum_that_underflows_has_its_gradient(double):
    """The squared displacements are linear in the amplitude. The powers pass through every size down to zero."""

    def squares(amplitude):
        def power(k):
            return amplitude * 1e4 * jnp.exp(-((k * (25 if double else 9)) ** 2))

        sheet = jc.gaussian_sheet(jc.white_noise(1, (32, 32)), power, 100.0, jc.Cosmology(0.3), order=1)
        return jnp.sum(sheet.displacement**2)

    with jax.enable_x64(double):
        value, slope = jax.jit(jax.value_and_grad(squares))(1.0)
        assert slope == pytest.approx(float(value), rel=1e-5) and value > 0
