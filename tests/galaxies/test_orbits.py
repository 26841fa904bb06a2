"""Nodes in an external potential, with the default steps, beside SciPy's orbits. The units are kpc and km/s."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jcoldice as jc

GM = 4.30091e5


def phase_space(sheet):
    return np.hstack([sheet.x, sheet.u])[np.asarray(sheet.node_mask)]


def orbits(potential, start, until):
    """`potential` takes a position and the time."""
    pull = jax.jit(jax.vmap(jax.grad(potential), (0, None)))

    def rate(t, y):
        x, u = np.hsplit(y.reshape(first.shape), 2)
        return np.hstack([u, -pull(x, t)]).ravel()

    first = phase_space(start)
    return solve_ivp(rate, (0, until), first.ravel(), "DOP853", rtol=1e-11, atol=1e-11).y[:, -1].reshape(first.shape)


def galaxy(x, mass, core, speed, flattening):
    """A Plummer sphere in a logarithmic halo."""
    return -mass / jnp.sqrt(x @ x + core**2) + speed**2 / 2 * jnp.log(1 + x[0] ** 2 + (x[1] / flattening) ** 2)


def solver_in(*parameters):
    return jc.Solver(refinement=None, external=jax.tree_util.Partial(_galaxy, jnp.array(parameters)))


def _galaxy(parameters, x):
    return galaxy(x, *parameters)


@pytest.mark.parametrize("speed", [400.0, 4000.0])
def test_an_encounter_is_not_stepped_over(speed):
    start, until = jc.patch([-200.0, 5.0], [speed, 0.0], 0.1, 1), 400 / speed
    ended = jc.simulate(start, solver_in(GM, 1, 0, 1), until).sheet
    expected = orbits(lambda x, t: galaxy(x, GM, 1, 0, 1), start, until)
    np.testing.assert_allclose(phase_space(ended)[:, 1] - 5, expected[:, 1] - 5, rtol=1e-4)


def test_a_patch_on_an_eccentric_orbit_keeps_its_length():
    start = jc.patch([20.0, 0.0], [0.0, 46.0], 0.001, 1)
    until = 20 * np.pi * np.sqrt((GM / (GM / 10 - 46.0**2)) ** 3 / GM)
    ended = jc.evolve(start, solver_in(GM, 0, 0, 1), until).sheet
    expected = orbits(lambda x, t: galaxy(x, GM, 0, 0, 1), start, until)
    np.testing.assert_allclose(np.ptp(ended.x, axis=0), np.ptp(expected[:, :2], axis=0), rtol=0.02)


@pytest.mark.slow
def test_so_it_does_where_a_grid_sets_the_steps_far_from_pericentre_though_it_is_saved_at_each_turn(tmp_path):
    """Steps that went back to a leapfrog there would leave it 24 times too long."""
    start, grid = jc.patch([20.0, 0.0], [0.0, 46.0], 0.001, 1), jc.Grid((16, 16), 50.0, -25.0, periodic=False)
    options = {"gravitational_constant": 1e-20, "time_step": jc.TimeStep(cfl=0.03)}
    state, solver = start, jc.Solver(grid, refinement=None, external=solver_in(GM, 0, 0, 1).external, **options)
    for until in 2 * np.pi * np.sqrt((GM / (GM / 10 - 46.0**2)) ** 3 / GM) * np.arange(1, 11):
        jc.write_snapshot(tmp_path / "turn.h5", jc.Snapshot(jc.simulate(state, solver, until), expanding=False))
        state = jc.read_snapshot(tmp_path / "turn.h5").state
    expected = orbits(lambda x, t: galaxy(x, GM, 0, 0, 1), start, until)
    np.testing.assert_allclose(np.ptp(state.sheet.x, axis=0).max(), np.ptp(expected[:, :2], axis=0).max(), rtol=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_nodes_follow_their_orbits_and_keep_their_energies(seed):
    rng = np.random.default_rng(seed)
    parameters = GM * rng.uniform(0.1, 2), rng.choice([0, 0.3, 3]), rng.choice([0, 200]), rng.uniform(0.8, 1)
    radius = rng.uniform(8, 40)
    circular = np.sqrt(parameters[0] / radius + parameters[2] ** 2)
    start = jc.patch([radius, 0.0], circular * np.array([rng.uniform(-0.3, 0.3), rng.uniform(0.25, 1)]), 0.01, 1)
    found = phase_space(jc.evolve(start, solver_in(*parameters), until := 30 * radius / circular).sheet)
    expected = orbits(lambda x, t: galaxy(x, *parameters), start, until)
    np.testing.assert_allclose(found[:, :2], expected[:, :2], atol=1e-3 * radius)
    energies = [[y[2:] @ y[2:] / 2 + galaxy(y[:2], *parameters) for y in each] for each in (found, expected)]
    np.testing.assert_allclose(*energies, atol=1e-5 * circular**2)


def bar(x, t, pattern=40.0):
    along = x[0] * jnp.cos(pattern * t) + x[1] * jnp.sin(pattern * t)
    return 200.0**2 / 2 * jnp.log(1 + 1.3 * (x @ x) - 0.3 * along**2)


def passing(x, t):
    apart = x - jnp.array([-300 + 3000 * t, 9.0])
    return -GM / jnp.sqrt(apart @ apart + 1)


def shaking(x, t):
    return 1e4 * x[0] * jnp.sin(300 * t)


@pytest.mark.parametrize("potential", [bar, passing, shaking])
def test_a_potential_may_change_in_time_and_its_work_is_accounted_for(potential):
    start, rows = jc.patch([4.0, 0.0], [0.0, 150.0], 0.2, 1), []
    state = jc.simulate(start, jc.Solver(refinement=None, external=potential), 0.2, on_step=rows.append)
    np.testing.assert_allclose(phase_space(state.sheet)[:, :2], orbits(potential, start, 0.2)[:, :2], atol=2e-3)
    assert max(abs(row["energy_error"]) for row in rows) < 0.02 * max(
        abs(row["expansion"]) / (row["kinetic"] + abs(row["potential"])) for row in rows
    )


@pytest.mark.slow
def test_the_gradient_by_a_bars_speed_the_start_and_the_end_is_that_of_the_orbits():
    def loss(nodes):
        return (nodes[:, 0] * nodes[:, 3]).mean()

    def start(p):
        return jc.patch([4.0, 0.0], [0.0, p[1]], 0.2, 1)

    def by_sheet(p):
        sheet = jc.evolve(start(p), jc.Solver(external=lambda x, t: bar(x, t, p[0])), p[2]).sheet
        return loss(jnp.hstack([sheet.x, sheet.u]))

    def by_scipy(p):
        return loss(orbits(lambda x, t: bar(x, t, p[0]), start(p), p[2]))

    at = np.array([40.0, 150.0, -0.1])
    expected = [(by_scipy(at + step) - by_scipy(at - step)) / (2 * step.sum()) for step in np.diag(1e-5 * at)]
    np.testing.assert_allclose(gradient := jax.jit(jax.grad(by_sheet))(at), expected, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(by_sheet))(at), gradient, rtol=1e-9)


def test_a_run_goes_back_to_where_it_began():
    start, solver = jc.patch([20.0, 0.0], [0.0, 90.0], 0.1, 1), solver_in(GM, 1, 0, 1)
    there = jc.simulate(start, solver, -1.0)
    expected = orbits(lambda x, t: galaxy(x, GM, 1, 0, 1), start, -1.0)
    np.testing.assert_allclose(phase_space(there.sheet)[:, :2], expected[:, :2], atol=1e-3)
    assert there.dt < 0 and there.sheet.time == -1
    np.testing.assert_allclose(jc.evolve(there, solver, 0.0).sheet.x, start.x, atol=1e-4)
    with pytest.raises(jc.InputError, match="rise from the sheet's own, or fall"):
        jc.evolve(start, solver, [-0.1, 0.1], save=jc.momentum)


def test_steps_are_of_fourth_order_from_the_first():
    """In a harmonic well the tide never changes. A leapfrog with these steps would be off by 4e-4."""
    start = jc.patch([1.0, 0.0], [0.0, 0.5], 0.1, 1)
    state = jc.simulate(start, jc.Solver(external=lambda x: x @ x / 2), 1.7)
    assert state.steps < 25
    np.testing.assert_allclose(state.sheet.x, start.x * np.cos(1.7) + start.u * np.sin(1.7), atol=1e-6)


def _well(depth, x):
    return -depth * jnp.exp(-x @ x / 2)


@pytest.mark.parametrize(
    ("distance", "depth", "until"), [(10, 0.2, 40), (20, 0.2, 40), (10, 1e-3, 300), (700, 0.2, 3000)]
)
def test_a_well_without_any_tide_from_afar_is_seen_ahead(distance, depth, until):
    def rate(t, z):
        return [*z[2:], *(-depth * z[:2] * np.exp(-z[:2] @ z[:2] / 2))]

    expected = solve_ivp(rate, (0, 20), [-10, 1, 1, 0], max_step=0.05, rtol=1e-10).y[3, -1]
    solver = jc.Solver(refinement=None, external=jax.tree_util.Partial(_well, jnp.array(depth)))
    state = jc.evolve(jc.patch([-distance, 1.0], [1.0, 0.0], 0.001, 1), solver, until)
    assert jc.momentum(state)[1] == pytest.approx(expected, rel=1e-3)
