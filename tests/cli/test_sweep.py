import csv
from pathlib import Path

import numpy as np
import pytest
from commands import RUN_FILE, arrays, history, jcoldice

SWEEP = RUN_FILE.replace("[0.4, 0.3]", "[[0.4, 0.3], [0.3, 0.1]]").replace("5e-5", "[5e-5, 2e-4]")


@pytest.fixture(autouse=True)
def run_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sweep.toml").write_text(SWEEP)


def test_each_member_equals_its_single_run_and_one_that_fails_spoils_no_other():
    # The third threshold outgrows the memory, which is just enough for the others' first capacity.
    result = jcoldice(
        "sweep", "sweep.toml", "--set", "refinement.threshold=[5e-5, 2e-4, 1e-9]", "--set", "run.memory_gb=0.007"
    )
    assert result.exit_code == 1 and "members [2, 5] stopped short" in result.stderr and "memory limit" in result.stderr
    with Path("sweep_output/sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["ok", "ok", "out_of_capacity"] * 6
    for row in (rows[12], rows[16]):
        amplitudes = f"initial.amplitudes=[{row['initial.amplitudes_0']}, {row['initial.amplitudes_1']}]"
        threshold = f"refinement.threshold={row['refinement.threshold']}"
        assert (
            jcoldice(
                "run", "sweep.toml", "--set", amplitudes, "--set", threshold, "--out", "one", "--overwrite"
            ).exit_code
            == 0
        )
        last, density = history(Path("one"))[-1], arrays("one/snapshot_002.h5")["density"]
        assert (row["a"], row["steps"], row["simplices"]) == ("0.04", last["step"], last["simplices"])
        assert float(row["energy_error"]) == pytest.approx(float(last["energy_error"]), rel=1e-10)
        assert float(row["peak_density"]) == pytest.approx(density.max(), rel=1e-12)
        np.testing.assert_allclose(
            arrays(f"sweep_output/member_00{row['member']}/snapshot_002.h5")["density"], density, rtol=1e-12
        )
    assert "already holds a run" in jcoldice("sweep", "sweep.toml").stderr


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        ("run", "initial.amplitudes=[0.4, 0.3]", "use jcoldice sweep"),
        ("sweep", "initial.cells=[8, 16]", "initial.cells: changes the compiled program"),
        ("sweep", "refinement.threshold=[1e-5, -1]", "must be greater than 0, not -1"),
        ("sweep", f"time_step.cfl={list(range(1, 1100))}", "the limit is 4,096"),
    ],
    ids=["run", "shape", "value", "size"],
)
def test_what_cannot_be_swept_is_named(command, override, message):
    result = jcoldice(command, "sweep.toml", "--set", override)
    assert result.exit_code == 2 and message in result.stderr
