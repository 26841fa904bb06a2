"""Runs with a softening: their ticks, their derivatives, their devices and their refusals."""

import commands
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import COSMOLOGY, random_sheet

import jcoldice as jc


def solver(softening=0.04, steps=None, **options):
    return jc.Solver(time_step=jc.TimeStep(steps=steps), softening=softening, **options)


def wound_sheet(box=16.0):
    return jc.gaussian_sheet(jc.white_noise(1, (16, 16)), jc.eisenstein_hu(COSMOLOGY), box, COSMOLOGY)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.slow
def test_a_faint_field_feels_no_pairs():
    sheet = random_sheet(sigma8=1e-4)
    with_pairs, without = (jc.evolve(sheet, solver(each, 8), 1.0).sheet.displacement for each in (0.04, None))
    assert rms(with_pairs - without) < 1e-6 * rms(without)


def test_the_ticks_converge_at_second_order_and_keep_the_energy():
    start = jc.evolve(wound_sheet(), solver(), 0.5).sheet
    ends = [jc.evolve(start, solver(steps=steps), 0.53) for steps in (3, 6, 48)]
    coarse, fine = (rms(end.sheet.displacement - ends[-1].sheet.displacement) for end in ends[:2])
    assert 3 < coarse / fine < 6 and abs(ends[-1].energy.error) < 0.01


@pytest.mark.slow
def test_gradients_and_tangents_match_differences_for_each_member():
    start = wound_sheet()

    def loss(amplitude):
        sheet = start.replace(displacement=amplitude * start.displacement, u=amplitude * start.u)
        return jnp.sin(30 * jc.evolve(sheet, solver(0.1, 8), 0.25).sheet.displacement).mean()

    values, tangents = jax.jit(jax.vmap(lambda a: jax.jvp(loss, (a,), (1.0,))))(1 + np.array([-1e-7, 0, 1e-7]))
    expected = float(values[2] - values[0]) / 2e-7
    assert float(tangents[1]) == pytest.approx(expected, rel=1e-4)
    assert float(jax.grad(loss)(1.0)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_derivative_that_chaos_has_made_noise_is_never_returned():
    start = wound_sheet(box=0.1)

    def loss(amplitude, throw):
        end = jc.evolve(start.replace(u=amplitude * start.u), solver(0.01), 1.0, throw=throw, checkpoints=30)
        return jnp.sin(30 * end.sheet.displacement).mean()

    value, tangent = jax.jvp(lambda amplitude: loss(amplitude, False), (1.0,), (1.0,))
    assert np.isfinite(value) and np.isnan(tangent)
    with pytest.raises(Exception, match=r"softening of at least 0\.25"):
        jax.block_until_ready(jax.grad(loss)(1.0, True))


@pytest.mark.slow
@pytest.mark.optimised
def test_forward_mode_is_refused_in_a_small_box_without_pairs():
    """In 3 Mpc/h, the slope of ln P swings by over 10 as the amplitude changes by 4%, and in 20 by under 1."""
    cosmology, solver = jc.Cosmology(0.31), jc.Solver(precision="float32")

    @jax.jit
    def slope(start):
        def end(amplitude):
            sheet = start.replace(displacement=amplitude * start.displacement, u=amplitude * start.u)
            return jc.evolve(sheet, solver, 1.0, throw=False).sheet.displacement.std()

        return jax.jacfwd(end)(1.0)

    noise, spectrum = jc.white_noise(1, (32,) * 3), jc.eisenstein_hu(cosmology)
    small, large = (slope(jc.gaussian_sheet(noise, spectrum, box, cosmology)) for box in (3.0, 20.0))
    assert np.isnan(small) and large > 0


@pytest.mark.slow
def test_two_devices_give_the_run_and_the_gradient_of_one():
    def run(sheet):
        def loss(amplitude):
            end = jc.evolve(sheet.replace(u=amplitude * sheet.u), solver(0.1, 8), 0.25)
            return jnp.sin(30 * end.sheet.displacement).mean(), end.energy.potential

        return jax.tree.leaves(jax.value_and_grad(loss, has_aux=True)(1.0))

    sheet = wound_sheet()
    np.testing.assert_allclose(run(jc.distribute(sheet, 2)), run(sheet), rtol=1e-9)


@pytest.mark.slow
def test_a_run_file_resumes_bit_for_bit(tmp_path):
    file = tmp_path / "run.toml"
    start = '[initial]\nkind = "spectrum"\ndim = 2\ncells = 8\nbox = 16\n[gravity]\nsoftening = 0.04\n'
    file.write_text(f"{start}[output]\nat = [0.3, 0.6]\npictures = false\n")
    for out, options in ("whole", []), ("parts", ["--set", "output.at=[0.3]"]), ("parts", ["--resume"]):
        assert commands.jcoldice("run", file, "--out", tmp_path / out, *options).exit_code == 0
    with h5py.File(tmp_path / "whole/snapshot_001.h5") as whole, h5py.File(tmp_path / "parts/snapshot_001.h5") as parts:
        np.testing.assert_array_equal(whole["nodes/x"], parts["nodes/x"])
    assert jc.read_snapshot(tmp_path / "parts/snapshot_001.h5").solver.softening == 0.04


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"softening": 0.04, "scheme": "accurate"}, 'for scheme = "hybrid"'),
        ({"softening": 0.04, "zoom": jc.Zoom(1)}, "without a zoom"),
        ({"softening": 1e-4}, "in spacings of the nodes"),
        ({"softening": 1.0}, "must be under 0.64"),
        ({"softening": 0.04, "grid": 8}, "at least 16 voxels"),
        ({"softening": np.nan}, "finite"),
    ],
)
def test_a_softening_that_cannot_serve_is_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.acceleration(random_sheet(), jc.Solver(**options))
