"""A solver's options as plain values, the forces that it gives, and a user's own force terms and observers."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

FINE = jc.TimeStep(fixed=1e-3)


def square(velocity=(0.0, 0.0)):
    return jc.patch([1.0, 0.0], velocity, 0.1, 1).with_capacity(10)


def turning_field(strength):
    def force(sheet):
        pull = strength * jnp.stack([jnp.cos(3 * sheet.time), jnp.sin(3 * sheet.time)])
        return jnp.broadcast_to(pull, sheet.u.shape), -sheet.x @ pull, 9.0

    return force


def test_a_force_of_ones_own_moves_the_sheet_limits_the_step_and_has_derivatives():
    def end(strength, run=jc.evolve):
        state = run(
            square(),
            jc.Solver(time_step=jc.TimeStep(dynamical=0.003), forces=[turning_field(strength)], scheme="paper"),
            2.0,
        )
        return state.sheet.x[4] - np.array([1.0, 0.0]), state

    expected = np.array([1 - np.cos(6), 6 - np.sin(6)]) / 9
    moved, state = end(0.5, jc.simulate)
    np.testing.assert_allclose(moved, 0.5 * expected, rtol=1e-5)
    assert state.steps == 2000 and not state.sheet.u[9:].any()
    pull = 0.5 * np.array([np.cos(3 * state.energy.time), np.sin(3 * state.energy.time)])
    assert state.energy.potential == pytest.approx(-float(state.sheet.x[4] @ pull), rel=1e-3)
    np.testing.assert_allclose(jax.jacrev(end, has_aux=True)(0.5)[0], expected, rtol=1e-5)


def action(stiffness):
    """The integral over time of the Lagrangian of the central node, in the potential stiffness x^2 / 2."""

    def observer(before, after):
        x, u = (before.x[4, 0] + after.x[4, 0]) / 2, (before.u[4, 0] + after.u[4, 0]) / 2
        return {"action": (after.time - before.time) * (u**2 - stiffness * x**2) / 2, "steps": jnp.ones(())}

    return jc.Solver(external=lambda x: stiffness * x @ x / 2, time_step=FINE, observer=observer, scheme="paper")


@pytest.mark.slow
def test_an_observer_adds_up_the_action_of_an_oscillator_with_its_derivatives_in_constant_memory():
    def total(stiffness, until, **options):
        return jc.evolve(square(), action(stiffness), until, **options).observed["action"]

    def closed_form(stiffness, until):
        return -jnp.sqrt(stiffness) * jnp.sin(2 * jnp.sqrt(stiffness) * until) / 4

    expected = jax.value_and_grad(closed_form, (0, 1))(4.0, 1.3)
    gradients = [jax.jit(jax.value_and_grad(total, (0, 1)), static_argnames="max_steps") for _ in range(2)]
    short, long = (g.lower(4.0, 1.3, max_steps=n).compile() for g, n in zip(gradients, (2000, 102_000), strict=True))
    np.testing.assert_allclose(jax.tree.leaves(short(4.0, 1.3)), jax.tree.leaves(expected), rtol=2e-5)
    np.testing.assert_allclose(jax.jacfwd(total, (0, 1))(4.0, 1.3), expected[1], rtol=2e-5)
    assert long.memory_analysis().temp_size_in_bytes - short.memory_analysis().temp_size_in_bytes <= 13 * 100_000


def test_an_observers_sum_goes_on_through_a_snapshot(tmp_path):
    solver = action(4.0)
    jc.write_snapshot(tmp_path / "half.h5", jc.Snapshot(jc.simulate(square(), solver, 0.1), expanding=False))
    half = jc.read_snapshot(tmp_path / "half.h5").state
    found = jc.simulate(half, solver, 0.3).observed
    assert found["steps"] == 300 and found["action"] == pytest.approx(-np.sin(1.2) / 2, rel=1e-5)
    with pytest.raises(jc.InputError, match="another observer"):
        jc.simulate(half, jc.Solver(observer=lambda before, after: after.time, grid=None, scheme="paper"), 0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_an_observer_of_maps_gives_one_devices_sum_and_gradient_on_two():
    def total(weight, devices):
        def observer(before, after):
            return (after.time - before.time) * (jc.density(after, 8) ** weight).mean()

        sheet = jc.sine_waves([0.4, 0.3], 4, jc.Cosmology(), devices=devices)
        return jc.evolve(sheet, jc.Solver(8, jc.Cosmology(), observer=observer, scheme="paper"), 0.02).observed

    one, two = (jax.jit(jax.value_and_grad(total), static_argnums=1)(2.0, devices) for devices in (1, 2))
    np.testing.assert_allclose(two, one, rtol=1e-9)
    assert one[0] > 0.01  # This is the length of the run, and the mean square density is above 1.
    partial = jc.Solver(time_step=FINE, observer=lambda before, after: after.q.sum(), grid=None, scheme="paper")
    with pytest.raises(Exception, match="one device's part"):
        jc.evolve(jc.sine_waves([0.4, 0.3], 5, devices=2), partial, 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forces": turning_field(1.0)}, "a list of functions"),
        ({"forces": [lambda sheet: sheet.x]}, "must return .acceleration"),
        ({"observer": "mass"}, "must be a function"),
        ({"observer": lambda before, after: after.node_count}, "array of floats"),
    ],
)
def test_a_wrong_force_or_observer_is_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(square(), jc.Solver(**options), 1.0)


def test_a_force_that_reads_the_velocity_stops_the_run():
    friction = jc.Solver(forces=[lambda sheet: (-sheet.u, 0 * sheet.x[:, 0], 1.0)], scheme="paper")
    with pytest.raises(jc.RunError, match="reads u"):
        jc.simulate(square(), friction, 1.0)


def test_the_acceleration_and_the_potential_of_a_plane_wave_are_those_of_the_closed_form():
    cosmology, a, amplitude = jc.Cosmology(0.3), 0.01, 0.4
    sheet = jc.sine_waves([amplitude, 0.0], (32, 3), cosmology, a)
    solver, q = jc.Solver((128, 4), cosmology, scheme="accurate", refinement=None), np.linspace(0, 1, 4097)
    # Before shell crossing the acceleration is 3/2 Omega a times the displacement, and is minus the potential's slope.
    np.testing.assert_allclose(jc.acceleration(sheet, solver), 0.45 * a * sheet.displacement, atol=3e-4 * 0.45 * a / 16)
    shift = amplitude / (2 * np.pi) * np.sin(2 * np.pi * q)
    exact = 0.45 * a * (amplitude * np.cos(2 * np.pi * q) / (2 * np.pi) ** 2 - shift**2 / 2)
    exact = np.interp((np.arange(128) + 0.5) / 128, q + shift, exact)
    np.testing.assert_allclose(jc.potential(sheet, solver)[:, 0], exact - exact.mean(), atol=1e-3 * exact.max())


def test_far_from_a_free_square_its_potential_rises_as_the_logarithm():
    solver = jc.Solver(jc.Grid((32, 32), 4.0, -2.0, periodic=False), gravitational_constant=0.5, scheme="paper")
    found = jc.potential(jc.patch([0.0, 0.0], [0.0, 0.0], 0.5, 2, mass=3.0), solver)
    radius = np.hypot(-2 + (np.array([31, 24]) + 0.5) / 8, 1 / 16)
    assert found[31, 16] - found[24, 16] == pytest.approx(2 * 0.5 * 3 * np.log(radius[0] / radius[1]), rel=1e-3)


@pytest.mark.parametrize("before", ["fixed steps", "a replay", "no potential"])
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_run_that_goes_on_in_an_external_potential_keeps_to_the_dynamical_limit(before):
    def well(x):
        return 2 * x @ x

    free, fixed = jc.Solver(external=well, scheme="paper"), jc.TimeStep(fixed=0.05)
    if before == "a replay":
        state = jc.evolve(square(), free, 0.1, replay=jc.record(square(), free, 0.1)[1])
    else:
        state = jc.evolve(
            square(),
            jc.Solver(None, external=well if before == "fixed steps" else None, time_step=fixed, scheme="paper"),
            0.1,
        )
    later = jc.evolve(state, free, 3.0)
    assert later.steps - state.steps == np.ceil(2.9 / (0.1 / 32**0.25))  # The norm of the Hessian is the root of 32.


@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_run_that_goes_on_with_gravity_turned_on_keeps_to_the_dynamical_limit():
    sheet, rows = jc.sine_waves([0.1, 0.0], 4), []
    jc.simulate(
        jc.evolve(sheet, jc.Solver(grid=None, scheme="paper"), 1.0),
        jc.Solver(8, scheme="paper"),
        1.1,
        on_step=rows.append,
    )
    peak = jc.density(sheet, 8, jc.Projection(centred=False)).max()
    assert rows[0]["dt"] == pytest.approx(0.1 / np.sqrt(4 * np.pi * peak), rel=1e-9)


def test_options_can_be_replaced_and_what_is_left_out_stays_so():
    rule = dataclasses.replace(jc.Refinement(edge=lambda element: 0, max_level=3), coarsen=0.5)
    limits = dataclasses.replace(jc.TimeStep(cfl=0.5), dynamical=0.2)
    solver = jc.Solver(16, jc.Cosmology(), rule, limits, scheme="accurate", zoom=jc.Zoom(1))
    solver = dataclasses.replace(solver, grid=32, zoom=dataclasses.replace(solver.zoom, levels=2))
    limits, rule = solver.time_step, solver.refinement
    assert (solver.grid, solver.zoom.levels, limits.cfl, limits.dynamical, limits.expansion) == (32, 2, 0.5, 0.2, 0.5)
    assert (rule.threshold, rule.coarsen, rule.max_level, rule.edge(None)) == ("auto", 0.5, 3, 0)
    assert jc.Projection() != jc.Projection(profile="linear") and jc.Projection(centred=None) == jc.Projection()


@pytest.mark.filterwarnings("ignore:the threshold .* is too tight")
def test_a_threshold_that_is_set_with_tree_at_is_the_one_that_acts():
    sheet = jc.sine_waves([0.1, 0.1], 4).with_capacity(2000)
    sheet = sheet.replace(u=sheet.displacement[:, ::-1], reference=None)

    def count(solver):
        return jc.evolve(sheet, solver, 0.0).sheet.simplex_count

    expected = count(jc.Solver(refinement=jc.Refinement(1e-4), scheme="accurate", grid=None))
    rule = eqx.tree_at(lambda rule: rule.threshold, jc.Refinement(), jnp.array(1e-4, float))
    solver = jc.Solver(refinement=jc.Refinement(), scheme="accurate", grid=None)
    assert count(solver) < expected == count(jc.Solver(refinement=rule, scheme="accurate", grid=None))
    assert count(eqx.tree_at(lambda solver: solver.refinement.threshold, solver, jnp.array(1e-4, float))) == expected
