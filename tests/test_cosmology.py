import jax
import numpy as np
import pytest
from colossus.cosmology import cosmology as colossus
from scipy import integrate
from scipy.integrate import quad, solve_ivp
from scipy.special import hyp2f1

import jcoldice as jc

A = np.array([1e-3, 0.02, 0.3, 1.0, 3.0])


def test_einstein_de_sitter_has_its_power_laws():
    np.testing.assert_allclose(jc.Cosmology(1.0, 0.0).growth(A), [A, -3 / 7 * A**2, 1 + 0 * A, 2 + 0 * A], rtol=1e-12)


@pytest.mark.parametrize("omega_m", [0.05, 0.276, 0.9])
def test_flat_growth_is_the_hypergeometric_function(omega_m):
    x = -(1 - omega_m) / omega_m * A**3
    growth, shape = jc.Cosmology(omega_m).growth(A), hyp2f1(1 / 3, 1, 11 / 6, x)
    np.testing.assert_allclose(growth.first, A * shape, rtol=1e-8)
    np.testing.assert_allclose(growth.first_rate, 1 + 6 / 11 * x * hyp2f1(4 / 3, 2, 17 / 6, x) / shape, rtol=1e-8)


def test_open_growth_has_its_closed_forms_at_both_orders():
    x = (1 / 0.3 - 1) * A[2:]
    root, log = np.sqrt(1 + x), np.log(np.sqrt(1 + x) - np.sqrt(x))
    first = 1 + 3 / x + 3 * root / x**1.5 * log
    growth, scale = jc.Cosmology(0.3, 0.0).growth(A[2:]), 2.5 / (1 / 0.3 - 1)
    second = -0.5 - 4.5 / x * (1 + root / np.sqrt(x) * log + (root / np.sqrt(x) + log / x) ** 2 / 2)
    np.testing.assert_allclose(growth.first, scale * first, rtol=1e-8)
    np.testing.assert_allclose(growth.second, scale**2 * second, rtol=1e-8)


@pytest.mark.parametrize(("matter", "vacuum"), [(0.3, 0.9), (0.3, 0.5), (1.2, 0.0), (0.276, 0.724)])
def test_curved_growth_matches_heaths_integral_and_an_integration_in_supercomoving_time(matter, vacuum):
    def hubble(a):
        return np.sqrt(matter / a**3 + (1 - matter - vacuum) / a**2 + vacuum)

    def equations(log_a, y):
        a = np.exp(log_a)
        return np.array([y[1], 1.5 * matter * a * y[0], y[3], 1.5 * matter * a * (y[2] - y[0] ** 2)]) / (
            a**2 * hubble(a)
        )

    growth, early = jc.Cosmology(matter, vacuum).growth(A), 1e-11
    heath = [
        2.5 * matter * hubble(a) * quad(lambda b: (b * hubble(b)) ** -3, 0, a, epsabs=0, epsrel=1e-12)[0] for a in A
    ]
    np.testing.assert_allclose(growth.first, heath, rtol=1e-8)
    rate = early**2 * hubble(early)
    start = [early, early * rate, -3 / 7 * early**2, -6 / 7 * early**2 * rate]
    y = solve_ivp(equations, np.log([early, 3.0]), start, "DOP853", np.log(A), rtol=1e-12, atol=1e-60).y
    np.testing.assert_allclose(growth.second, y[2], rtol=1e-8)
    np.testing.assert_allclose(growth.second_rate, y[3] / y[2] / (A**2 * hubble(A)), rtol=1e-8)


def test_growth_is_differentiable_in_the_parameters():
    def exact(omega_m):
        return hyp2f1(1 / 3, 1, 11 / 6, 1 - 1 / omega_m)

    slope = jax.grad(lambda omega_m: jc.Cosmology(omega_m).growth(1.0).first)(0.3)
    assert slope == pytest.approx((exact(0.30001) - exact(0.29999)) / 2e-5, rel=1e-7)


def test_supercomoving_time_is_its_integral():
    cosmology = jc.Cosmology(0.3, 0.6)
    exact = quad(lambda a: 1 / (a**3 * np.sqrt(0.3 / a**3 + 0.1 / a**2 + 0.6)), 0.9, 1.0)[0]
    assert cosmology.interval(0.9, 1.0) == pytest.approx(exact, rel=1e-13)
    assert cosmology.after(0.9, exact) == pytest.approx(1.0, rel=1e-6)


def test_a_universe_that_turns_around_is_refused():
    with pytest.raises(jc.InputError, match=r"halts at a = 1\.5"):
        jc.Cosmology(3.0, 0.0).growth(2.0)


def in_colossus(**options):
    facts = {"H0": 67.7, "Om0": 0.31, "Ob0": 0.05, "sigma8": 0.8, "ns": 0.96, "de_model": "w0wa"}
    return colossus.Cosmology("other", **facts, persistence="", interpolation=False, **options)


@pytest.mark.parametrize(("w0", "wa"), [(-0.8, 0.0), (-0.75, -0.9), (-1.2, 0.3)])
def test_evolving_dark_energy_agrees_with_colossus(w0, wa, monkeypatch):
    # Its own tolerance of 1e-6 leaves errors near those that this test looks for.
    monkeypatch.setattr(integrate, "solve_ivp", lambda *a, **k: solve_ivp(*a, **k | {"rtol": 1e-10, "atol": 1e-10}))
    a, other = A[1:4], in_colossus(w0=w0, wa=wa, relspecies=False)
    growth = other.growthFactorUnnormalized(1 / a - 1)
    found = jc.Cosmology(0.31, w0=w0, wa=wa).growth(a).first
    np.testing.assert_allclose(found / found[-1], growth / growth[-1], rtol=1e-5)
    other = in_colossus(w0=w0, wa=wa, flat=False, Ode0=0.6)
    cosmology = jc.Cosmology(0.31, 0.6, w0=w0, wa=wa, omega_r=other.Or0)
    np.testing.assert_allclose(cosmology.hubble(A), other.Ez(1 / A - 1), rtol=1e-12)


def test_radiation_gives_the_growing_mode_of_meszaros():
    a = np.geomspace(1e-6, 1, 7)
    growth = jc.Cosmology(0.999, 0.0, omega_r=0.001).growth(a)
    np.testing.assert_allclose([growth.first, growth.first_rate], [d := a + 2 / 3 / 999, a / d], rtol=1e-7)
    np.testing.assert_allclose(growth.second[-1], -3 / 7 * d[-1] ** 2, rtol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Cosmology(0.3, w0=-0.5, wa=0.6), "dominates the early universe"),
        (lambda: jc.Cosmology(0.3, w0=-0.02), "dominates the early universe"),
        (lambda: jc.Cosmology(0.3, omega_r=0.05), "omega_r"),
        (lambda: jc.Cosmology(0.3, wa=np.nan), "wa must be finite"),
        (lambda: jc.Cosmology(0.01, 1.6).growth(0.5), "never reaches 0.5"),
    ],
)
def test_unphysical_universes_are_refused_with_the_cause(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()
