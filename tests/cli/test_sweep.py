"""Sweeps: a pool of jobs, in processes on a CPU and in threads on accelerators."""

import csv
import os
import shutil
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest
from commands import RUN_FILE, arrays, assert_same_run, history, jcoldice, start

import jcoldice as jc
from jcoldice.jobs.folder import Folder
from jcoldice.jobs.sweep.jobs import share_memory
from jcoldice.jobs.sweep.members import plan_sweep
from jcoldice.jobs.sweep.table import results_in_snapshot
from jcoldice.runfile.text import read_run_file

SWEEP = RUN_FILE.replace("[0.4, 0.3]", "[[0.4, 0.3], [0.3, 0.1]]").replace("5e-5", "[5e-5, 2e-4]")
#: Each of these three members has enough steps for a signal to land among them.
LONGER = RUN_FILE + "pictures = false\n[time_step]\ncfl = [0.004, 0.005, 0.006]\n"
COLUMNS = (
    "member,initial.amplitudes_0,initial.amplitudes_1,refinement.threshold,a,status,steps,simplices,kinetic,potential,"
    "energy_error,peak_density,density_rms"
)


@pytest.fixture(autouse=True)
def run_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sweep.toml").write_text(SWEEP)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr("jcoldice.cli.pool.jax", SimpleNamespace(**vars(jax) | {"default_backend": lambda: "gpu"}))


def table(folder="sweep_output"):
    with Path(folder, "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def workers_of(pid):
    return [child for child in psutil.Process(pid).children() if "spawn_main" in " ".join(child.cmdline())]


def kinetic_energy_of(data):
    """Integrate u^2 / 2 with the textbook mass matrix of the quadratic triangle, whose edges are 01, 12 and 02."""
    opposite = -4 * np.eye(3)[[1, 2, 0]]
    matrix = np.block([[7 * np.eye(3) - 1, opposite], [opposite.T, 16 * (np.eye(3) + 1)]]) / 180
    u = data["nodes/u"][data["simplices/nodes"]]
    return np.einsum("s,sik,ij,sjk", data["simplices/mass"], u, matrix, u) / 2


def sweep_with_two_members_that_fail(memory_gb):
    """Run a sweep, and check its table and its snapshots against single runs, the last of which stays in `one`."""
    # The third threshold outgrows the memory, which is just enough for the others' first capacity.
    result = jcoldice(
        "sweep", "sweep.toml", "--set", "refinement.threshold=[5e-5, 2e-4, 1e-9]", "--set", f"run.memory_gb={memory_gb}"
    )
    assert result.exit_code == 1 and "members [2, 5] stopped short" in result.stderr and "memory limit" in result.stderr
    rows = table()
    assert ",".join(rows[0]) == COLUMNS and [row["member"] for row in rows] == list("012345") * 3
    assert float(rows[2]["a"]) < 0.02 and float(rows[2]["peak_density"]) > 1 and rows[2] == rows[14]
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
        state, solver = (snapshot := jc.read_snapshot("one/snapshot_002.h5")).state, snapshot.solver
        assert float(row["kinetic"]) == pytest.approx(kinetic_energy_of(arrays("one/snapshot_002.h5")), rel=1e-10)
        assert float(row["potential"]) == pytest.approx(float(jc.potential_energy(state, solver)), rel=1e-10)
        np.testing.assert_allclose(
            arrays(f"sweep_output/member_00{row['member']}/snapshot_002.h5")["density"], density, rtol=1e-12
        )
    assert "already holds a run" in jcoldice("sweep", "sweep.toml").stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:member .* the threshold 1e-09 is too tight")
def test_each_member_is_its_single_run_and_one_that_fails_spoils_no_other():
    sweep_with_two_members_that_fail(memory_gb=0.00109)
    assert_same_run(Path("sweep_output/member_004"), Path("one"))
    assert Path("sweep_output/member_002/checkpoint.h5").exists() and not workers_of(os.getpid())
    before = table()
    refused = jcoldice("sweep", "sweep.toml", "--resume")
    assert refused.exit_code == 2 and "cannot resume with changed settings" in refused.stderr and table() == before
    refused = jcoldice("sweep", "sweep.toml", "--resume", "--out", "one")
    assert refused.exit_code == 2 and "holds a single run" in refused.stderr
    # A snapshot whose energies were never noted, as by an earlier release, is measured itself.
    member = plan_sweep(read_run_file(Path("sweep.toml")), Folder(Path("sweep_output"))).members[0]
    member.folder.energies.unlink()
    measured = results_in_snapshot(member, 2)
    for name in "kinetic", "potential":
        assert measured[name] == pytest.approx(float(before[12][name]), rel=1e-10)


@pytest.mark.parametrize(("amplitude", "warns"), [("", True), ("sigma8 = 0.8", True), ("A_s = 2e-9", False)])
def test_a_sweep_of_the_warm_mass_at_fixed_sigma8_points_to_the_primordial_amplitude(amplitude, warns):
    text = f'[initial]\nkind = "spectrum"\nwdm_mass_kev = [0.1, 1.0]\n{amplitude}\n[output]\nat = 0.1\n'
    Path("sweep.toml").write_text(text)
    slips = plan_sweep(read_run_file(Path("sweep.toml")), Folder(Path())).slips
    assert ["line 3, initial.wdm_mass_kev" in slip and "give A_s" in slip for slip in slips] == [True] * warns


@pytest.mark.slow
def test_threads_with_a_device_each_give_the_same_runs_as_processes(as_on_an_accelerator, uninterrupted):
    Path("sweep.toml").write_text(LONGER)
    result = jcoldice("sweep", "sweep.toml")
    assert result.exit_code == 0 and "2 at a time" in result.stdout and not workers_of(os.getpid())
    for found, expected in zip(table(), table(uninterrupted), strict=True):
        assert found["steps"] == expected["steps"]
        assert float(found["peak_density"]) == pytest.approx(float(expected["peak_density"]), rel=1e-9)


def test_the_members_that_run_at_once_share_the_memory(monkeypatch):
    def shares(*overrides, free_gb=100):
        monkeypatch.setattr("jcoldice.stepper.memory.available_bytes", lambda: free_gb * 10**9)
        return share_memory(plan_sweep(read_run_file(Path("sweep.toml"), overrides), Folder(Path())).members, 3)

    assert shares("run.memory_gb=6") == (3, 2)
    assert shares("run.memory_gb=0.0003") == (1, 0.0003)
    workers, each = shares(free_gb=2)
    assert workers == 2 and 0 < each < 1


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        ("run", "initial.amplitudes=[0.4, 0.3]", "use jcoldice sweep"),
        ("sweep", "output.at=[[0.02], [0.03]]", "output.at: holds for the whole sweep"),
        ("sweep", "refinement.threshold=[1e-5, -1]", "must be greater than 0, not -1"),
        ("sweep", f"time_step.cfl={list(range(1, 1100))}", "the limit is 4,096"),
    ],
    ids=["run", "times", "value", "size"],
)
def test_what_cannot_be_swept_is_named(command, override, message):
    result = jcoldice(command, "sweep.toml", "--set", override)
    assert result.exit_code == 2 and message in result.stderr


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    (folder / "sweep.toml").write_text(LONGER)
    assert jcoldice("sweep", folder / "sweep.toml", "--out", folder / "out").exit_code == 0
    return folder / "out"


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)


def running_sweep():
    """Start the longer sweep, and return it and its two workers once its first member has taken some steps."""
    Path("sweep.toml").write_text(LONGER)
    process, steps = start("sweep", "sweep.toml", start_new_session=True), Path("sweep_output/member_000/history.csv")
    wait_for(lambda: steps.exists() and steps.read_text().count("\n") > 5, process)
    return process, workers_of(process.pid)


def assert_resumes_to(uninterrupted):
    Path("sweep.toml").write_text(LONGER)
    assert jcoldice("sweep", "sweep.toml", "--resume").exit_code == 0 and table() == table(uninterrupted)
    for member in uninterrupted.glob("member_*"):
        assert_same_run(Path("sweep_output", member.name), member)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "send"), [(signal.SIGTERM, os.kill), (signal.SIGINT, os.killpg)])
def test_a_signal_to_the_sweep_or_to_all_its_processes_stops_it_at_checkpoints(number, send, uninterrupted):
    process, workers = running_sweep()
    checkpoint = Path("sweep_output/member_000/checkpoint.h5")
    send(process.pid, signal.SIGUSR1)
    wait_for(checkpoint.exists, process)
    send(process.pid, number)
    output, errors = process.communicate()
    assert process.returncode == 128 + number and "--resume" in output and not errors
    assert len(workers) == 2 and not any(worker.is_running() for worker in workers)
    assert jc.read_snapshot(checkpoint).state.steps == len(history(checkpoint.parent))
    assert_resumes_to(uninterrupted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:member .*has a history but no snapshot")
def test_the_workers_end_when_the_sweep_is_killed(uninterrupted):
    process, _ = running_sweep()
    process.kill()
    # The workers hold the sweep's standard error open for as long as they live.
    process.communicate(timeout=20)
    assert not Path("sweep_output/member_000/snapshot_002.h5").exists()
    assert_resumes_to(uninterrupted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:member .*has a history but no snapshot")
def test_a_worker_that_is_killed_costs_only_its_own_member(uninterrupted):
    process, workers = running_sweep()
    workers[0].kill()
    errors = process.communicate()[1]
    assert process.returncode == 1 and "stopped short" in errors and "its process died" in errors
    assert sorted(row["status"] for row in table()[-3:]) == ["failed", "ok", "ok"]
    assert_resumes_to(uninterrupted)


@pytest.mark.slow
def test_max_seconds_holds_for_the_whole_sweep(uninterrupted):
    Path("sweep.toml").write_text(LONGER)
    result = jcoldice("sweep", "sweep.toml", "--set", "run.max_seconds=0.001")
    assert result.exit_code == 0 and "before max_seconds" in result.stdout
    assert [len(history(member)) for member in Path("sweep_output").glob("member_*")] == [1, 1]
    assert_resumes_to(uninterrupted)


@pytest.mark.slow
def test_a_finished_sweep_resumes_to_the_same_table_without_running_anything(uninterrupted):
    shutil.copytree(uninterrupted, "sweep_output")
    Path("sweep_output/sweep.csv").unlink()
    assert_resumes_to(uninterrupted)


@pytest.mark.slow
def test_on_a_cpu_the_shapes_may_be_swept():
    Path("sweep.toml").write_text(RUN_FILE.replace("threshold = 5e-5", "enabled = false"))
    assert jcoldice("sweep", "sweep.toml", "--set", "initial.cells=[4, 8]", "--set", "output.at=0.011").exit_code == 0
    assert [(row["initial.cells"], row["simplices"]) for row in table()] == [("4", "32"), ("8", "128")]
