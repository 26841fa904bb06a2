"""The hybrid scheme from a run file."""

import numpy as np
import pytest
from commands import arrays, jcoldice

from jcoldice.cli.progress import RunProgress
from jcoldice.parallel.backends import group_of
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import read_run_file

RUN = """
scheme = "hybrid"
[initial]
kind = "spectrum"
dim = 2
cells = 8
box = 60.0
[time_step]
steps = 8
[output]
at = [0.5, 1.0]
"""


@pytest.fixture
def run_file(tmp_path):
    (tmp_path / "run.toml").write_text(RUN)
    return tmp_path / "run.toml"


@pytest.mark.slow
def test_a_cold_box_runs_without_a_warning_resumes_and_can_be_drawn_and_exported(run_file, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    result = jcoldice("run", run_file, "--out", whole)
    assert result.exit_code == 0 and "warning" not in result.output.lower(), result.output
    assert len((whole / "history.csv").read_text().splitlines()) == 1 + 8
    jcoldice("run", run_file, "--out", broken, "--set=run.max_seconds=1e-3")
    assert [file.name for file in broken.glob("*.h5")] == ["checkpoint.h5"]
    assert jcoldice("run", run_file, "--out", broken, "--resume").exit_code == 0
    expected, found = (arrays(folder / "snapshot_001.h5") for folder in (whole, broken))
    for name in "nodes/x", "density":
        np.testing.assert_array_equal(found[name], expected[name])
    for kind in "streams", "sheet_share", "power":
        result = jcoldice("plot", whole / "snapshot_001.h5", "--kind", kind, "--pixels", 32)
        assert result.exit_code == 0, result.output
    assert jcoldice("export", whole / "snapshot_001.h5", "--format", "gadget").exit_code == 0
    run_file.write_text('[initial]\nkind = "snapshot"\nfile = "whole/snapshot_000.h5"\n[output]\nat = [0.5]\n')
    sheet = prepare(read_run_file(run_file, [])).sheet(group_of(2))
    assert sheet.devices.size == 2 and not sheet.hybrid


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("refinement.budget=1000", "does not refine"),
        ("time_step.cfl=0.5", "no limits"),
        ("gravity.grid=24", "multiple or a divisor"),
        ('scheme="accurate"', 'steps is for scheme = "hybrid"'),
    ],
)
def test_a_run_file_that_asks_for_too_much_is_refused(run_file, change, words):
    result = jcoldice("info", run_file, f"--set={change}")
    assert result.exit_code == 2 and words in " ".join(result.output.split()), result.output


@pytest.mark.parametrize(("seconds", "notes"), [(100.0, 1), (1.0, 0)])
def test_a_run_that_is_heading_for_hours_names_the_cure_once(capsys, seconds, notes):
    with RunProgress() as progress:
        progress.expects(False, "try another scheme")
        progress.started("a", 0.01, 1.0, 10, False)
        for step in range(1, 9):
            row = {"step": step, "a": 0.01 * 1.01**step, "seconds": seconds, "simplices": 10, "energy_error": 0.0}
            progress.stepped(row)
    assert capsys.readouterr().out.count("try another scheme") == notes
