"""The choice of scheme in run files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from commands import RUN_FILE, assert_same_run, history, jcoldice

import jcoldice as jc
from jcoldice.run.advice import power_kept
from jcoldice.run.meaning import solver_of
from jcoldice.run.runfile import read_run_file
from jcoldice.run.setup import prepare

ACCURATE = (
    'scheme = "accurate"\n' + RUN_FILE.replace("threshold = 5e-5", "").replace("grid = 16", "") + "pictures = false\n"
)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("paper.toml").write_text(RUN_FILE)
    Path("run.toml").write_text(ACCURATE)


def info(*arguments):
    return json.loads(jcoldice("info", "--json", *arguments).stdout)


def test_settings_that_are_left_out_take_the_schemes_defaults():
    settings = info("run.toml", "--set", "time_step.dynamical=0.1")["settings"]
    unset = dict.fromkeys(["cfl", "fixed", "longest", "steps"])
    assert settings["time_step"] == {"dynamical": 0.1, "expansion": 0.5} | unset
    assert settings["gravity"]["grid"] == [32, 32] and settings["refinement"]["threshold"] == "auto"
    assert info("paper.toml", "--set", "scheme=accurate")["settings"]["refinement"]["threshold"] == 5e-5
    assert "move it to the top" in jcoldice("info", "run.toml", "--set", "gravity.scheme=accurate").stderr
    assert '"auto"' in jcoldice("info", "run.toml", "--set", "refinement.threshold=automatic").stderr


def test_float32_does_not_round_the_stored_defaults():
    with jax.enable_x64(False):
        settings = prepare(read_run_file(Path("run.toml"), ["precision=float32", "scheme=paper"])).settings
    assert (settings.time_step.cfl, settings.time_step.dynamical, settings.refinement.threshold) == (0.25, 0.1, 1e-6)
    assert (settings.projection.profile, settings.projection.centred) == ("linear", None)


@pytest.mark.slow
def test_a_run_stores_its_threshold_saves_the_centred_density_and_resumes_bit_for_bit():
    result = jcoldice("run", "run.toml", "--out", "whole")
    assert result.exit_code == 0 and "note" not in result.output and int(history(Path("whole"))[-1]["simplices"]) > 256
    snapshot = jc.read_snapshot("whole/snapshot_002.h5")
    assert snapshot.settings["refinement"]["threshold"] == pytest.approx(float(snapshot.state.threshold), rel=1e-12)
    np.testing.assert_allclose(jc.density(snapshot.state, 32), snapshot.density, rtol=1e-10)
    assert jcoldice("run", "run.toml", "--out", "parts", "--set", "output.at=[0.02, 0.03]").exit_code == 0
    refused = jcoldice("run", "run.toml", "--out", "parts", "--resume", "--set", "scheme=paper")
    assert refused.exit_code == 2 and 'scheme was "accurate"' in refused.stderr
    assert jcoldice("run", "run.toml", "--out", "parts", "--resume").exit_code == 0
    assert_same_run(Path("parts"), Path("whole"))


@pytest.mark.slow
def test_each_member_of_a_sweep_has_its_own_threshold_and_equals_its_single_run():
    assert jcoldice("sweep", "run.toml", "--set", "initial.amplitudes=[[0.1, 0.1], [0.4, 0.3]]").exit_code == 0
    assert jcoldice("run", "run.toml", "--out", "single").exit_code == 0
    faint, member, single = (
        jc.read_snapshot(f"{folder}/snapshot_002.h5")
        for folder in ("run_output/member_000", "run_output/member_001", "single")
    )
    assert faint.state.threshold > member.state.threshold == single.state.threshold
    np.testing.assert_allclose(member.density, single.density, rtol=1e-9)


def test_the_papers_scheme_says_in_one_line_what_it_will_lose():
    (note,) = (line for line in jcoldice("run", "paper.toml").stdout.splitlines() if "accurate" in line)
    assert note == f"note: {info('paper.toml')['note']}"
    assert "note" not in info("paper.toml", "--set", "initial.cells=64", "--set", "gravity.grid=128")
    assert "note" not in info("run.toml")


def test_the_foreseen_loss_is_that_of_a_faint_wave():
    setup = prepare(read_run_file(Path("paper.toml"), ["initial.amplitudes=[1e-4, 0]", "output.at=[0.2]"]))
    state = jc.simulate(setup.sheet(), solver_of(setup.settings), 0.2)
    kept = (np.linalg.norm(state.sheet.displacement) / np.linalg.norm(20 * setup.sheet().displacement)) ** 2
    assert 1 - power_kept(setup) == pytest.approx(1 - kept, rel=0.2)
