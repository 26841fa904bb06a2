"""Levels that take steps of their own."""

import commands
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

EDS = jc.Cosmology(1.0)


def hybrid(steps, substeps=None, cosmology=EDS, centre=None, **options):
    zoom = jc.Zoom(2, centre, contrast=3, patches=16, substeps=substeps)
    return jc.Solver(32, cosmology, None, jc.TimeStep(steps=steps), scheme="hybrid", zoom=zoom, **options)


def waves(amplitude=0.4, cosmology=EDS):
    sheet = jc.sine_waves(jnp.array([amplitude, 0.35]), 16, cosmology)
    return sheet.replace(displacement=sheet.displacement + np.array([[0.013, 0.0071]]))


@pytest.mark.slow
def test_substeps_give_the_core_of_steps_that_are_short_for_all():
    truth, short, long, nested = (
        np.asarray(jc.simulate(waves(), hybrid(*choice, centre=[0.513, 0.5071]), 0.04).sheet.x)
        for choice in [(400, False), (32, False), (16, False), (16, True)]
    )
    misses = [np.linalg.norm(x - truth) for x in (short, long, nested)]
    assert misses[2] < min(misses[0], misses[1] / 4)


@pytest.mark.slow
def test_drifting_patches_keep_up_with_a_halo_that_crosses_them_in_a_step():
    sheet, speed = jc.sine_waves([0.4, 0.3], 24), np.array([[6.0, -4.0]])
    zoom, step = jc.Zoom(2, grid=32, substeps=True), jc.TimeStep(fixed=0.025)
    solver = jc.Solver(64, None, None, step, gravitational_constant=0.25, scheme="accurate", zoom=zoom)
    rest, fast = (jc.simulate(sheet.replace(u=sheet.u + by * speed), solver, 1.2).sheet for by in (0, 1))
    np.testing.assert_allclose(fast.patches.velocity[:, 0], np.repeat(speed, 2, 0), atol=0.05)
    np.testing.assert_allclose(fast.patches.centre[:, 0] % 1, np.repeat(0.5 + 1.2 * speed, 2, 0) % 1, atol=0.01)
    assert np.std(fast.x - 1.2 * speed - rest.x) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["hybrid", "accurate"])
def test_the_gradient_equals_differences_along_the_schedule(scheme):
    def model(p):
        cosmology = jc.Cosmology(p[1])
        if scheme == "hybrid":
            return waves(p[0], cosmology), hybrid(7, cosmology=cosmology)
        sheet, zoom = jc.sine_waves(jnp.array([p[0], 0.35]), 8, cosmology), jc.Zoom(2, contrast=3, substeps=True)
        seen = {"observer": lambda before, after: ((after.x - before.x) ** 2).sum() * after.time}
        return sheet.with_capacity(900), jc.Solver(32, cosmology, jc.Refinement(1e-4), scheme=scheme, zoom=zoom, **seen)

    def loss(state):
        return jnp.sum(jnp.sin(9 * state.sheet.displacement) ** 2) + (0 if scheme == "hybrid" else 1e3 * state.observed)

    def recorded(p):
        state, schedule = jc.record(*model(p), 0.03, max_steps=60)
        return loss(state), (state.sheet, schedule)

    p, direction = jnp.array([0.4, 0.9]), jnp.array([0.3, -1.0])
    (value, (sheet, schedule)), gradient = jax.jit(jax.value_and_grad(recorded, has_aux=True))(p)
    assert (sheet.patches.strength[:, 0] > 0).all()
    replayed = jax.jit(lambda p, schedule: loss(jc.evolve(*model(p), 0.03, replay=schedule)))
    low, same, high = (replayed(p + step * direction, schedule) for step in (-1e-8, 0, 1e-8))
    assert value == pytest.approx(float(same), rel=1e-10)
    assert gradient @ direction == pytest.approx(float(high - low) / 2e-8, rel=1e-4)


@pytest.mark.slow
def test_forward_derivatives_members_and_float32_agree_with_a_single_run():
    def spread(amplitude, **options):
        return jnp.std(jc.evolve(waves(amplitude), hybrid(7, **options), 0.03).sheet.u)

    value, slope = jax.jit(jax.value_and_grad(spread))(0.4)
    members = jax.jit(jax.vmap(lambda a: jax.jvp(spread, (a,), (1.0,))))(jnp.array([0.1, 0.4]))
    np.testing.assert_allclose([members[0][1], members[1][1]], [value, slope], rtol=1e-8)
    assert spread(0.4, precision="float32") == pytest.approx(float(value), rel=1e-4)


@pytest.mark.slow
def test_a_run_file_resumes_bit_for_bit_and_marks_the_trusted_shells(tmp_path):
    text = commands.RUN_FILE.replace("[refinement]\nthreshold = 5e-5", "[zoom]\nlevels = 2\ncontrast = 3\npatches = 16")
    text = text.replace("cells = 8", "cells = 64").replace("grid = 16", "grid = 32")
    (file := tmp_path / "run.toml").write_text(f'{text.replace("paper", "hybrid")}[measure]\ntake = "profile"')
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    for folder in whole, parts:
        assert commands.jcoldice("run", file, "--out", folder).exit_code == 0
    for path in parts.glob("snapshot_002.*"):
        path.unlink()
    assert commands.jcoldice("run", file, "--out", parts, "--resume").exit_code == 0
    commands.assert_same_run(parts, whole)
    inner, _, _, trusted, _ = np.loadtxt(whole / "snapshot_002.profile.csv", delimiter=",", skiprows=1).T
    x = jc.read_snapshot(whole / "snapshot_002.h5").state.sheet.x
    least = max(3 / 128, np.sort(np.linalg.norm(x - 0.5, axis=1))[999])
    assert trusted.tolist() == (inner > least).tolist() and 0 < trusted.sum() < len(trusted)
    assert commands.jcoldice("run", file, "--out", parts, "--overwrite", "--devices", 2).exit_code == 0
    shared = jc.distribute(jc.read_snapshot(parts / "snapshot_002.h5").state, 1).sheet
    np.testing.assert_allclose(np.sort(shared.x[:, 0]), np.sort(x[:, 0]), atol=1e-8)


def test_the_trusted_radius_follows_the_patches_that_cover_a_point():
    sheet, solver = jc.sine_waves([0.1, 0.1], 4), jc.Solver(64, scheme="paper")
    zoomed = sheet.replace(patches=jc.Zoom(3, [0.01, 0.5]).first_patches(jc.Grid((64, 64)), float))
    assert jc.trusted_radius(sheet, solver, [0.01, 0.5]) == 3 / 64
    found = [jc.trusted_radius(zoomed, solver, [x, 0.5]) for x in (0.01, 0.999, 0.93, 0.5)]
    assert found == [3 / 512, 3 / 512, 3 / 128, 3 / 64]
    with pytest.raises(jc.InputError, match="2 numbers"):
        jc.trusted_radius(sheet, solver, [0.5])
