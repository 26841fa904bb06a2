"""Long runs that coarsen. A square in a quartic well is bent and unbent, and needs no gravity to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import mesh_signature

import jcoldice as jc
from jcoldice.loops.forms import form

ROOM = 4000


def quartic(x):
    return (x @ x) ** 2 / 4


def bent(velocity, every=2, step=1 / 16, **options):
    lattice = jc.Grid((4, 4), 0.4, 0.5, periodic=False)
    sheet = jc.sheet_from_function(lambda q: (q, jnp.asarray(velocity)), lattice)
    rule = jc.Refinement(2e-5, coarsen=0.8, coarsen_every=every)
    return sheet, jc.Solver(None, None, rule, jc.TimeStep(fixed=step), external=quartic, scheme="paper", **options)


@pytest.mark.slow
def test_simulate_gives_the_mesh_of_evolve_at_any_starting_capacity(rng):
    """With a coarsening due after every step, every overflow meets one."""
    for capacity in 40, 160, 40, 640:
        sheet, solver = bent(rng.uniform(-0.6, 0.6, 2), every=1)
        rows = []
        hosted = jc.simulate(sheet.with_capacity(capacity), solver, 5.0, on_step=rows.append).sheet
        times = np.array([row["t"] for row in rows])
        state, counts = jc.evolve(sheet.with_capacity(ROOM), solver, times, save=simplex_count)
        assert [row["simplices"] for row in rows] == counts.tolist() and np.diff(counts).min() < 0
        assert hosted.capacity > capacity or capacity == 640
        np.testing.assert_allclose(mesh_signature(hosted), mesh_signature(state.sheet), atol=1e-10)


def simplex_count(state):
    return state.sheet.simplex_count


@pytest.mark.slow
def test_a_recorded_run_keeps_its_first_failure_and_stops_there():
    sheet, solver = bent([0.5, 0.1])
    ended = jc.simulate(sheet, solver, 1.0)
    state, schedule = jc.record(sheet.with_capacity(40), solver, 3.0, max_prunings=30, throw=False)
    assert state.status == jc.Status.OUT_OF_CAPACITY and state.needed_capacity > 40
    assert ended.sheet.simplex_count > 40 and state.sheet.time <= 1.0 and schedule.steps.sum() == state.steps


@pytest.mark.slow
def test_a_gradient_passes_through_more_prunings_than_it_keeps():
    """The compiled gradient has room for 17 of the 80 segments, and so the same memory however many there are."""

    def moment(before, after):
        return (after.time - before.time) * jc.kinetic_energy(before) * (after.level * after.mass).sum()

    def loss(velocity, replay=None, **options):
        sheet, solver = bent(velocity, step=1 / 32, observer=moment)
        state = jc.evolve(sheet.with_capacity(ROOM), solver, 5.0, replay=replay, **options)
        return jc.kinetic_energy(state) + state.observed

    velocity, direction = np.array([0.5, 0.1]), np.array([0.6, -0.8])
    sheet, solver = bent(velocity, step=1 / 32)
    state, schedule = jc.record(sheet.with_capacity(ROOM), solver, 5.0, max_prunings=80)
    assert state.steps == 160 and schedule.pruning.removed.any(1).sum() > 17
    replayed = jax.jit(loss)
    expected = (
        replayed(velocity + 1e-6 * direction, schedule) - replayed(velocity - 1e-6 * direction, schedule)
    ) / 2e-6
    gradient = jax.jit(jax.grad(loss))
    assert gradient(velocity) @ direction == pytest.approx(float(expected), rel=1e-6)
    assert jax.jvp(loss, (velocity,), (direction,))[1] == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_a_fit_takes_as_many_prunings_as_its_runs_need():
    def loss(state, _):
        return (jc.kinetic_energy(state) - target) ** 2

    def model(speed):
        sheet, solver = bent(jnp.array([speed, 0.1]))
        return sheet.with_capacity(ROOM), solver

    target = jc.kinetic_energy(jc.simulate(*model(0.5), 2.0))
    result = jc.fit(model, loss, 0.45, 2.0, max_prunings=4)
    assert result.converged and result.parameters == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
def test_an_accelerator_never_repeats_a_free_run_for_a_derivative():
    def loss(velocity, **options):
        sheet, solver = bent(velocity)
        return jc.kinetic_energy(jc.evolve(sheet.with_capacity(500), solver, 0.5, throw=False, **options))

    velocity = jnp.array([0.5, 0.1])
    with form(accelerator=True):
        slope = jax.jvp(loss, (velocity,), (velocity,))[1]
        assert slope == pytest.approx(float(loss(1.00001 * velocity) - loss(0.99999 * velocity)) / 2e-5, rel=1e-5)
        assert np.isnan(jax.grad(loss)(velocity, max_prunings=1)).all()
