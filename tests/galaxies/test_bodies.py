"""Free bodies in their own gravity: their shapes, their momenta, and the grid that follows them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jcoldice as jc
from jcoldice.mesh_arrays.bodies import bodies_of, centre_of_core

GRID = jc.Grid((32, 32), 4.0, -2.0, periodic=False)
CONSERVING = jc.Solver(GRID, scheme="accurate", conserve_momentum=True, gravitational_constant=0.1, refinement=None)


def pair():
    """Two bodies of different sizes and cells, whose momenta cancel."""
    disc = jc.patch([-0.7, 0.2], [0.5, 0.0], 1.0, 6, shape="ball")
    return jc.combine([disc, jc.patch([0.8, -0.1], [-1.0, 0.0], [0.4, 0.5], 3, 0.5)])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_spinning_ball_has_the_momenta_of_a_uniform_one(dim):
    centre, velocity = np.array([3.0, -1.0, 2.0][:dim]), np.array([0.5, 2.0, -1.0][:dim])
    sheet = jc.patch(centre, velocity, 2.0, 6, 7.0, shape="ball")
    arm = np.asarray(sheet.x) - centre
    assert np.linalg.norm(arm, axis=1).max() == pytest.approx(1, abs=1e-12)
    sheet = sheet.replace(u=sheet.u.at[:, 0].add(-arm[:, 1]).at[:, 1].add(arm[:, 0]))
    np.testing.assert_allclose(jc.momentum(sheet), 7 * velocity, rtol=1e-12)
    padded = (np.append(vector, 0)[:3] for vector in (centre, velocity))
    expected = 7 * (np.cross(*padded) + np.array([0, 0, 2 / (dim + 2)]))
    np.testing.assert_allclose(jc.angular_momentum(sheet), expected if dim == 3 else expected[2], atol=0.01)
    with pytest.raises(jc.InputError, match="no angular momentum"):
        jc.angular_momentum(jc.sine_waves([0.1, 0.1], 4))


@pytest.mark.slow
def test_combined_sheets_of_different_lattices_keep_their_places():
    parts = jc.patch([-0.7, 0.2], [0.5, 0.0], 1.0, 6, shape="ball"), jc.patch([0.8, -0.1], [-1, 0], [0.4, 0.5], 3, 0.5)
    whole = pair()
    np.testing.assert_allclose(whole.x[whole.node_mask], np.vstack([part.x for part in parts]), atol=1e-15)
    np.testing.assert_allclose(jc.density(whole, GRID), sum(jc.density(part, GRID) for part in parts), atol=1e-10)
    waves = [jc.sine_waves([0.3, 0.2], cells) for cells in (4, 6, 5)]
    mean = (jc.density(waves[0], 8) + jc.density(waves[1], 8)) / 2
    np.testing.assert_allclose(jc.density(jc.combine(waves[:2]), 8), mean, atol=1e-12)
    with pytest.raises(jc.InputError, match="common factor"):
        jc.combine(waves)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_conserving_force_within_a_ball_is_newtons(dim):
    ball = jc.patch([0.03, 0.02, 0.01][:dim], [0.0] * dim, 2.0, 8, shape="ball")
    solver = dataclasses.replace(CONSERVING, grid=jc.Grid((24,) * dim, 3.0, -1.5, periodic=False))
    arm = np.asarray(ball.x) - [0.03, 0.02, 0.01][:dim]
    inner = np.linalg.norm(arm, axis=1) < 0.7
    np.testing.assert_allclose(jc.acceleration(ball, solver)[inner], -0.1 * (4 - dim) * arm[inner], atol=1e-3)


def test_a_collision_keeps_its_momentum_and_a_small_body_stays_at_rest():
    rows = []
    state = jc.simulate(pair(), CONSERVING, 1.2, on_step=rows.append)
    assert max(abs(row[f"momentum_{axis}"]) for row in rows for axis in "xy") < 1e-14
    assert rows[-1]["angular_momentum_z"] == pytest.approx(float(jc.angular_momentum(state)), rel=1e-12)
    assert rows[-1]["angular_momentum_z"] == pytest.approx(-0.15, rel=0.03) and abs(state.energy.error) < 0.02
    # Two specks far apart fall together as point masses do, so neither pushes itself.
    specks = jc.combine([jc.patch(x, [0.0, 0.0], 0.01, 2) for x in ([-0.97, 0.02], [1.03, 0.02])])
    pull = jc.acceleration(specks, CONSERVING)[specks.node_mask].reshape(2, -1, 2).mean(1)
    np.testing.assert_allclose(pull, [[0.1, 0], [-0.1, 0]], atol=1e-3)


@pytest.mark.slow
def test_a_grid_that_follows_a_fast_body_gives_it_the_gravity_of_one_at_rest_with_its_gradient():
    def spread(mass, speed, solver):
        sheet = jc.evolve(jc.patch([0.0, 0.0], [speed, 0.0], 1.0, 4, mass), solver, 0.8).sheet
        return sheet.x.std(0).sum()

    following = dataclasses.replace(CONSERVING, follow_centre=True)
    value, slope = jax.value_and_grad(spread)(1.0, 50.0, following)
    at_rest = [float(spread(mass, 0.0, CONSERVING)) for mass in (0.999, 1.0, 1.001)]
    assert value == pytest.approx(at_rest[1], rel=1e-9) and value < 0.6
    assert slope == pytest.approx((at_rest[2] - at_rest[0]) / 0.002, rel=0.01)


def test_options_that_cannot_go_together_are_refused():
    with pytest.raises(jc.InputError, match="free grid"):
        jc.Solver(32, follow_centre=True, scheme="paper")
    with pytest.raises(jc.InputError, match="zoom"):
        jc.Solver(GRID, zoom=jc.Zoom(1), conserve_momentum=True, scheme="paper")
    with pytest.raises(jc.InputError, match="hybrid"):
        jc.Solver(32, jc.Cosmology(), scheme="hybrid", conserve_momentum=True)
    with pytest.raises(jc.InputError, match="galax"):
        jc.from_galax(lambda x: x @ x)
    with pytest.raises(jc.InputError, match="box, ball"):
        jc.patch(jnp.zeros(2), jnp.zeros(2), 1.0, 2, shape="sphere")


def radius(sheet, body=0):
    nodes = np.asarray(sheet.node_mask & (sheet.node_fields.get("sheet", 0) == body))
    return np.sqrt(np.asarray(sheet.x)[nodes].var(0).sum())


def collapsed(until, dim=2, tide=0.0):
    """The radius of a uniform ball of unit mass and diameter, over its first one, with G = 1."""
    pull = lambda t, r: [r[1], -(4 - dim) / r[0] ** (dim - 1) - tide * r[0]]  # noqa: E731
    return 2 * solve_ivp(pull, (0, until), [0.5, 0.0], rtol=1e-10).y[0, -1]


def test_by_default_a_fast_body_keeps_its_gravity_and_its_momentum_and_its_grid_from_call_to_call():
    disc = jc.patch([0.03, 0.0], [10.0, 1.0], 1.0, 8, shape="ball")
    early = jc.simulate(disc, jc.Solver(), 0.3)
    assert radius(early.sheet) / radius(disc) == pytest.approx(collapsed(0.3), rel=0.01)
    late = jc.simulate(early, jc.Solver(), 0.42)
    np.testing.assert_allclose(jc.momentum(late), [10, 1], rtol=1e-12)
    assert late.chosen_grid == early.chosen_grid


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_by_default_two_distant_bodies_collapse_and_fall_toward_each_other(dim):
    zeros = [0.0] * dim
    both = jc.combine([jc.patch([x, *zeros[1:]], zeros, 1.0, 8, m, shape="ball") for x, m in ((-5, 1), (5.013, 0.7))])
    ended = jc.simulate(both, jc.Solver(), 0.3).sheet
    assert radius(ended) / radius(both) == pytest.approx(collapsed(0.3, dim), rel=0.03)
    gained = bodies_of(ended).present().velocity[0, 0]
    assert gained == pytest.approx(
        0.7 * (4 - dim) / 10.013 ** (dim - 1) * 0.3, abs=1e-3
    )  # Its inner speeds are near 1.


def test_bodies_that_no_default_grid_resolves_are_refused():
    specks = jc.combine([jc.patch([x, x], [0.0, 0.0], 0.001, 2) for x in (-1, 1)])
    with pytest.raises(jc.InputError, match=r"no default grid resolves a body of size 0.001"):
        jc.simulate(specks, jc.Solver(), 0.1)
    with pytest.raises(jc.InputError, match="under jit or vmap"):
        jax.jit(lambda sheet: jc.evolve(sheet, jc.Solver(), 0.1))(specks)


@pytest.mark.slow
def test_a_satellites_grid_stays_on_its_core_as_it_falls_and_collapses():
    disc = jc.patch([20.0, 0.0], [0.0, 15.0], 1.0, 8, shape="ball")
    state = jc.simulate(disc, jc.Solver(external=lambda x: x @ x / 2, self_gravity=True), 0.3)
    assert radius(state.sheet) / radius(disc) == pytest.approx(collapsed(0.3, tide=1), rel=0.01)
    np.testing.assert_allclose(centre_of_core(state.sheet), [20 * np.cos(0.3), 15 * np.sin(0.3)], atol=1e-5)
