"""What a solver does when it is told nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

COSMOLOGY = jc.Cosmology(0.31)


def field(box, nodes=32, dim=2, **options):
    spectrum = jc.eisenstein_hu(COSMOLOGY, **options)
    return jc.gaussian_sheet(jc.white_noise(1, (nodes,) * dim), spectrum, box, COSMOLOGY, fixed=True)


def test_a_faint_field_keeps_its_linear_power_at_the_start_and_at_the_end():
    options = {"sigma8": 0.01, "wdm_mass_kev": 0.25}
    sheet, spectrum = field(20.0, 64, **options), jc.eisenstein_hu(COSMOLOGY, **options)
    linear = jc.binned_spectrum(spectrum, (64, 64), box=20.0)[1][:4]
    first, last = COSMOLOGY.growth(jnp.array([0.02, 1.0])).first
    state = jc.evolve(sheet, jc.Solver(), 1.0)
    assert state.sheet.hybrid
    for source, growth, error in (sheet, first / last, 0.005), (state, 1, 0.04):
        np.testing.assert_allclose(
            jc.power_spectrum(jc.density(source, 64), box=20.0)[1][:4], growth**2 * linear, error
        )


@pytest.mark.parametrize(
    ("dim", "box"),
    [(2, 2000.0), (2, 30.0), (2, 1.0), *(pytest.param(3, box, marks=pytest.mark.slow) for box in (2000.0, 30.0, 0.1))],
)
@pytest.mark.optimised
def test_the_hybrid_schemes_own_steps_give_the_power_of_many_more_to_two_percent(dim, box):
    sheet = field(box, dim=dim)
    own = jc.evolve(sheet, jc.Solver(), 1.0)
    finer = jc.evolve(sheet, jc.Solver(time_step=jc.TimeStep(steps=max(100, 2 * int(own.steps)))), 1.0)
    found, expected = (jc.power_spectrum(jc.density(state, 32))[1][:8] for state in (own, finer))
    np.testing.assert_allclose(found, expected, rtol=0.02)
    assert (own.steps < 15) == (box == 2000)


@pytest.mark.parametrize("steps", [None, 8])
def test_a_loop_over_output_times_does_not_multiply_the_steps(steps):
    state, solver = field(30.0), jc.Solver(time_step=jc.TimeStep(steps=steps))
    at_once = int(jc.evolve(state, solver, 1.0).steps)
    for a in np.linspace(0.1, 1, 10):
        state = jc.evolve(state, solver, a)
    assert state.steps <= (at_once + 10 if steps is None else 3 * steps)


def test_steps_beside_a_fixed_step_are_refused():
    with pytest.raises(jc.InputError, match="steps and fixed"):
        jc.TimeStep(fixed=0.1, steps=4)


@pytest.mark.parametrize("scheme", [None, "paper", "accurate", "hybrid"])
@pytest.mark.parametrize("grid", [jc.Grid((32, 32), 100.0), jc.Grid((32, 32), periodic=False), jc.Grid((32,) * 3)])
def test_a_grid_that_does_not_fit_the_sheet_is_refused(scheme, grid):
    with pytest.raises(jc.InputError, match="grid"):
        jc.evolve(field(5.0, wdm_mass_kev=0.25), jc.Solver(grid, scheme=scheme), 0.2)


def test_a_cold_field_is_not_put_through_a_scheme_that_refines_unasked():
    with pytest.raises(jc.InputError, match=r"too rough .* multiple or a divisor"):
        jc.evolve(field(100.0), jc.Solver(48), 1.0)
    with pytest.raises(jc.AccuracyWarning, match="does not resolve a cut-off"):
        jc.evolve(field(100.0), jc.Solver(48, scheme="accurate"), 1.0)


def galaxy(x):
    return jnp.log(0.04 + x @ x) / 2


def test_a_mesh_that_no_longer_holds_its_sheet_is_refined_or_its_run_fails():
    start, solver = jc.patch([1.0, 0.0], [0.0, 0.8], 0.3, 4), jc.Solver(external=galaxy)
    assert jc.evolve(start, solver, 1.0).sheet.capacity == start.capacity
    with pytest.raises(jc.RunError, match="no longer holds the sheet"):
        jc.evolve(start, solver, 15.0)
    assert jax.jit(lambda sheet: jc.evolve(sheet, solver, 15.0, throw=False).status)(start) == jc.Status.CRUMPLED
    assert jc.simulate(start, solver, 8.0).sheet.simplex_count > start.capacity
