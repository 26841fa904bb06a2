"""Programs and runs of release 0.1.0 keep working. `released.py` recorded the data, at commit f84e77d."""

import json
import shutil
from pathlib import Path

import commands
import numpy as np
import pytest
import released

import jcoldice as jc
from jcoldice.mesh_arrays.pieces import pieces_of, simplex_keys

HOME = Path(__file__).parent / "data" / "release_0.1.0"
RESULTS = np.load(HOME / "results.npz")


def test_every_name_argument_key_and_flag_is_there_and_whatever_is_new_is_optional():
    now, then = released.interface(), json.loads((HOME / "interface.json").read_text())
    assert len(then) > 250 and set(then) - set(now) == set()
    for name, old in then.items():
        positional, new = ([a for a in given if not str(a).startswith("*")] for given in (old, now[name]))
        assert new[: len(positional)] == positional and set(old) <= set(now[name]), name
        assert all("=" in argument for argument in set(now[name]) - set(old)), name
    sections = {name.split()[0] for name in then}
    assert [name for name in set(now) - set(then) if now[name] == ["required"] and name.split()[0] in sections] == []


def test_the_defaults_of_run_files_are_as_they_were(tmp_path):
    now, then = released.defaults(tmp_path), json.loads((HOME / "defaults.json").read_text())
    assert {key: now[key] for key in then} == then


@pytest.mark.filterwarnings("ignore:the lattice does not resolve")
@pytest.mark.parametrize("case", released.RESULTS)
def test_results_are_the_same_to_rounding(case):
    np.testing.assert_allclose(case(), RESULTS[case.__name__], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("resumed", [False, True])
def test_its_run_file_gives_the_same_run_afresh_and_from_its_folder(resumed, tmp_path):
    if resumed:
        shutil.copytree(HOME / "run", tmp_path, dirs_exist_ok=True)
    result = commands.jcoldice("run", HOME / "run.toml", "--out", tmp_path, "--resume")
    assert result.exit_code == 0 and ("resuming at a = 0.02" in result.stdout) == resumed
    np.testing.assert_allclose(released.ending(tmp_path), RESULTS["run"], rtol=1e-9, atol=1e-12)


def test_its_snapshot_from_two_devices_is_cut_anew_on_two():
    """Five cells a side, whose cut lies elsewhere on today's curve."""
    snapshot = jc.read_snapshot(HOME / "two_devices.h5", devices=2)
    sheet = snapshot.state.sheet
    for piece, (first, stop) in zip(pieces_of(sheet), sheet.partition.stretch, strict=True):
        assert first <= simplex_keys(piece).min() <= simplex_keys(piece).max() < stop
    expected = jc.read_snapshot(HOME / "two_devices.h5").density
    np.testing.assert_allclose(jc.density(snapshot.state, expected.shape), expected, rtol=1e-12)
