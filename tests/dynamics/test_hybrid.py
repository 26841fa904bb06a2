"""The hybrid scheme's force and steps, against a particle code in NumPy and against linear theory."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import COSMOLOGY, growth, hybrid, random_sheet, wave

import jcoldice as jc


def particle_acceleration(x, side):
    """Cloud in cell on a grid of this side, for lap phi = density - 1."""
    dim, place = x.shape[1], x * side - 0.5
    low = np.floor(place).astype(int)
    clouds = [
        (tuple(((low + corner) % side).T), np.where(corner, place - low, 1 - place + low).prod(1))
        for corner in product((0, 1), repeat=dim)
    ]
    density = np.zeros((side,) * dim)
    for voxel, share in clouds:
        np.add.at(density, voxel, share * side**dim / len(x))
    angles = np.stack(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side)] * dim, indexing="ij"))
    fourth = np.sin(angles) ** 4 * np.cos(angles / 2) ** 8 / 13
    kernel = ((1 + np.sin(angles) ** 2 / 12 + fourth) / np.sinc(angles / (2 * np.pi)) ** 2).prod(0)
    kernel *= (1 - (np.sin(angles / 2) ** 2).prod(0)) / np.maximum((angles**2).sum(0), 1e-3) / side
    kernel *= 1 + (angles**2 * fourth).sum(0) / np.maximum((angles**2).sum(0), 1e-3)
    slopes = 1j * (8 * np.sin(angles) - np.sin(2 * angles)) / 6
    pull = np.stack([np.fft.ifftn(slope * kernel * np.fft.fftn(density)).real for slope in slopes], -1)
    return sum(share[:, None] * pull[voxel] for voxel, share in clouds)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_on_a_grid_coarser_than_the_nodes_it_is_a_particle_run(dim):
    """In Einstein-de Sitter, BullFrog's steps are a closed form (Rampf, List and Hahn 2024)."""
    sheet = random_sheet(dim, cosmology=jc.Cosmology(1.0))
    state = jc.evolve(sheet, jc.Solver(8, jc.Cosmology(1.0), None, jc.TimeStep(steps=6), scheme="hybrid"), 1.0)
    x, v, (times, da) = np.array(sheet.x), np.array(sheet.u) / 0.02**1.5, np.linspace(0.02, 1, 7, retstep=True)
    for a in times[:-1]:
        x, n = x + da / 2 * v, a / da
        kept = (16 * n**2 + 4 * n - 5) / (16 * n**2 + 28 * n + 7)
        v = kept * v + (1 - kept) / (a + da / 2) * particle_acceleration(x, 8)
        x += da / 2 * v
    assert state.steps == 6 and np.abs(x - sheet.x).max() > 0.1
    np.testing.assert_allclose(state.sheet.x, x, atol=1e-10)
    assert jc.kinetic_energy(state) == pytest.approx((v**2).sum(1).mean() / 2, rel=1e-8)


@pytest.mark.parametrize(
    "waves", [[(2, 0), (1, 1)], pytest.param([(0, 0, 2), (1, 1, 1), (1, -1, 0)], marks=pytest.mark.slow)]
)
def test_faint_waves_keep_their_linear_power_down_to_8_nodes_a_wave(waves):
    for k, shift in product(waves, (0.0, 0.01)):
        sheet = wave(k, 1e-7)
        moved = jc.evolve(sheet.replace(displacement=sheet.displacement + shift), hybrid(), 1.0).sheet.displacement
        gain = np.sqrt(((moved - shift) ** 2).sum() / (sheet.displacement**2).sum()) * growth(0.02) / growth(1.0)
        assert gain**2 == pytest.approx(1, abs=0.01), (k, shift)


@pytest.mark.parametrize(("grid", "waves"), [(32, 4), (16, 2)])
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_faint_field_keeps_its_linear_power_at_8_voxels_a_wave(dim, grid, waves):
    def shell(sheet):
        k = np.stack(np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * dim, indexing="ij"), -1)
        modes = np.fft.fftn(np.reshape(sheet.displacement, k.shape), axes=range(dim))
        return abs((k * modes).sum(-1)[abs(np.linalg.norm(k, axis=-1) - waves) < 0.5]) ** 2

    sheet = random_sheet(dim, sigma8=1e-5)
    kept = shell(jc.evolve(sheet, jc.Solver(grid), 1.0).sheet) / shell(sheet) * (growth(0.02) / growth(1.0)) ** 2
    assert kept.mean() == pytest.approx(1, abs=0.03)


def test_a_known_cosmology_leaves_no_equation_of_growth_in_a_traced_run():
    def run(noise, cosmology):
        sheet = jc.gaussian_sheet(noise, lambda k: 0 * k + 1, 60.0, cosmology)
        return jc.evolve(sheet, hybrid(), 1.0, throw=False).sheet.u

    noise, solving = jc.white_noise(1, (16, 16)), ("name=_table", "name=growing_modes")
    known = str(jax.make_jaxpr(lambda noise: run(noise, COSMOLOGY))(noise))
    assert not any(name in known for name in solving)
    assert "name=growing_modes" in str(jax.make_jaxpr(run)(noise, COSMOLOGY))


def test_a_wound_sheet_pulls_as_particles_and_a_smooth_one_does_not(rng):
    sheet, unit = wave((1, 0), 1e-4), 1.5 * 0.3 * 0.02
    wound = sheet.replace(displacement=jnp.asarray(rng.uniform(size=sheet.q.shape)))
    expected = particle_acceleration(np.array(wound.x), 32)
    np.testing.assert_allclose(jc.acceleration(wound, hybrid()) / unit, expected, atol=1e-12)
    # The force on a plane wave is its displacement. Both errors have a part of second order, so the wave is faint.
    miss = np.abs(jc.acceleration(sheet, hybrid()) / unit - sheet.displacement).max()
    assert miss < 0.2 * np.abs(particle_acceleration(np.array(sheet.x), 32) - sheet.displacement).max()


def test_the_steps_are_even_in_the_growth_factor_and_a_later_run_takes_the_pace_of_the_whole(tmp_path):
    rows = []
    state = jc.simulate(random_sheet(), hybrid(steps=7), 0.3, on_step=rows.append)
    pace = (growth(0.3) - growth(0.02)) / 7
    np.testing.assert_allclose(np.diff([growth(a) for a in [0.02, *(row["a"] for row in rows)]]), pace, rtol=1e-5)
    jc.write_snapshot(tmp_path / "run.h5", jc.Snapshot(state, True, solver=hybrid(steps=7)))
    snapshot = jc.read_snapshot(tmp_path / "run.h5")
    assert snapshot.state.sheet.hybrid
    later = jc.simulate(snapshot.state, snapshot.solver, 1.0)
    assert later.steps - 7 == round(7 * (growth(1.0) - growth(0.3)) / (growth(1.0) - growth(0.02))) == 4


def test_the_order_of_the_nodes_does_not_matter(rng):
    sheet = random_sheet().as_mesh()
    order = rng.permutation(len(sheet.q))
    mixed = sheet.changed(lambda x: x[order], lambda x: x).replace(
        simplices=jnp.int32(order.argsort())[sheet.simplices]
    )
    np.testing.assert_array_equal(jc.acceleration(mixed, hybrid()), jc.acceleration(sheet, hybrid())[order])
    ended, expected = (jc.evolve(each, hybrid(), 1.0).sheet for each in (mixed, sheet))
    np.testing.assert_array_equal(ended.x[ended.simplices], expected.x[expected.simplices])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cosmology": None}, "needs a cosmology"),
        ({"refinement": jc.Refinement()}, "does not refine"),
        ({"self_gravity": False}, "own gravity"),
        ({"projection": jc.Projection("franklin")}, "no choice of projection"),
        ({"time_step": jc.TimeStep(cfl=0.5)}, "no limits"),
        ({"time_step": jc.TimeStep(dynamical=0.1)}, "no limits"),
        ({"grid": 24}, "multiple or a divisor"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_scheme_that_can(options, words):
    with pytest.raises(jc.InputError, match=f'{words}.*"accurate"'):
        solver = jc.Solver(**{"grid": 32, "cosmology": COSMOLOGY} | options, scheme="hybrid")
        jc.evolve(random_sheet().replace(universe=None), solver, 1.0)


def test_unsuitable_sheets_and_steps_are_refused():
    sheet = random_sheet()
    for unsuitable in jc.combine([sheet, sheet]), sheet.replace(weights=sheet.weights.at[3].multiply(2)):
        with pytest.raises(jc.InputError, match=r'even mass.*"accurate"'):
            jc.evolve(unsuitable, hybrid(), 1.0)
    with pytest.raises(jc.InputError, match="2 devices do not divide 10 nodes"):
        jc.evolve(
            jc.sine_waves([0.1, 0.1], 5, devices=2).replace(time=sheet.time),
            jc.Solver(20, COSMOLOGY, scheme="hybrid"),
            1.0,
        )
    with pytest.raises(jc.InputError, match='"hybrid"'):
        jc.Solver(32, COSMOLOGY, None, jc.TimeStep(steps=5), scheme="accurate")
    for steps in 0, 2.5:
        with pytest.raises(jc.InputError, match="steps"):
            jc.TimeStep(steps=steps)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_patches_give_particles_the_force_of_a_grid_as_fine_as_their_own(dim, rng):
    """The nodes lie at random, and half of them in a clump that is as wide as a voxel of the grid."""
    sheet, centre = wave((1,) * dim, 0.0), np.array([[0.43, 0.98, 0.2][:dim]])
    x, half = rng.uniform(size=sheet.q.shape), len(sheet.q) // 2
    x[:half] = centre + rng.normal(size=(half, dim)) / 50
    sheet, exact = sheet.replace(displacement=x - sheet.q), 1.5 * 0.3 * 0.02 * particle_acceleration(x, 128)[:half]

    def miss(zoom):
        pull = jc.acceleration(sheet, jc.Solver(32, COSMOLOGY, scheme="hybrid", zoom=zoom))[:half]
        return np.linalg.norm(pull - exact) / np.linalg.norm(exact)

    assert miss(jc.Zoom(2, centre[0])) < 0.05 < 0.2 < miss(None)
    assert jc.Solver(32, COSMOLOGY, scheme="hybrid", zoom=jc.Zoom(2)).zoom.substeps


def loss(parameters, steps, precision="float64"):
    cosmology = jc.Cosmology(parameters[1])
    sheet = random_sheet(cosmology=cosmology, sigma8=parameters[0])
    solver = jc.Solver(32, cosmology, None, jc.TimeStep(steps=steps), scheme="hybrid", precision=precision)
    state = jc.evolve(sheet, solver, 1.0)
    return jnp.mean(jnp.log(0.3 + jc.density(jc.redshift_space(state, cosmology), 16)) ** 2)


@pytest.mark.slow
def test_the_gradient_matches_differences_for_every_count_of_steps():
    """Near 17 steps, the first keeps none of the velocity. The times of the steps are held, so only sigma8 varies."""
    both, point = jax.jit(jax.value_and_grad(loss)), jnp.array([0.8, 0.3])
    for steps in np.arange(1.0, 41):
        low, high = (both(point.at[0].add(by), steps)[0] for by in (-1e-7, 1e-7))
        assert float(both(point, steps)[1][0]) == pytest.approx(float(high - low) / 2e-7, rel=2e-3), steps


@pytest.mark.slow
def test_hessian_vector_products_match_differences_of_the_gradient():
    point, along = jnp.array([0.8, 0.3]), jnp.array([1.0, 0.5])
    product_at = jax.jit(lambda at: jax.jvp(lambda at: jax.grad(loss)(at, 5), (at,), (along,)))
    low, high = (product_at(point + by * along)[0] for by in (-1e-9, 1e-9))
    np.testing.assert_allclose(product_at(point)[1], (high - low) / 2e-9, rtol=1e-3)


@pytest.mark.slow
def test_vmap_and_float32_give_the_results_of_single_runs():
    points, counts = jnp.array([[0.8, 0.3], [0.6, 0.25]]), jnp.array([5.0, 8.0])
    single = jax.jit(loss)
    expected = [single(*each) for each in zip(points, counts, strict=True)]
    rounded = jax.jit(jax.vmap(lambda *each: loss(*each, "float32")))(points, counts)
    np.testing.assert_allclose(rounded, expected, rtol=1e-3)
