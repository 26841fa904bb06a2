"""Making, spreading and balancing sheets on two devices."""

import jax
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.initial.noise import white_noise_planes
from jcoldice.stepper.balance import costs, imbalance

EDS = jc.Cosmology(1.0)


def in_order(sheet):
    sheet = jc.distribute(sheet, 1)
    q, displacement, u = (np.asarray(field)[: sheet.node_count] for field in (sheet.q, sheet.displacement, sheet.u))
    return np.hstack([q, displacement, u])[np.lexsort(q.round(9).T)]


@pytest.mark.parametrize(("dim", "cells"), [(2, 7), pytest.param(3, 5, marks=pytest.mark.slow)])
def test_a_random_field_is_the_same_on_two_devices(dim, cells):
    def sheet(noise, devices):
        return jc.gaussian_sheet(noise, lambda k: 50 * jax.numpy.exp(-(k**2) * 16), 20.0, EDS, devices=devices)

    expected = in_order(sheet(noise := jc.white_noise(5, (2 * cells,) * dim), 1))
    shared = sheet(noise, 2)
    for found in (shared, sheet(white_noise_planes(5, 2 * cells, dim, shared.devices), 2)):
        np.testing.assert_allclose(in_order(found), expected, atol=1e-14)


def test_a_window_that_is_too_small_is_not_silent():
    sheet = jc.sine_waves([0.4, 0.3], 8, devices=2).with_reach(0.1)
    assert np.isnan(jc.density(sheet, 32)).all()


@pytest.mark.slow
def test_the_cost_stays_even_when_refinement_gathers_in_one_halo():
    def flow(q):
        offset = jax.numpy.sin(jax.numpy.pi * (q - 0.23))
        return q, -0.3 * jax.numpy.sin(2 * jax.numpy.pi * (q - 0.23)) * jax.numpy.exp(-8 * offset @ offset)

    solver, found = jc.Solver(64, None, jc.Refinement(2e-7), gravitational_constant=0.05, scheme="paper"), []
    state = jc.sheet_from_function(flow, jc.Grid((32, 32)), devices=2)
    for until in np.linspace(0.5, 1.5, 6):
        state = jc.simulate(state, solver, until)
        found.append(imbalance(costs(state.sheet, jc.Grid((64, 64)))[1]))
    uncut = jc.distribute(state.sheet, 2)
    assert max(found) < 0.15 < 0.5 < imbalance(costs(uncut, jc.Grid((64, 64)))[1])
