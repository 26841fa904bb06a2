import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_conforming

import jcoldice as jc

EDS = jc.Cosmology(1.0, 0.0)


def waves(capacity=3000):
    return jc.sine_waves([0.4, 0.3], 8, EDS).with_capacity(capacity)


def solver(threshold=5e-5, **limits):
    return jc.Solver(16, EDS, jc.Refinement(threshold), jc.TimeStep(**limits), scheme="paper")


def test_one_jitted_call_equals_the_host_loop_that_grows_its_capacity():
    jitted = jax.jit(lambda sheet, solver: jc.evolve(sheet, solver, 0.045))(waves(), solver())
    rows = []
    hosted = jc.simulate(waves(600), solver(), 0.045, on_step=rows.append)
    assert 600 < hosted.sheet.simplex_count == jitted.sheet.simplex_count
    assert [row["step"] for row in rows] == list(range(1, int(jitted.steps) + 1))
    assert rows[-1]["a"] == 0.045
    assert rows[-1]["energy_error"] == pytest.approx(float(jitted.energy.error), rel=1e-9)
    np.testing.assert_allclose(hosted.sheet.with_capacity(3000).x, jitted.sheet.x, atol=1e-12)
    assert_conforming(hosted.sheet)


@pytest.mark.parametrize("limit", ["cfl", "dynamical", "expansion"])
def test_each_limit_sets_the_step_by_the_papers_formula(limit):
    sheet, limits = waves(), dict.fromkeys(["cfl", "dynamical", "expansion"], 1e6) | {limit: 0.01}
    expected = {
        "cfl": 0.01 / 16 / abs(sheet.u).max(),
        "dynamical": 0.01 / np.sqrt(1.5 * 0.01 * jc.density(sheet, 16, jc.Projection(centred=False)).max()),
        "expansion": 0.01 / np.sqrt(0.01),
    }
    state = jc.evolve(sheet, solver(1.0, **limits), 1.0, max_steps=1, throw=False)
    assert (state.status, state.steps) == (jc.Status.TOO_MANY_STEPS, 1)
    assert state.dt == pytest.approx(float(expected[limit]), rel=1e-12)
    assert state.sheet.time == pytest.approx((10 - float(state.dt) / 2) ** -2, rel=1e-12)


@pytest.mark.filterwarnings("ignore:the threshold .* is too tight")
def test_running_out_of_capacity_is_loud_and_the_run_can_go_on():
    with pytest.raises(jc.RunError, match="ran out of capacity") as failure:
        jc.evolve(waves(), solver(2e-6), 0.06)
    state = failure.value.state
    assert state.needed_capacity > 3000 and 0.01 < state.sheet.time < 0.06
    assert_conforming(state.sheet)
    assert np.isnan(jc.density(state, 16)).all()
    assert jc.simulate(state, solver(2e-6), float(state.sheet.time) + 1e-3).sheet.simplex_count >= state.needed_capacity
    with pytest.raises(Exception, match="ran out of capacity"):
        jax.block_until_ready(jax.jit(lambda sheet, solver: jc.evolve(sheet, solver, 0.045))(waves(), solver(1e-7)))


def test_a_nan_stops_the_run_at_its_last_good_state():
    cliff = jc.Solver(external=lambda x: 0 * jnp.sqrt(1 - x[0]), time_step=jc.TimeStep(fixed=0.1), scheme="paper")
    with pytest.raises(jc.RunError, match="NaN") as failure:
        jc.simulate(jc.patch([0.0, 0.0], [1.0, 0.0], 0.01, 2), cliff, 2.0)
    sheet = failure.value.state.sheet
    assert sheet.time == pytest.approx(1.0)
    np.testing.assert_allclose(sheet.displacement[:, 0], 1.0)


def test_a_singular_potential_is_not_felt_by_the_padding():
    kepler = jc.Solver(external=lambda x: -1 / jnp.linalg.norm(x), time_step=jc.TimeStep(fixed=1e-3), scheme="paper")
    state = jc.evolve(jc.patch([1.0, 0.0], [0.0, 1.0], 1e-6, 1).with_capacity(40), kepler, np.pi / 2)
    np.testing.assert_allclose(state.sheet.x[4], [0, 1], atol=1e-5)
    assert not state.sheet.x[9:].any()


def test_the_jitted_kick_equals_numpy_at_a_large_odd_size():
    matrix = np.array([[1.0, 0.3], [-0.2, 0.7]])
    sheet = jc.patch([0.5, -0.2], [0.1, 0.4], 1.0, (56, 72))
    assert len(sheet.q) == 16_385
    state = jc.evolve(
        sheet,
        jc.Solver(external=lambda x: ((matrix @ x) ** 2).sum(), time_step=jc.TimeStep(fixed=0.1), scheme="paper"),
        0.1,
    )
    midway = np.asarray(sheet.x) + 0.05 * np.asarray(sheet.u)
    np.testing.assert_allclose(state.sheet.u, sheet.u - 0.1 * midway @ (2 * matrix.T @ matrix), atol=1e-14)


def test_mass_that_leaves_a_free_grid_is_reported():
    sheet, rows = jc.patch([0.0, 0.0], [1.0, 0.0], 1.0, 2), []
    weak = jc.Solver(
        jc.Grid((8, 8), 2.0, -1.0, False),
        time_step=jc.TimeStep(fixed=0.1),
        gravitational_constant=1e-12,
        scheme="paper",
    )
    with pytest.warns(jc.AccuracyWarning, match="left the gravity grid"):
        jc.simulate(sheet, weak, 1.0, on_step=rows.append)
    np.testing.assert_allclose(
        [row["mass_outside"] for row in rows], np.clip(np.arange(10) / 10 - 0.45, 0, 1), atol=1e-9
    )


@pytest.mark.filterwarnings("ignore:the threshold .* is too tight")
def test_the_better_threshold_of_the_warning_is_one_that_leaves_the_lattice_alone():
    with pytest.warns(jc.AccuracyWarning, match="too tight") as caught:
        jc.simulate(waves(), solver(1e-6), 0.0101)
    better = float(str(caught[0].message).split("threshold = ")[1].split(",")[0])
    assert jc.simulate(waves(), solver(better), 0.0101).sheet.simplex_count == 128
    assert jc.evolve(waves(), solver(better / 10), 0.0101).sheet.simplex_count > 128


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.evolve(waves(), solver(), 0.005), "before the sheet's time"),
        (lambda: jc.evolve(jc.sine_waves([0.1, 0.1], 4), solver(), 1.0), "scale factor"),
        (
            lambda: jc.evolve(jc.sine_waves([0.1, 0.1], 4), jc.Solver(external=lambda x: x, scheme="paper"), 1.0),
            "to one number",
        ),
        (lambda: jc.evolve(waves(), jc.Solver(16, jc.Cosmology(3.0, 0.0), scheme="paper"), 2.0), "halts"),
        (lambda: jc.Solver(16, refinement=1e-6, scheme="paper"), "must be a jcoldice.Refinement"),
        (lambda: jc.TimeStep(cfl=0), "above zero"),
        (lambda: jc.Refinement(float("nan")), "finite"),
        (lambda: jax.jit(lambda a: jc.simulate(waves(), solver(), a))(0.02), "use evolve"),
        (lambda: jc.sine_waves([0.1], 8), "two numbers for 2D"),
        (lambda: jc.sine_waves([0.1, 0.1], 2), "at least 3 cells"),
        (lambda: jc.sheet_from_function(lambda q: (2 * q, 0 * q), jc.Grid((4, 4))), "jumps across the box"),
        (lambda: jc.sheet_from_function(lambda q: q, jc.Grid((4, 4))), "must return"),
        (lambda: jc.sheet_from_function(lambda q: (q, 0 * q), jc.Grid((4, 4)), density=lambda q: q[0] - 1), "negative"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
