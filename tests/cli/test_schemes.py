"""The choice of scheme in run files."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from commands import RUN_FILE, assert_same_run, history, jcoldice

import jcoldice as jc
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.schemes import SCHEMES
from jcoldice.runfile.meaning import solver_of
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import read_run_file

ACCURATE = (
    RUN_FILE.replace("paper", "accurate").replace("threshold = 5e-5", "").replace("grid = 16", "")
    + "pictures = false\n"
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
    assert (settings.projection.profile, settings.projection.centred) == ("linear", False)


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


FIELD = '[output]\nat = 0.1\npictures = false\n[initial]\nkind = "spectrum"\ndim = 2\ncells = 8\n'


@pytest.mark.parametrize(
    ("change", "scheme", "reason"),
    [
        ("initial.seed=1", "hybrid", "is a random field"),
        ("refinement.enabled=false", "hybrid", "is a random field"),
        ("time_step.steps=5", "hybrid", "is a random field"),
        ("refinement.enabled=true", "accurate", "does not refine"),
        ("refinement.budget=1000", "accurate", "does not refine"),
        ("time_step.cfl=0.2", "accurate", "no limits"),
        ("gravity.grid=24", "accurate", "multiple or a divisor of the 16 nodes"),
    ],
)
def test_a_random_field_is_hybrid_unless_it_asks_for_more_and_the_command_says_so(change, scheme, reason):
    Path("field.toml").write_text(FIELD)
    facts = info("field.toml", "--set", change)
    assert facts["settings"]["scheme"] == scheme and f'scheme = "{scheme}"' in facts["note"] and reason in facts["note"]
    assert "note" not in info("field.toml", "--set", change, "--set", f"scheme={scheme}")


def test_a_cold_field_that_the_hybrid_scheme_cannot_take_is_refused_before_anything_is_written():
    Path("field.toml").write_text(FIELD)
    result = jcoldice("run", "field.toml", "--set", "gravity.grid=24")
    assert result.exit_code == 2 and "multiple or a divisor" in result.stderr and not Path("field_output").exists()
    both = jcoldice("run", "field.toml", "--set", "time_step.steps=5", "--set", "time_step.fixed=0.1")
    assert both.exit_code == 2 and "time_step.steps: steps and fixed" in both.stderr


BALL = '[output]\nat = 0.1\n[initial]\nkind = "patch"\nshape = "ball"\nsize = 1.0\ncells = 8\nvelocity = [3.0, 0.0]\n'
WAVES = '[output]\nat = 0.02\n[cosmology]\n[initial]\nkind = "sine_waves"\ncells = 8\n'


@pytest.mark.parametrize("text", [FIELD, BALL, WAVES], ids=["field", "ball", "waves"])
def test_python_has_the_defaults_of_run_files(text):
    Path("short.toml").write_text(text)
    setup, cosmology = prepare(read_run_file(Path("short.toml"))), jc.Cosmology(0.276)
    sheet = {
        FIELD: lambda: jc.gaussian_sheet(jc.white_noise(0, (16, 16)), jc.eisenstein_hu(cosmology), 20.0, cosmology),
        BALL: lambda: jc.patch([1.0, 0.0], [3.0, 0.0], 1.0, 8, shape="ball"),
        WAVES: lambda: jc.sine_waves([0.4, 0.3], 8, jc.Cosmology()),
    }[text]()
    np.testing.assert_allclose(sheet.u, setup.sheet().u, atol=1e-14)
    own, of_file = completed(jc.Solver(), sheet), solver_of(setup.settings)
    assert own.grid.shape == of_file.grid.shape
    np.testing.assert_allclose([own.grid.box, own.grid.origin], [of_file.grid.box, of_file.grid.origin], atol=1e-12)
    assert eqx.tree_equal(dataclasses.replace(own, grid=of_file.grid), of_file)


def test_a_resume_keeps_a_default_that_has_changed_and_refuses_a_key_that_has_gone(monkeypatch):
    assert jcoldice("run", "paper.toml", "--set", "output.at=0.011", "--set", "time_step.cfl=0.2").exit_code == 0
    gone = jcoldice("run", "paper.toml", "--resume", "--set", "output.at=0.012")
    assert gone.exit_code == 2 and "time_step.cfl was 0.2 and is now 0.25" in gone.stderr
    other = dataclasses.replace(SCHEMES["paper"](True, True, 0), limits=(0.25, 0.07, 0.03))
    monkeypatch.setitem(SCHEMES, "paper", lambda *_: other)
    assert jcoldice("run", "paper.toml", "--resume", "--set=output.at=0.012", "--set=time_step.cfl=0.2").exit_code == 0
    assert jc.read_snapshot("paper_output/snapshot_001.h5").solver.time_step.expansion == 0.1
