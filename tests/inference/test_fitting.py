import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jcoldice as jc


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_lbfgs_recovers_amplitudes_after_shell_crossing_and_grows_the_capacity():
    cosmology, truth = jc.Cosmology(1.0), np.array([0.4, 0.3])

    def model(amplitudes):
        return jc.sine_waves(amplitudes, 8, cosmology), jc.Solver(16, cosmology, jc.Refinement(3e-5), scheme="paper")

    observed, rows = jc.density(jc.simulate(*model(truth), 0.035), 16), []
    result = jc.fit(
        model,
        lambda state, _: jnp.mean(jnp.log(jc.density(state, 16) / observed) ** 2),
        truth * [0.8, 1.2],
        0.035,
        on_step=rows.append,
    )
    np.testing.assert_allclose(result.parameters, truth, rtol=1e-4)
    assert rows == result.history and result.loss == min(row["loss"] for row in rows)
    assert rows[-1]["capacity"] >= rows[-1]["simplices"] > 4 * 128


def falling(parameters):
    solver = jc.Solver(external=lambda x: parameters["g"] * x[1], time_step=jc.TimeStep(fixed=0.5), scheme="paper")
    return jc.patch([0.0, 0.0], [0.0, 0.0], 1.0, 1), solver


@pytest.mark.parametrize("optimizer", ["adam", optax.sgd(0.1), optax.lbfgs()], ids=["adam", "sgd", "lbfgs"])
def test_other_optimizers_find_the_pull_that_drops_a_patch_so_far(optimizer):
    def loss(state, _):
        return (state.sheet.x[4, 1] + 3) ** 2

    result = jc.fit(falling, loss, {"g": 1}, 2.0, optimizer=optimizer, steps=200, learning_rate=0.05)
    assert result.parameters["g"] == pytest.approx(1.5, rel=1e-4)


def test_a_loss_that_turns_nan_stops_the_fit_with_the_best_so_far():
    with pytest.raises(jc.RunError, match="NaN") as failure:
        jc.fit(falling, lambda state, _: jnp.sqrt(state.sheet.x[4, 1] + 3), {"g": 1}, 2.0, optimizer=optax.sgd(0.2))
    assert 1 < failure.value.state.parameters["g"] < 1.5


def test_a_fit_says_whether_it_converged_and_replays_with_its_own_limit_on_the_steps():
    def slowly(parameters):
        sheet, solver = falling(parameters)
        return sheet, dataclasses.replace(solver, time_step=jc.TimeStep(fixed=2 / 10_500))

    def loss(state, _):
        return (state.sheet.x[4, 1] + 3) ** 2

    result = jc.fit(slowly, loss, {"g": 1}, 2.0, max_steps=11_000)
    assert result.converged and result.parameters["g"] == pytest.approx(1.5, rel=1e-8)
    assert not jc.fit(falling, loss, {"g": 1}, 2.0, optimizer="adam", steps=3).converged
    with pytest.warns(jc.AccuracyWarning, match="no lower loss than at its start"):
        stuck = jc.fit(falling, loss, {"g": 1}, 2.0, optimizer=optax.sgd(1.0), steps=3)
    assert not stuck.converged and stuck.parameters["g"] == 1


def thrown(p):
    solver = jc.Solver(external=lambda x: p["g"] * x[1], time_step=jc.TimeStep(fixed=0.5), scheme="paper")
    return jc.patch([0.0, 0.0], [0.0, 1e6 * p["v"]], 1.0, 1), solver


def test_heights_at_several_times_give_the_covariance_of_linear_least_squares(capsys):
    times, heights = np.array([1.0, 2.0, 3.0]), np.array([2.1, 1.9, 0.2])

    def loss(states, _):
        return ((jnp.stack([state.sheet.x[4, 1] for state in states]) - heights) ** 2).sum() / (2 * 0.1**2)

    result = jc.fit(thrown, loss, {"g": 1.0, "v": 1e-6}, times.tolist(), covariance=True)
    design = np.stack([-(times**2) / 2, 1e6 * times], 1)
    expected = 0.1**2 * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-6)
    assert result.errors["v"] == pytest.approx(expected[1, 1] ** 0.5) and "compiling" in capsys.readouterr().err
    with pytest.warns(jc.AccuracyWarning, match="errors are infinite"):
        loose = jc.fit(thrown, lambda s, _: s.sheet.x[4, 1] ** 2, {"g": 1.0, "v": 2e-6}, 1.0, covariance=True)
    assert np.isinf(loose.covariance).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda state, _: state.sheet.x}, "one real number"),
        ({"loss": lambda state, _: np.square(state.sheet.x).sum()}, "jax.numpy"),
        ({"optimizer": optax.lbfgs}, "such as optax.lbfgs"),
        ({"until": [2.0, 1.0]}, "must rise"),
        ({"parameters": {"g": np.ones(201)}, "covariance": True}, "up to 200"),
    ],
)
def test_what_cannot_work_is_refused_before_a_run_is_traced(changes, message, capsys):
    given = {"model": falling, "loss": lambda state, _: state.sheet.x.sum(), "parameters": {"g": 1}, "until": 1.0}
    with pytest.raises(jc.InputError, match=message):
        jc.fit(**given | changes)
    assert "compiling" not in capsys.readouterr().err


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["at once", "compiled"])
@pytest.mark.filterwarnings("ignore:the threshold .* is too tight")
def test_an_error_about_capacity_names_the_number(wrap):
    sheet, solver = (
        jc.sine_waves([0.4, 0.3], 4, jc.Cosmology()),
        jc.Solver(8, jc.Cosmology(), jc.Refinement(1e-4), scheme="paper"),
    )
    needed = int(jc.evolve(sheet, solver, 0.03, throw=False).needed_capacity)
    with pytest.raises(Exception, match=f"capacity of at least {needed} simplices"):
        jax.block_until_ready(wrap(lambda sheet: jc.evolve(sheet, solver, 0.03).sheet.u)(sheet))


@pytest.mark.parametrize(
    ("schedule", "arrives"),
    [(optax.warmup_cosine_decay_schedule(0.0, 0.1, 3, 60), True), (optax.cosine_decay_schedule(1e-3, 4), False)],
)
def test_a_schedules_short_update_is_not_taken_for_convergence(schedule, arrives):
    result = jc.fit(
        falling,
        lambda state, _: (state.sheet.x[4, 1] + 3) ** 2,
        {"g": 1},
        2.0,
        optimizer=optax.adam(schedule),
        steps=60,
    )
    assert (abs(result.parameters["g"] - 1.5) < 0.02) == arrives and (arrives or not result.converged)
