"""Derivatives of whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import live, volumes

import jcoldice as jc
from jcoldice.loops.forms import form


def random_like(tree, rng):
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


def dot(a, b):
    return sum(map(np.vdot, jax.tree.leaves(a), jax.tree.leaves(b)))


def shifted(tree, direction, by):
    return jax.tree.map(lambda leaf, change: leaf + by * change, tree, direction)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "scheme"), [(2, "paper"), (3, "paper"), (2, "accurate")])
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_refining_run_through_shell_crossing_has_the_derivative_of_its_replay_in_every_input(dim, scheme, rng):
    cells = 8 if dim == 2 else 6
    weights = rng.normal(size=(2 * cells,) * dim)

    def run(p, replay=None):
        cosmology = jc.Cosmology(0.3 + p["omega_m"] / 10, 0.6 + p["omega_lambda"] / 10)
        spectrum = jc.eisenstein_hu(
            cosmology, sigma8=2.5 + p["sigma8"], n_s=1 + p["n_s"], wdm_mass_kev=0.1 + p["mass"] / 10
        )
        noise = jc.white_noise(4, weights.shape) + p["noise"]
        sheet = jc.gaussian_sheet(noise, spectrum, 20.0, cosmology, 0.05 + p["start"] / 10)
        sheet = sheet.replace(
            displacement=sheet.displacement + p["displacement"] / 100,
            u=sheet.u + p["u"] / 100,
            weights=sheet.weights * (1 + p["weights"] / 10),
        ).with_capacity(12_000 if dim == 2 else 60_000)
        refinement, until = jc.Refinement(1e-4 if dim == 2 else 1.2e-3), 0.5 + p["until"]
        solver = jc.Solver(2 * cells, cosmology, refinement, scheme=scheme)
        state, schedule = (
            jc.record(sheet, solver, until)
            if replay is None
            else (jc.evolve(sheet, solver, until, replay=replay), None)
        )
        return jnp.vdot(jc.density(state, 2 * cells), weights) + 1e3 * jc.kinetic_energy(state.sheet), (state, schedule)

    lattice = jc.sine_waves([0.0] * dim, cells)
    zero = dict.fromkeys(["omega_m", "omega_lambda", "sigma8", "n_s", "mass", "start", "until"], jnp.zeros(()))
    zero |= {
        "noise": 0 * jnp.asarray(weights),
        "displacement": lattice.u,
        "u": lattice.u,
        "weights": jnp.zeros((lattice.capacity, dim + 1)),
    }
    (value, (state, schedule)), gradient = jax.jit(jax.value_and_grad(run, has_aux=True))(zero)
    q, displacement, _, _ = live(state.sheet)
    assert len(q) > 2 * lattice.capacity and volumes((q + displacement)[:, : dim + 1]).min() < 0
    replay = jax.jit(lambda p: run(p, schedule)[0])
    assert replay(zero) == pytest.approx(float(value), rel=1e-11)
    direction = random_like(zero, rng)
    for key in zero:
        along = zero | {key: direction[key]}
        difference = (replay(shifted(zero, along, 1e-7)) - replay(shifted(zero, along, -1e-7))) / 2e-7
        assert dot(gradient, along) == pytest.approx(float(difference), rel=1e-5), key
    forward = jax.jit(lambda p, v: jax.jvp(lambda p: run(p, schedule)[0], (p,), (v,))[1])(zero, direction)
    assert dot(gradient, direction) == pytest.approx(float(forward), rel=1e-9)


@pytest.mark.slow
def test_a_plane_wave_has_its_closed_form_derivative_also_from_zero_amplitude():
    cosmology, voxels = jc.Cosmology(1.0), 256
    walls, weights = np.linspace(0, 1, voxels + 1), np.cos(2 * np.pi * (np.arange(voxels) + 0.5) / voxels)

    @jax.jit
    @jax.grad
    def slope(amplitude):
        sheet = jc.sine_waves([amplitude, 0], (voxels, 3), cosmology, 0.01).with_capacity(2000)
        state = jc.evolve(
            sheet, jc.Solver((voxels, 3), cosmology, time_step=jc.TimeStep(expansion=0.02), scheme="paper"), 0.05
        )
        return jc.density(state, (voxels, 3)).mean(1) @ weights

    for amplitude in (0.0, 0.12):
        q = walls
        for _ in range(200):
            q = walls - 5 * amplitude / (2 * np.pi) * np.sin(2 * np.pi * q)
        moves = -5 * np.sin(2 * np.pi * q) / (2 * np.pi) / (1 + 5 * amplitude * np.cos(2 * np.pi * q))
        assert slope(amplitude) == pytest.approx(voxels * np.diff(moves) @ weights, rel=1e-3)


def end_of_orbit(stiffness, until, **options):
    """Where a point from x = 1 ends in the potential stiffness x^2 / 2, which the function closes over."""
    solver = jc.Solver(external=lambda x: stiffness * x @ x / 2, time_step=jc.TimeStep(fixed=1e-3), scheme="paper")
    return jc.evolve(jc.patch([1.0, 0.0], [0.0, 0.0], 0.1, 1), solver, until, **options).sheet.x[4, 0]


def test_an_external_potential_and_the_end_time_have_closed_form_derivatives():
    expected = [-3 * np.sin(6) / 4, -2 * np.sin(6)]
    np.testing.assert_allclose(jax.grad(end_of_orbit, (0, 1))(4.0, 3.0), expected, rtol=2e-5)
    np.testing.assert_allclose(jax.jacfwd(end_of_orbit, (0, 1))(4.0, 3.0), expected, rtol=2e-5)


@pytest.mark.slow
def test_nested_vmaps_of_a_gradient_give_each_member_its_own():
    frequency, until = np.array([[1.0], [2.0], [3.0]]), np.array([[0.5, 1.0]])
    slopes = jax.vmap(jax.vmap(jax.grad(end_of_orbit), (None, 0)), (0, None))(frequency[:, 0] ** 2, until[0])
    np.testing.assert_allclose(slopes, -until * np.sin(frequency * until) / (2 * frequency), rtol=5e-5)


def test_members_dealt_to_devices_come_back_in_order_with_their_gradients():
    frequency = np.array([1.0, 3.0, 2.0, 0.5, 1.5])
    values, slopes = jc.vmap_over_devices(jax.value_and_grad(end_of_orbit))(frequency**2, np.ones(5))
    np.testing.assert_allclose([values, slopes], [np.cos(frequency), -np.sin(frequency) / (2 * frequency)], rtol=5e-5)


def test_drift_on_the_way_back_is_detected_and_checkpoints_cure_it():
    # On a hilltop, an error grows by e^15 each way.
    with pytest.raises(Exception, match="more `checkpoints`"):
        jax.block_until_ready(jax.grad(end_of_orbit)(-25.0, 3.0, checkpoints=0))
    assert np.isnan(jax.grad(end_of_orbit)(-25.0, 3.0, checkpoints=0, throw=False))
    assert jax.grad(end_of_orbit)(-25.0, 3.0, checkpoints=40) == pytest.approx(-0.3 * np.sinh(15), rel=1e-4)


def test_memory_does_not_grow_with_the_steps_but_for_their_times():
    def temporaries(max_steps):
        gradient = jax.jit(jax.grad(lambda stiffness: end_of_orbit(stiffness, 1.0, max_steps=max_steps)))
        return gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(100_100) - temporaries(100) <= 13 * 100_000


@pytest.mark.parametrize("together", [False, True], ids=["in turn", "as on a GPU"])
@pytest.mark.slow
def test_under_vmap_and_grad_each_member_is_its_own_run_and_an_overflow_spoils_only_itself(together):
    def run(amplitude, omega_m, threshold):
        cosmology = jc.Cosmology(omega_m)
        sheet = jc.sine_waves([amplitude, 0.3], 8, cosmology).with_capacity(1500)
        state = jc.evolve(sheet, jc.Solver(16, cosmology, jc.Refinement(threshold), scheme="paper"), 0.04, throw=False)
        return (jc.density(state.sheet, 16) ** 2).mean(), (state.status, state.steps, state.sheet.simplex_count)

    members = np.array([[0.4, 1.0, 5e-5], [0.35, 1.0, 1e-7], [0.2, 0.3, 2e-5]])
    differentiated = jax.value_and_grad(run, (0, 1), has_aux=True)
    with form(accelerator=together):
        batch = jax.jit(jax.vmap(differentiated))(*members.T)
    (_, (status, steps, simplices)), (by_amplitude, _) = batch
    assert status.tolist() == [0, jc.Status.OUT_OF_CAPACITY, 0]
    assert np.isnan(by_amplitude).tolist() == [False, True, False]
    assert steps[0] != steps[2] and 128 < simplices[0] != simplices[2] > 128
    single = jax.jit(differentiated)
    for i, member in enumerate(members):
        jax.tree.map(lambda all, one, i=i: np.testing.assert_allclose(all[i], one, rtol=1e-10), batch, single(*member))


def test_a_schedule_from_another_mesh_is_refused():
    solver = jc.Solver(refinement=jc.Refinement(1.0), time_step=jc.TimeStep(fixed=0.5), grid=None, scheme="paper")
    small = jc.patch([0, 0], [1, 0], 1.0, 1).with_capacity(40)
    large = small.replace(simplex_count=small.simplex_count + 1)
    schedule = jc.record(small, solver, 1.0)[1]
    with pytest.raises(jc.InputError, match="another mesh"):
        jc.evolve(small.with_capacity(50), solver, 1.0, replay=schedule)
    with pytest.raises(jc.RunError, match="another mesh"):
        jc.evolve(large, solver, 1.0, replay=schedule)
