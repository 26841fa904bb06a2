"""A new run from the snapshot of another, and the region of refinement in Mpc/h."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import released
from commands import RUN_FILE, arrays, history, jcoldice

import jcoldice as jc
from jcoldice.runfile.meaning import grid_of, refinement_of
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import read_run_file

pytestmark = pytest.mark.filterwarnings("always::jcoldice.AccuracyWarning")

FOLLOWING = """\
scheme = "paper"
[initial]
kind = "snapshot"
file = "first/snapshot_001.h5"
[gravity]
grid = 16
[refinement]
threshold = 5e-5
[output]
at = 0.04
pictures = false
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    (folder / "run.toml").write_text(RUN_FILE + "pictures = false\n")
    assert jcoldice("run", folder / "run.toml", "--out", folder / "out").exit_code == 0
    return folder / "out"


@pytest.fixture(autouse=True)
def run_file(tmp_path, monkeypatch, first):
    monkeypatch.chdir(tmp_path)
    Path("first").symlink_to(first)
    Path("next.toml").write_text(FOLLOWING)


def command(name, *overrides, flags=()):
    return jcoldice(name, "next.toml", *flags, *(f"--set={text}" for text in overrides))


def setup(*overrides):
    return prepare(read_run_file(Path("next.toml"), overrides))


def test_a_run_from_a_snapshot_has_a_new_history_and_follows_the_run_that_went_on(first):
    result = command("run", "time_step.cfl=0.1", flags=["--resume"])
    assert result.exit_code == 0 and "starting at a = 0.03" in result.stdout and not result.stderr
    rows = history(Path("next_output"))
    assert rows[0]["step"] == "1" and abs(float(rows[0]["energy_error"])) < 1e-3
    assert sum(float(row["dt"]) for row in rows) == pytest.approx(2 / np.sqrt(0.03) - 2 / np.sqrt(0.04), rel=1e-12)
    found, expected = arrays("next_output/snapshot_000.h5"), arrays(first / "snapshot_002.h5")
    np.testing.assert_allclose(found["nodes/x"][:256], expected["nodes/x"][:256], atol=5e-4)
    assert "resuming at a = 0.04" in command("run", "time_step.cfl=0.1", "output.z=23.9", flags=["--resume"]).stdout


def test_the_snapshot_that_a_run_starts_from_is_never_overwritten(first):
    result = command("run", flags=["--out", "first", "--overwrite"])
    assert result.exit_code == 2 and "would delete snapshot_001.h5" in result.stderr
    assert len(list(first.glob("*.h5"))) == 3


def test_what_differs_from_the_snapshots_run_is_said():
    Path("next.toml").write_text(FOLLOWING.replace("threshold = 5e-5", ""))
    result = command("info", "cosmology.omega_m=0.3", flags=["--json"])
    facts = json.loads(result.stdout)
    assert facts["assumed"] == ["these settings of the snapshot's run are not taken over: refinement.threshold = 5e-05"]
    assert "made with 1, and the run goes on with 0.3" in result.stderr
    assert facts["settings"]["cosmology"]["omega_lambda"] == 0.7
    assert facts["simplices"] == len(arrays("first/snapshot_001.h5")["simplices/mass"])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("output.at=0.025", "before the start"),
        ("cosmology.z_start=50", "z_start: the snapshot is at a = 0.03"),
        ("initial.cells=16", "the snapshot has 8"),
        ("initial.file=next.toml", "initial.file"),
        ("refinement.region_unit=Mpc/h", "no box in Mpc/h"),
    ],
)
def test_what_contradicts_the_snapshot_is_refused(override, message):
    result = command("run", override)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("path", sorted(released.DATA.glob("release_*/**/*.h5")), ids=lambda path: path.stem)
def test_the_snapshots_of_the_releases_are_starts(path):
    with h5py.File(path) as file:
        time, stored = file.attrs.get("a", file.attrs.get("t")), json.loads(file.attrs["settings"])
    Path("next.toml").write_text(f'[initial]\nkind = "snapshot"\nfile = "{path}"\n[output]\nat = {1.1 * time}')
    found, first = setup().settings, jc.read_snapshot(path).solver
    assert found.initial.sheet_time == pytest.approx(time, rel=1e-7)
    if stored.get("cosmology"):
        assert found.cosmology.omega_m == stored["cosmology"]["omega_m"]
    if first is not None:
        assert (found.gravity.self_gravity, found.external is None) == (first.self_gravity, first.external is None)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_snapshot_from_python_brings_its_time_and_its_box(periodic):
    sheet = jc.read_snapshot("first/snapshot_001.h5").state.sheet
    sheet = sheet.replace(lattice=jc.Grid((8, 8), (2.0, 3.0), periodic=periodic), universe=None)
    jc.write_snapshot("own.h5", jc.Snapshot(sheet, expanding=False))
    grid = grid_of(setup("initial.file=own.h5").settings)
    x = arrays("own.h5")["nodes/x"]
    assert grid.box == ((2.0, 3.0) if periodic else (2 * np.ptp(x, axis=0).max(),) * 2) and grid.periodic == periodic
    assert "before the start, t = 0.03" in command("info", "initial.file=own.h5", "output.at=[0.02, 0.04]").stderr
    assert "without expansion" in command("info", "initial.file=own.h5", "cosmology.omega_m=1").stderr
    jc.write_snapshot("own.h5", jc.Snapshot(sheet, expanding=True))
    assert "does not name its cosmology" in command("info", "initial.file=own.h5").stderr


def test_a_region_may_be_given_in_megaparsecs_and_one_far_outside_the_box_gets_a_warning():
    region = "initial.box=40", "refinement.region_centre=[10, 30]", "refinement.region_radius=4"
    assert 'set region_unit = "Mpc/h"' in command("info", *region).stderr
    assert not command("info", *region, "refinement.region_unit=Mpc/h").stderr
    ball = refinement_of(setup(*region, "refinement.region_unit=Mpc/h").settings).region
    assert (ball.centre.tolist(), float(ball.radius)) == ([0.25, 0.75], 0.1)


def test_a_sheet_records_the_box_and_the_h_of_its_run_file():
    universe = setup("initial.box=40", "cosmology.h=0.7").sheet().universe
    assert (float(universe.box), float(universe.h), float(universe.cosmology.omega_m)) == (40, 0.7, 1)
