"""Single precision, and programs for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import RUN_FILE, arrays, assert_same_run, jcoldice

import jcoldice as jc
from jcoldice.refine.criterion import tie_breakers


def final_density(amplitudes, cells, precision, threshold, **options):
    cosmology = jc.Cosmology(1.0)
    solver = jc.Solver(
        2 * cells, cosmology, jc.Refinement(threshold), precision=precision, **{"scheme": "paper"} | options
    )
    sheet = jc.sine_waves(amplitudes, cells, cosmology)
    return jc.density(jc.evolve(sheet.with_capacity(8 * sheet.capacity), solver, 0.04, throw=False), 2 * cells)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitudes", "cells", "threshold", "until"),
    [
        ([0.4, 0.3], 16, 2e-5, 0.048),
        pytest.param([0.4, 0.3], 64, 1e-6, 0.048, marks=[pytest.mark.slow, pytest.mark.optimised]),
        pytest.param([0.4, 0.3, 0.2], 12, 2e-4, 0.048, marks=[pytest.mark.slow, pytest.mark.optimised]),
    ],
)
def test_float32_matches_float64_past_shell_crossing(amplitudes, cells, threshold, until):
    densities, errors = [], []
    for precision in ("float64", "float32"):
        with jax.enable_x64(precision == "float64"):
            cosmology = jc.Cosmology(1.0)
            solver = jc.Solver(2 * cells, cosmology, jc.Refinement(threshold), precision=precision, scheme="paper")
            sheet = jc.sine_waves(amplitudes, cells, cosmology)
            state = jc.simulate(sheet.with_capacity(64 * sheet.capacity), solver, until)
            densities.append(np.asarray(jc.density(state, 2 * cells)))
            errors.append(float(state.energy.error))
    assert densities[1].dtype == np.float32
    assert abs(densities[1] - densities[0]).mean() < 1e-3
    assert abs(errors[1] - errors[0]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitudes", "options"),
    [
        ([0.4, 0.3], {"projection": jc.Projection("franklin", adaptive=True)}),
        ([0.4, 0.3, 0.2], {}),
        ([0.4, 0.3], {"scheme": "accurate"}),
    ],
    ids=["2D franklin adaptive", "3D", "2D accurate"],
)
def test_a_run_and_its_gradient_lower_for_accelerators_with_no_float64_and_no_host_callback(amplitudes, options):
    def loss(amplitudes):
        return (final_density(amplitudes, 4, "float32", 1e-4, **options) ** 2).sum()

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])(
            jnp.array(amplitudes)
        )
    text = exported.mlir_module()
    assert "f32" in text and "stablehlo.while" in text
    assert not re.search(r"[<x]f64|stablehlo\.(custom_call|outfeed|infeed|send)", text)


@pytest.mark.slow
def test_float32_with_x64_on_computes_nothing_in_float64():
    grid = jc.Grid((8, 8), 4.0, -2.0, periodic=False)
    solver = jc.Solver(
        grid, None, jc.Refinement(1e-4), external=jc.ChaoticPotential(), precision="float32", scheme="paper"
    )
    sheet = jc.patch([1.0, 0.0], [0.0, 0.4], 0.5, 2).with_capacity(64)
    run = jax.jit(lambda sheet, solver: jc.evolve(sheet, solver, jnp.float32(0.1), throw=False))
    assert "f64" not in run.lower(*solver.rounded((sheet, solver))).compile().as_text()


def test_local_coordinates_keep_a_fine_lattice_accurate():
    """In one sum q + displacement, float32 would place a vertex to a ten-thousandth of these voxels."""
    sheet = jc.sine_waves([0.001, 0.001], (4096, 4))
    single = jc.Solver(precision="float32", grid=None, scheme="paper").rounded(sheet)
    assert abs(jc.density(single, (4096, 4)) - jc.density(sheet, (4096, 4))).max() < 5e-6


def test_a_seed_gives_one_field_in_both_precisions():
    with jax.enable_x64(False):
        single = np.asarray(jc.white_noise(2**40 + 5, (8, 8)))
    np.testing.assert_allclose(single, jc.white_noise(2**40 + 5, (8, 8)), atol=1e-5)
    assert abs(single - jc.white_noise(5, (8, 8))).max() > 1


@pytest.mark.slow
def test_the_command_runs_and_resumes_in_float32(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(f'precision = "float32"\n{RUN_FILE}')
    assert jcoldice("run", "run.toml", "--out", "whole").exit_code == 0
    assert jcoldice("run", "run.toml", "--out", "parts", "--set", "output.at=[0.02]").exit_code == 0
    refused = jcoldice("run", "run.toml", "--out", "parts", "--resume", "--set", "precision=float64")
    assert refused.exit_code == 2 and 'precision was "float32"' in refused.output
    assert jcoldice("run", "run.toml", "--out", "parts", "--resume").exit_code == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert arrays(tmp_path / "whole" / "snapshot_002.h5")["nodes/u"].dtype == np.float32


@pytest.mark.parametrize("cells", [(12, 12), (16, 16), (7, 100)])
def test_both_precisions_settle_ties_between_edges_alike(cells, rng):
    q = rng.integers(0, 64 * np.array(cells), (500, 2)) / (64 * np.array(cells))
    double, single = (tie_breakers(jc.Grid(cells), jnp.asarray(q, dtype)) for dtype in ("float64", "float32"))
    np.testing.assert_array_equal(single, double)
    assert len(np.unique(double[1])) == len(np.unique(q, axis=0))
