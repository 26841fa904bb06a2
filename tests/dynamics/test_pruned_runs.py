"""Whole runs that coarsen, release, or have several sheets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import WITH_BUDGET, arrays, assert_same_run, history, jcoldice
from oracles import assert_conforming, mesh_signature

import jcoldice as jc

EDS = jc.Cosmology(1.0)


@pytest.mark.slow
def test_a_sheet_that_is_bent_and_unbent_sheds_what_it_gained():
    def flow(q):
        return q, jnp.array([0.5, 0.1])

    sheet = jc.sheet_from_function(flow, jc.Grid((6, 6), 0.4, 0.5, periodic=False))
    solver = jc.Solver(
        None,
        None,
        jc.Refinement(5e-6, coarsen=0.25),
        jc.TimeStep(fixed=1 / 64),
        external=lambda x: (x @ x) ** 2 / 4,
        scheme="paper",
    )
    bent = jc.simulate(sheet, solver, 3.0).sheet
    # Reversed velocities turn the sign of every invariant, the initial ones included.
    back = bent.replace(u=-bent.u, reference=(bent.reference[0], -bent.reference[1]))
    unbent = jc.simulate(back, solver, 6.0).sheet
    assert bent.simplex_count > 10 * sheet.capacity
    assert unbent.simplex_count - sheet.capacity <= 0.1 * (bent.simplex_count - sheet.capacity)
    assert_conforming(unbent)
    assert abs(unbent.displacement).max() < 1e-3


@pytest.mark.slow
def test_two_sheets_of_half_the_mass_evolve_as_the_one():
    sheet, solver = jc.sine_waves([0.4, 0.3], 8, EDS), jc.Solver(16, EDS, jc.Refinement(5e-5), scheme="paper")
    one, two = (jc.simulate(start, solver, 0.04) for start in (sheet, jc.combine([sheet, sheet], [0.5, 0.5])))
    assert two.sheet.simplex_count == 2 * one.sheet.simplex_count > 4 * sheet.capacity and two.steps == one.steps
    np.testing.assert_allclose(jc.density(two, 16), jc.density(one, 16), rtol=1e-9)
    assert np.bincount(two.sheet.node_fields["sheet"][: two.sheet.node_count]).tolist() == [one.sheet.node_count] * 2


@pytest.mark.slow
def test_counter_streaming_sheets_grow_as_in_linear_theory():
    """Each stream has half of 4 pi G rho = 1, so 2 = -1 / (w - k v)^2 - 1 / (w + k v)^2."""
    k, v = 2 * np.pi, 0.15 / (2 * np.pi)
    roots = np.roots([2, 0, 2 - 4 * (k * v) ** 2, 0, 2 * (k * v) ** 4 + 2 * (k * v) ** 2])
    w = roots[roots.imag.argmax()]

    def stream(sign):
        def flow(q):
            wave = 1e-6 * jnp.exp(1j * k * q[0]) / (w - sign * k * v) ** 2
            return q + jnp.array([wave.real, 0]), jnp.array([sign * v + (-1j * (w - sign * k * v) * wave).real, 0])

        return jc.sheet_from_function(flow, jc.Grid((64, 3)), density=0.5)

    sheets = jc.combine([stream(1), stream(-1)])
    solver = jc.Solver(
        (128, 4), time_step=jc.TimeStep(fixed=0.02), gravitational_constant=1 / (4 * np.pi), scheme="paper"
    )
    before, after = (abs(np.fft.rfft(jc.density(s, (128, 4))[:, 0])[1]) for s in (sheets, jc.evolve(sheets, solver, 3)))
    assert w.imag < 0.97 and np.log(after / before) / 3 == pytest.approx(w.imag, rel=3e-3)


def pruning_run(parameters, dim=2, devices=1):
    def flow(q):
        phase = 2 * jnp.pi * q
        wave = jnp.sin(phase + 0.3) * jnp.array([1.0, 0.7, 0.5])[:dim] + 0.2 * jnp.cos(phase + jnp.roll(phase, 1))
        return q + 0.01 * wave, parameters[0] * wave / (2 * jnp.pi)

    cells, grid, threshold, budget = ((7, 6), (15, 14), 3e-5, 500) if dim == 2 else ((4, 3, 4), (7, 8, 9), 6e-4, 800)
    rule = jc.Refinement(threshold, coarsen=0.9, coarsen_every=6, budget=budget, particles=3)
    sheet = jc.sheet_from_function(flow, jc.Grid(cells), devices=devices).with_capacity(3000)
    return sheet, jc.Solver(grid, None, rule, gravitational_constant=parameters[1], scheme="paper"), 1.0


def wavy(state, solver):
    density = jc.density(state, solver.grid)
    return jnp.sum(density**2 * jnp.cos(jnp.arange(density.size).reshape(density.shape)))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_gradients_through_coarsening_and_release_match_finite_differences(dim):
    parameters = np.array([1.0, 0.05])
    state, schedule = jc.record(*pruning_run(parameters, dim), max_steps=100, max_prunings=24)
    assert schedule.pruning.removed.any() and state.sheet.particle_count > 0

    def loss(parameters, replay):
        sheet, solver, until = pruning_run(parameters, dim)
        return wavy(jc.evolve(sheet, solver, until, replay=replay, max_steps=100, max_prunings=24), solver)

    replayed = jax.jit(loss)
    differences = [
        (replayed(parameters + h, schedule) - replayed(parameters - h, schedule)) / 2e-7 for h in 1e-7 * np.eye(2)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(parameters, None), differences, rtol=1e-5)


def assert_same_sheet(found, alone):
    assert found.particle_count == alone.particle_count and found.node_count == alone.node_count
    np.testing.assert_allclose(mesh_signature(found), mesh_signature(alone), atol=1e-7)
    np.testing.assert_allclose(jc.density(found, 8), jc.density(alone, 8), rtol=1e-9)


@pytest.mark.slow
def test_pruning_is_the_same_on_the_host_and_in_one_call_under_vmap():
    parameters = np.array([[1.0, 0.05], [0.7, 0.04]])
    batch = jax.jit(jax.vmap(lambda p: jc.evolve(*pruning_run(p)).sheet))(parameters)
    for i, p in enumerate(parameters):
        assert_same_sheet(jax.tree.map(lambda x, i=i: x[i], batch), jc.simulate(*pruning_run(p)).sheet)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_pruning_is_the_same_on_two_devices(dim):
    alone, shared = (jc.simulate(*pruning_run(np.array([1.0, 0.05]), dim, devices)).sheet for devices in (1, 2))
    assert_same_sheet(jc.distribute(shared, 1), alone)


def test_a_run_stays_inside_its_budget_says_how_much_is_sheet_and_resumes(tmp_path):
    (file := tmp_path / "run.toml").write_text(WITH_BUDGET)
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    result = jcoldice("run", file, "--out", whole)
    assert result.exit_code == 0 and "of the mass is sheet" in result.output
    rows, last = history(whole), arrays(whole / "snapshot_002.h5")
    assert max(int(row["simplices"]) for row in rows) <= 300 and len(last["simplices/mass"]) == int(
        rows[-1]["simplices"]
    )
    assert len(last["particles/mass"]) == int(rows[-1]["particles"]) > 0
    assert last["simplices/mass"].sum() == pytest.approx(float(rows[-1]["sheet_share"]))
    assert last["simplices/mass"].sum() + last["particles/mass"].sum() == pytest.approx(1.0, rel=1e-13)
    assert jcoldice("run", file, "--out", parts, "--set", "output.at=[0.02, 0.03]").exit_code == 0
    assert int(history(parts)[-1]["particles"]) > 0
    assert jcoldice("run", file, "--out", parts, "--resume").exit_code == 0
    assert_same_run(parts, whole)


def test_fields_and_components_pass_through_a_snapshot(tmp_path):
    sheet = jc.with_fields(
        jc.sine_waves([0.1, 0.2], 4), nodes={"twice": lambda q: 2 * q}, simplices={"id": np.arange(32)}
    )
    both = jc.combine([sheet, sheet])
    jc.write_snapshot(tmp_path / "both.h5", jc.Snapshot(both, expanding=False))
    found = jc.read_snapshot(tmp_path / "both.h5").state.sheet
    np.testing.assert_array_equal(found.node_fields["twice"], 2 * both.q)
    np.testing.assert_array_equal(found.node_fields["sheet"][:128], np.arange(128) // 64)
    np.testing.assert_array_equal(found.simplex_fields["id"][:64], np.arange(64) % 32)
