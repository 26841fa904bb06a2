"""`jcoldice run` on several devices and ranks."""

import shutil
import signal
import time

import commands
import numpy as np
import psutil
import pytest
from launching import finish, launch, needs_mpi

pytestmark = needs_mpi


@pytest.fixture(scope="module")
def run_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "waves.toml"
    path.write_text(commands.RUN_FILE)
    return path


@pytest.fixture(scope="module")
def alone(run_file):
    folder = run_file.parent / "alone"
    assert commands.jcoldice("run", run_file, "--out", folder).exit_code == 0
    return folder


@pytest.fixture(scope="module")
def on_ranks(run_file):
    status, output, errors = finish(run("mpi", 2, run_file, folder := run_file.parent / "ranks"))
    assert status == 0 and output.count("finished") == 1, errors
    return folder


def run(how, count, run_file, folder, *more):
    devices = ["--devices", count] * (how == "devices")
    return launch(how, count, "-m", "jcoldice", "run", run_file, "--out", folder, *devices, *more)


def assert_alike(folder, other):
    found, expected = (commands.arrays(place / "snapshot_002.h5") for place in (folder, other))
    np.testing.assert_allclose(found["density"], expected["density"], rtol=1e-9)
    np.testing.assert_allclose(found["history/kinetic"], expected["history/kinetic"], rtol=1e-9)
    assert found["nodes/q"].shape == expected["nodes/q"].shape
    assert len(np.unique(found["simplices/nodes"])) == len(found["nodes/q"])


def without_the_end(folder, copy):
    shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("snapshot_00[12].*"))
    return copy


@pytest.mark.slow
def test_two_ranks_write_what_one_device_does(on_ranks, alone):
    assert_alike(on_ranks, alone)
    assert sorted(file.name for file in on_ranks.iterdir()) == sorted(file.name for file in alone.iterdir())


@pytest.mark.slow
def test_a_run_from_two_ranks_resumes_on_one_device(run_file, on_ranks, alone, tmp_path):
    folder = without_the_end(on_ranks, tmp_path / "copy")
    assert "resuming" in commands.jcoldice("run", run_file, "--out", folder, "--resume", "--devices", 1).stdout
    assert_alike(folder, alone)


@pytest.mark.slow
def test_a_killed_rank_leaves_a_run_that_resumes_bit_for_bit(run_file, on_ranks, tmp_path):
    (launcher,) = processes = run("mpi", 2, run_file, tmp_path, "--set", "run.checkpoint_seconds=1e-9")
    while launcher.poll() is None and not (tmp_path / "snapshot_000.h5").exists():
        time.sleep(0.01)
    [child for child in psutil.Process(launcher.pid).children(True) if "jcoldice" in child.cmdline()][-1].kill()
    assert finish(processes, 60)[0] != 0 and not (tmp_path / "snapshot_002.h5").exists()
    status, output, errors = finish(run("mpi", 2, run_file, tmp_path, "--resume"))
    assert status == 0 and "resuming" in output, errors
    commands.assert_same_run(tmp_path, on_ranks)


def test_bad_input_gives_one_message(run_file, tmp_path):
    status, _, errors = finish(run("mpi", 2, run_file, tmp_path, "--set", "gravity.gird=3"), 60)
    assert status == 2 and errors.count("error:") == 1 and "did you mean 'grid'" in errors


def test_a_failure_on_one_rank_ends_all_with_one_message(run_file, tmp_path):
    program = (
        "import os, jcoldice.jobs.job as job; from jcoldice.cli.app import app\n"
        "def fail(*_): raise MemoryError\n"
        "if '1' in (os.environ.get('PMI_RANK'), os.environ.get('PMIX_RANK')): job._fresh_start = fail\n"
        "app()"
    )
    status, _, errors = finish(launch("mpi", 2, "-c", program, "run", run_file, "--out", tmp_path), 120)
    assert status != 0 and errors.count("error: out of memory") == 1


def test_without_the_extra_no_copies_run(run_file, tmp_path):
    program = "import sys; sys.modules['mpi4jax'] = None; from jcoldice.cli.app import app; app()"
    status, _, errors = finish(launch("mpi", 2, "-c", program, "run", run_file, "--out", tmp_path), 60)
    assert status == 2 and errors.count("install the extra") == 1 and not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("how", "count"), [("devices", 3), ("distributed", 2), ("mpi", 3)])
def test_a_run_resumes_on_other_devices(how, count, run_file, on_ranks, alone, tmp_path):
    folder = without_the_end(on_ranks, tmp_path / "copy")
    status, output, errors = finish(run(how, count, run_file, folder, "--resume"))
    assert status == 0 and "resuming" in output, errors
    assert_alike(folder, alone)


@pytest.mark.slow
@pytest.mark.parametrize(("how", "number"), [("distributed", signal.SIGTERM), ("mpi", signal.SIGUSR2)])
def test_a_signal_stops_all_processes_at_a_checkpoint(how, number, run_file, tmp_path):
    """MPICH's launcher does not pass SIGUSR2 on, so its ranks are signalled one by one, as Slurm does it."""
    processes = run(how, 2, run_file, tmp_path, "--set", "time_step.fixed=1e-4")
    while all(process.poll() is None for process in processes) and not (tmp_path / "history.csv").exists():
        time.sleep(0.01)
    for process in processes:
        family = psutil.Process(process.pid).children(recursive=True)
        by_hydra = any("hydra" in member.name() for member in family)
        for receiver in [member for member in family if "python" in member.name()] if by_hydra else [process]:
            receiver.send_signal(number)
    status, output, errors = finish(processes, 300)
    assert status == 128 + number and "stopped by a signal" in output and (tmp_path / "checkpoint.h5").exists(), errors
