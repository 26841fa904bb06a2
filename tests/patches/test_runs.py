"""Whole runs with patches."""

import json

import commands
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

EDS = jc.Cosmology(1.0)
RUN_FILE = commands.WITH_BUDGET.replace("paper", "accurate").replace("grid = 16", "grid = 32\n[zoom]\nlevels = 2")


def solver(grid, zoom=None, cosmology=EDS, **options):
    return jc.Solver(grid, cosmology, scheme="accurate", zoom=zoom, **{"refinement": None} | options)


@pytest.mark.slow
@pytest.mark.optimised
def test_two_levels_give_the_core_of_a_grid_four_times_as_fine():
    def positions(*grids):
        return np.asarray(jc.simulate(jc.sine_waves([0.4, 0.4], 64, EDS), solver(*grids), 0.04).sheet.x)

    truth = positions(512)
    radius = np.linalg.norm(truth - 0.5, axis=1)
    uniform, given, found = (
        np.linalg.norm((positions(*grids) - truth)[radius <= np.quantile(radius, 0.2)])
        for grids in [(256,), (64, jc.Zoom(2, [0.5, 0.5])), (64, jc.Zoom(2))]
    )
    assert given < 1.25 * uniform and found < 1.6 * uniform


@pytest.mark.slow
def test_patches_open_on_a_halo_and_follow_it_across_the_seam():
    sheet, rows, speed = jc.sine_waves([0.4, 0.3], 32), [], np.array([[0.5, -0.3]])
    sheet = sheet.replace(u=sheet.u + speed)
    state = jc.simulate(sheet, solver(64, jc.Zoom(2), None, gravitational_constant=0.25), 1.2, on_step=rows.append)
    assert rows[0]["patches"] == 0 and rows[-1]["patches"] >= 2
    expected = (0.5 + speed * state.energy.time) % 1
    np.testing.assert_allclose(state.sheet.patches.centre[:, 0], np.repeat(expected, 2, 0), atol=0.01)
    errors = np.array([row["energy_error"] for row in rows])
    assert abs(errors).max() < 0.01 and abs(np.diff(errors)).max() < 1e-3


@pytest.mark.slow
def test_derivatives_through_moving_patches_and_release_equal_differences_along_the_schedule():
    def model(p):
        cosmology = jc.Cosmology(p[1])
        sheet = jc.sine_waves(jnp.array([p[0], 0.35]), 8, cosmology).with_capacity(1500)
        sheet = sheet.replace(displacement=sheet.displacement + np.array([[0.013, 0.0071]]))
        rule = jc.Refinement(1e-4, budget=180, particles=3)
        return sheet, solver(32, jc.Zoom(2, contrast=3), cosmology, refinement=rule)

    def loss(state):
        return jnp.sum(jnp.log1p(jc.density(state, 32)) ** 2)

    def recorded(p):
        state, schedule = jc.record(*model(p), 0.028, max_prunings=24, max_steps=100)
        return loss(state), (state.sheet, schedule)

    p, direction = jnp.array([0.4, 0.9]), jnp.array([0.3, -1.0])
    (value, (sheet, schedule)), gradient = jax.jit(jax.value_and_grad(recorded, has_aux=True))(p)
    assert sheet.particle_count > 0 and (sheet.patches.strength[:, 0] > 0).all()
    replayed = jax.jit(lambda p, schedule: loss(jc.evolve(*model(p), 0.028, replay=schedule)))
    low, same, high = (replayed(p + step * direction, schedule) for step in (-1e-7, 0, 1e-7))
    assert value == pytest.approx(float(same), rel=1e-10)
    assert gradient @ direction == pytest.approx(float(high - low) / 2e-7, rel=1e-4)


@pytest.mark.slow
def test_members_have_their_own_patches_and_forward_derivatives_and_float32_agrees():
    def end(amplitude, **options):
        return jc.evolve(jc.sine_waves(jnp.array([amplitude, 0.3]), 8, EDS), *rules(**options))

    def rules(**options):
        return solver(32, jc.Zoom(2), **options), 0.027

    members = jax.jit(jax.vmap(end))(jnp.array([0.1, 0.4]))
    assert members.sheet.patches.strength.max((1, 2)).tolist() == [0, 1]
    state, schedule = jc.record(jc.sine_waves([0.4, 0.3], 8, EDS), *rules())
    np.testing.assert_allclose(members.sheet.x[1], state.sheet.x, atol=1e-11)
    low, high = (
        jc.evolve(jc.sine_waves([a, 0.3], 8, EDS), *rules(), replay=schedule).sheet.x for a in (0.399999, 0.400001)
    )
    np.testing.assert_allclose(jax.jvp(lambda a: end(a).sheet.x, (0.4,), (1.0,))[1], (high - low) / 2e-6, atol=1e-5)
    single = end(0.4, precision="float32").sheet.x
    assert single.dtype == np.float32 and abs(single - state.sheet.x).max() < 1e-4
    with pytest.raises(jc.InputError, match="zoom"):
        jc.evolve(jc.sine_waves([0.4, 0.3], 8, EDS), solver(32), 0.027, replay=schedule)


@pytest.mark.slow
def test_running_out_of_patches_warns_even_under_jit():
    def flow(q):
        return q + 0.06 * jnp.sin(4 * np.pi * q), 0 * q

    sheet, rules = jc.sheet_from_function(flow, jc.Grid((16, 16))), solver(32, jc.Zoom(1, patches=2, contrast=2), None)
    with pytest.warns(jc.AccuracyWarning, match="more peaks need a patch"):
        jc.simulate(sheet, rules, 0.01)
    with pytest.warns(jc.AccuracyWarning, match="more peaks need a patch"):
        jax.block_until_ready(jax.jit(lambda sheet: jc.evolve(sheet, rules, 0.01).sheet.x)(sheet))
        jax.effects_barrier()


def test_the_program_does_not_grow_with_the_levels():
    def lines(levels):
        sheet = jc.sine_waves([0.4, 0.3], 4, EDS)
        return jax.jit(jc.potential_energy).lower(sheet, solver(32, jc.Zoom(levels))).as_text().count("\n")

    assert lines(8) == lines(2)


def test_a_particle_in_a_patch_is_as_small_as_its_voxels():
    sheet = jc.sine_waves([0.0, 0.0], 4)
    one = sheet.replace(level=sheet.level - 1, particle_count=jnp.int32(1), simplex_count=jnp.int32(1))
    one = one.replace(displacement=one.displacement + (0.5 + 0.1 / 32) - one.x[one.simplices[0, 0]][None])
    patches = jc.Zoom(2, [0.5, 0.5]).first_patches(jc.Grid((32, 32)), float)
    for sheet, upper in (one, 0.6), (one.replace(patches=patches), 0.9):
        shares = jc.density(sheet, 32)[15:17, 15:17] / 32**2
        np.testing.assert_allclose(shares, np.outer(*[[1 - upper, upper]] * 2), atol=1e-12)


@pytest.mark.slow
def test_a_run_file_with_a_zoom_resumes_bit_for_bit_and_draws_its_patches(tmp_path):
    (file := tmp_path / "run.toml").write_text(RUN_FILE)
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert commands.jcoldice("run", file, "--out", whole).exit_code == 0
    assert int(commands.history(whole)[-1]["patches"]) >= 2 and int(commands.history(whole)[-1]["particles"]) > 0
    assert commands.jcoldice("run", file, "--out", parts).exit_code == 0
    for name in "snapshot_002.h5", "snapshot_002.png":
        (parts / name).unlink()
    assert commands.jcoldice("run", file, "--out", parts, "--resume").exit_code == 0
    commands.assert_same_run(parts, whole)
    snapshot = jc.read_snapshot(whole / "snapshot_002.h5")
    with h5py.File(whole / "snapshot_002.h5") as stored:
        assert stored.attrs["format_version"] == 2
        np.testing.assert_allclose(stored["patches/centre"][:, 0], 0.5, atol=0.02)
    listed = json.loads(commands.jcoldice("info", whole / "snapshot_002.h5", "--json").stdout)["patches"]
    assert listed["open"] == int(commands.history(whole)[-1]["patches"]) and listed["2.1"]["sides"] == [0.25, 0.25]
    assert listed["2.1"]["voxel"] == 1 / 128 and listed["2.1"]["centre"] == pytest.approx([0.5, 0.5], abs=0.02)
    np.testing.assert_allclose(jc.density(snapshot.state, 32), snapshot.density, atol=1e-12)
    assert len(jc.plot_sheet(snapshot, "patches", pixels=32).axes[0].patches) >= 2
    widths = [np.ptp(axes.get_xlim()) for axes in jc.plot_sheet(snapshot, "zoom", pixels=32).axes if axes.images]
    assert widths == pytest.approx([1, 0.5, 0.25])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("zoom.levels=9", "zoom.levels"),
        ("zoom.centre=[7.0, 7.0]", "zoom.centre: a zoom's centre must lie in the grid"),
        ("zoom.grid=33", "zoom.grid: a zoom's grid must be even"),
        ("gravity.grid=8", "gravity.grid: a zoom needs"),
        ("gravity.self_gravity=false", "own gravity"),
    ],
)
def test_bad_settings_are_named(setting, message, tmp_path):
    (file := tmp_path / "run.toml").write_text(RUN_FILE)
    result = commands.jcoldice("info", file, "--set", setting)
    assert result.exit_code == 2 and message in result.output
