"""BullFrog's coefficients, and the table of growth that they come from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import hyp2f1

import jcoldice as jc
from jcoldice.dynamics.integrators import BullFrog, Leapfrog
from jcoldice.growth import GrowthTable


@jax.jit
def bullfrog(cosmology, start, end):
    return BullFrog.of(cosmology, None, None, False, (start, end)).coefficients(start, end)


@pytest.mark.parametrize(("start", "end"), [(1e-7, 2e-7), (0.01, 0.0101), (0.5, 0.9)])
def test_bullfrog_has_its_published_coefficient_in_einstein_de_sitter(start, end):
    by, n = bullfrog(jc.Cosmology(1.0), start, end), start / (end - start)
    alpha = (16 * n**2 + 4 * n - 5) / (16 * n**2 + 28 * n + 7)
    assert by.kick.kept == pytest.approx(alpha * (end / start) ** 1.5, rel=1e-10)
    assert by.first_drift == pytest.approx((end - start) / 2 / start**1.5, rel=1e-10)
    assert by.middle == pytest.approx((start + end) / 2, rel=1e-12)


def test_the_table_has_the_closed_form_growth_with_a_cosmological_constant(rng):
    a, table = np.exp(rng.uniform(-15, 2, 50)), GrowthTable.of(jc.Cosmology(0.3))
    exact = a * hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / 0.3) * a**3)
    np.testing.assert_allclose(table.at(jnp.asarray(a)).first, exact, rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(table.time_of)(jnp.asarray(exact)), a, rtol=1e-4)


@pytest.mark.parametrize(("omegas", "start", "end"), [((3.0, 0.0), 1.3, 1.4), ((0.3, 0.7), 30.0, 40.0)])
def test_near_a_halt_and_past_the_table_the_leapfrog_takes_over_with_finite_derivatives(omegas, start, end):
    cosmology = jc.Cosmology(*omegas)
    found, expected = (
        bullfrog(cosmology, start, end),
        Leapfrog(cosmology, None, None).coefficients(jnp.array(start), jnp.array(end)),
    )
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-12)
    assert np.isfinite(jax.tree.leaves(jax.grad(lambda c: sum(bullfrog(c, start, end).kick))(cosmology))).all()


def test_limits_that_are_left_out_take_the_schemes_defaults_and_those_given_stay():
    cosmology, given = jc.Cosmology(), jc.TimeStep(dynamical=0.1)
    limits = jc.Solver(8, cosmology, time_step=given, scheme="accurate", refinement=None).time_step
    assert (limits.cfl, limits.dynamical, limits.expansion) == (None, 0.1, 0.5)
    assert (
        jc.Solver(8, cosmology, time_step=jc.TimeStep(0.25), scheme="accurate", refinement=None).time_step.cfl == 0.25
    )
    assert jax.tree.structure(jc.Solver(8, time_step=given, scheme="paper")) == jax.tree.structure(
        jc.Solver(8, scheme="paper")
    )
    for projection, profile in (jc.Projection("franklin"), "rescaled"), (jc.Projection(profile="linear"), "linear"):
        assert jc.Solver(8, projection=projection, scheme="accurate", refinement=None).projection.profile == profile


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Solver(8, scheme="acurate", refinement=None), "did you mean 'accurate'"),
        (lambda: jc.Refinement("1e-6"), "must be a number"),
        (lambda: jc.Refinement("auto", criterion=lambda element: element.time), "without a criterion"),
        (lambda: jc.Projection(centred="yes"), "True or False"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
