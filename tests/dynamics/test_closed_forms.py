"""Whole runs against exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import hyp2f1

import jcoldice as jc


def plane_wave_error(voxels, expansion, omega_m=1.0, start=0.01, crossing=0.1, until=0.08):
    """The displacements' error against Zel'dovich's solution, over their amplitude."""

    def growth(a):
        return a * hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / omega_m) * a**3)

    cosmology = jc.Cosmology(omega_m)
    sheet = jc.sine_waves([growth(start) / growth(crossing), 0], (voxels, 3), cosmology, start)
    solver = jc.Solver((voxels, 3), cosmology, time_step=jc.TimeStep(1e9, 1e9, expansion), scheme="paper")
    state = jc.evolve(sheet, solver, until)
    assert state.sheet.time == until
    exact = sheet.displacement * growth(until) / growth(start)
    return float(jnp.linalg.norm(state.sheet.displacement - exact) / jnp.linalg.norm(exact))


def test_a_plane_wave_converges_at_second_order_in_the_step():
    errors = [plane_wave_error(1024, step) for step in (0.2, 0.1, 0.05)]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.2)


@pytest.mark.slow
def test_a_plane_wave_converges_at_second_order_in_the_grid():
    errors = [plane_wave_error(voxels, 0.001, until=0.06) for voxels in (64, 128)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_plane_wave_follows_zeldovich_up_to_shell_crossing_with_a_cosmological_constant():
    assert plane_wave_error(1024, 0.005, omega_m=0.3, start=0.05, crossing=1.0, until=1.0) < 1e-3


def cold_ball(dim, cells):
    """A cube mapped smoothly onto the unit ball, with the Lagrangian density that makes it uniform."""

    def position(q):
        a, b = jnp.roll(q, 1) ** 2, (jnp.roll(q, 2) ** 2 if dim == 3 else 0)
        return q * jnp.sqrt(1 - a / 2 - b / 2 + a * b / 3)

    lattice = jc.Grid((cells,) * dim, 2.0, -1.0, periodic=False)
    return jc.sheet_from_function(
        lambda q: (position(q), 0 * q), lattice, density=lambda q: abs(jnp.linalg.det(jax.jacfwd(position)(q)))
    )


@pytest.mark.parametrize(
    ("dim", "cells", "voxels"), [(2, 32, 256), pytest.param(3, 16, 64, marks=[pytest.mark.slow, pytest.mark.optimised])]
)
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_cold_ball_collapses_in_its_free_fall_time(dim, cells, voxels):
    # With G rho = 1. A disc has r'' = -2 pi / r, and a sphere r'' = -4 pi / (3 r^2).
    free_fall = 0.5 if dim == 2 else np.sqrt(3 * np.pi / 32)
    sheet = cold_ball(dim, cells)
    solver = jc.Solver(
        jc.Grid((voxels,) * dim, 2.1, -1.05, periodic=False), time_step=jc.TimeStep(cfl=1.0), scheme="paper"
    )
    inner = np.linalg.norm(sheet.x, axis=1) < 0.5
    state, times, sizes = sheet, free_fall * np.linspace(0.98, 1.02, 5), []
    for time in times:
        state = jc.evolve(state, solver, time)
        sizes.append(np.vdot(state.sheet.x[inner], sheet.x[inner]))
    assert sizes[0] > 0 > sizes[-1]
    assert np.interp(0, np.negative(sizes), times) == pytest.approx(free_fall, rel=0.01)
    assert state.mass_outside < 1e-12


@pytest.mark.parametrize("time_step", [jc.TimeStep(fixed=0.005), jc.TimeStep(dynamical=0.01)])
def test_a_patch_in_a_harmonic_potential_oscillates_and_keeps_its_energy(time_step):
    sheet = jc.patch([1.0, 0.0], [0.0, 0.4], 0.1, 2).with_capacity(20)
    state = jc.evolve(sheet, jc.Solver(external=lambda x: 2 * x @ x, time_step=time_step, scheme="paper"), 3.0)
    np.testing.assert_allclose(state.sheet.x, sheet.x * np.cos(6) + sheet.u / 2 * np.sin(6), atol=1e-4)
    assert abs(state.energy.error) < 1e-4
    assert state.energy.initial == pytest.approx(0.08 + 2 * (1 + 0.01 / 6), rel=1e-12)
    assert state.steps == (600 if time_step.fixed else np.ceil(3 / 0.01 * 32**0.25))


def test_an_external_potential_adds_to_self_gravity():
    # The potential is minus the disc's own, pi r^2, so that nothing inside it moves.
    sheet = cold_ball(2, 16)
    grid = jc.Grid((64, 64), 2.4, -1.2, periodic=False)
    state = jc.evolve(sheet, jc.Solver(grid, external=lambda x: -np.pi * x @ x, scheme="paper"), 0.2)
    inner = np.linalg.norm(sheet.x, axis=1) < 0.7
    assert abs(state.sheet.x - sheet.x)[inner].max() < 1e-3


def test_a_periodic_wave_without_expansion_grows_as_jeans_found():
    sheet = jc.sine_waves([1e-3, 0], (128, 3))
    solver = jc.Solver((128, 3), gravitational_constant=2.0, time_step=jc.TimeStep(dynamical=0.02), scheme="paper")
    expected = sheet.displacement * np.cosh(np.sqrt(8 * np.pi) * 0.5)
    assert abs(jc.evolve(sheet, solver, 0.5).sheet.displacement - expected).max() < 2e-3 * expected.max()
