import os
import resource
import shutil
import signal
import time
from pathlib import Path

import pytest
from commands import RUN_FILE, arrays, assert_same_run, history, jcoldice, start

import jcoldice as jc
from jcoldice.jobs import job
from jcoldice.stepper import capacity

#: This run has enough steps for a signal to land among them, and its mesh outgrows its first capacity.
LONGER = RUN_FILE.replace("0.04]", "0.04, 0.06]\npictures = false") + "[time_step]\ncfl = 0.008\n"


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    (folder / "run.toml").write_text(LONGER)
    assert jcoldice("run", folder / "run.toml", "--out", folder / "out").exit_code == 0
    assert int(history(folder / "out")[-1]["simplices"]) > 16 * 128
    return folder / "out"


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch, uninterrupted):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(LONGER)
    return Path("run_output")


def resume(*overrides):
    return jcoldice("run", "run.toml", "--resume", *(part for text in overrides for part in ("--set", text)))


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)


def steps_in(folder):
    return (folder / "history.csv").read_text().count("\n") - 1 if (folder / "history.csv").exists() else 0


def test_a_resume_may_extend_the_outputs(out, uninterrupted):
    assert resume("output.at=[0.02, 0.03]").exit_code == 0
    assert "resuming at a = 0.03" in resume().stdout
    assert_same_run(out, uninterrupted)
    assert resume().exit_code == 0
    assert_same_run(out, uninterrupted)


def test_any_other_changed_setting_is_named(out, uninterrupted):
    shutil.copytree(uninterrupted, out)
    result = resume("gravity.grid=32", "time_step.cfl=0.1", "output.at=[0.025, 0.07]", "run.checkpoint_seconds=5")
    assert result.exit_code == 2 and "checkpoint_seconds" not in result.stderr
    for change in (
        "gravity.grid was [16, 16] and is now [32, 32]",
        "time_step.cfl was 0.008 and is now 0.1",
        "output.at was",
    ):
        assert change in result.stderr
    assert_same_run(out, uninterrupted)


@pytest.mark.filterwarnings("always::UserWarning")
def test_damaged_files_are_passed_over_and_made_again(out, uninterrupted):
    shutil.copytree(uninterrupted, out)
    os.truncate(out / "snapshot_003.h5", 5000)
    content = bytearray((out / "snapshot_002.h5").read_bytes())
    content[content.index(jc.read_snapshot(out / "snapshot_002.h5").density.tobytes())] ^= 1
    (out / "snapshot_002.h5").write_bytes(content)
    (out / "history.csv").write_text("step,a\n1,0.0")
    result = resume()
    assert result.stderr.count("damaged") == 2 and "Resuming from snapshot_001.h5" in result.stderr
    assert_same_run(out, uninterrupted)


@pytest.mark.parametrize("number", [signal.SIGTERM, pytest.param(signal.SIGINT, marks=pytest.mark.slow)])
def test_a_signal_stops_the_run_at_a_checkpoint(out, uninterrupted, number):
    process = start("run", "run.toml")
    wait_for(lambda: steps_in(out) > 5, process)
    process.send_signal(number)
    assert "--resume" in process.communicate()[0] and process.returncode == 128 + number
    assert jc.read_snapshot(out / "checkpoint.h5").state.steps == steps_in(out) < steps_in(uninterrupted)
    assert resume().exit_code == 0
    assert_same_run(out, uninterrupted)


@pytest.mark.slow
def test_a_run_outlives_the_reader_of_its_output(out, uninterrupted):
    process = start("run", "run.toml")
    process.stdout.readline()
    process.stdout.close()
    assert not process.communicate()[1] and process.returncode == 0
    assert_same_run(out, uninterrupted)


@pytest.mark.slow
def test_sigusr1_checkpoints_and_goes_on(out, uninterrupted):
    process = start("run", "run.toml")
    wait_for(lambda: steps_in(out) > 5, process)
    process.send_signal(signal.SIGUSR1)
    assert process.communicate()[0].count("checkpoint.h5") == 1 and process.returncode == 0
    assert_same_run(out, uninterrupted)


def test_max_seconds_stops_at_a_checkpoint(out, uninterrupted):
    result = resume("run.max_seconds=0.001")
    assert result.exit_code == 0 and "before max_seconds" in result.stdout and (out / "checkpoint.h5").exists()
    assert resume("run.max_seconds=0.001").exit_code == 0 and steps_in(out) == 2
    assert resume().exit_code == 0
    assert_same_run(out, uninterrupted)


@pytest.mark.slow
def test_the_memory_limit_stops_the_run_and_more_memory_lets_it_go_on(out, uninterrupted):
    result = resume("run.memory_gb=0.0006")
    assert result.exit_code == 1 and "memory limit" in result.stderr and "checkpoint.h5" in result.stderr
    assert jc.read_snapshot(out / "checkpoint.h5").state.steps > 100
    assert resume().exit_code == 0
    # The resumed run had other capacities, which changes the order of sums.
    assert [row["simplices"] for row in history(out)] == [row["simplices"] for row in history(uninterrupted)]
    found, expected = (jc.read_snapshot(place / "snapshot_003.h5").density for place in (out, uninterrupted))
    assert abs(found / expected - 1).max() < 1e-9


@pytest.mark.slow
def test_a_disk_that_fills_leaves_only_whole_files(out, uninterrupted):
    room = (uninterrupted / "snapshot_002.h5").stat().st_size - 10_000
    process = start("run", "run.toml")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (room, room))
    message = process.communicate()[1]
    assert process.returncode == 1 and "snapshot_002.h5: File too large" in message and "Traceback" not in message
    assert sorted(file.name for file in out.glob("*.h5*")) == ["snapshot_000.h5", "snapshot_001.h5"]
    assert resume().exit_code == 0
    assert_same_run(out, uninterrupted)


@pytest.mark.slow
def test_sigkill_at_any_moment_loses_nothing(out, uninterrupted, rng):
    for kill, step in enumerate(sorted(rng.integers(1, steps_in(uninterrupted) - 100, 4))):
        process = start("run", "run.toml", "--resume", "--set", "run.checkpoint_seconds=0.02")
        assert "ing at a" in next(line for line in process.stdout if not line.startswith("note:"))
        wait_for(lambda step=step: steps_in(out) >= step, process)
        if kill % 2:
            wait_for(lambda: any(out.glob(".*.h5.partial")), process)
        process.kill()
        process.communicate()
        assert all(jc.read_snapshot(file).state.steps > 0 for file in out.glob("*.h5") if steps_in(out) > 50)
    assert resume().exit_code == 0
    assert_same_run(out, uninterrupted)


@pytest.mark.slow
def test_a_growing_run_takes_the_cores_and_resumes_on_them(out, uninterrupted, monkeypatch, tmp_path):
    work = [int(row["simplices"]) + 16**2 for row in history(uninterrupted)]
    monkeypatch.setattr(capacity, "_WORK_FOR_A_CORE", work[0] // 2 + 1)
    monkeypatch.setattr(capacity, "_WORK_OF_MOVING", {2: sum(work[:-5]) // 2})
    moves, plain = [], job.on_cores
    monkeypatch.setattr(job, "on_cores", lambda state, *rest: moves.append(int(state.steps)) or plain(state, *rest))
    assert resume().exit_code == 0 and moves == [len(work) - 5]
    first, last = (arrays(out / f"snapshot_00{i}.h5") for i in (0, 3))
    assert "partition/cuts" not in first and len(last["partition/simplices"]) == 2
    assert abs(last["density"] / arrays(uninterrupted / "snapshot_003.h5")["density"] - 1).max() < 1e-9
    whole = shutil.copytree(out, tmp_path / "whole")
    for kept in (2, 0):
        for index in range(kept + 1, 4):
            (out / f"snapshot_00{index}.h5").unlink()
        assert resume().exit_code == 0
        assert_same_run(out, whole)


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "devices"), [(8, 2), (9, 1), (6, 1)])
def test_a_large_hybrid_run_takes_the_cores_if_they_divide_its_cells(cells, devices, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "_WORK_FOR_A_CORE", 1)
    monkeypatch.setattr(capacity, "_VOXELS_FOR_HYBRID", 32**2)
    start = RUN_FILE.partition("[gravity]")[0].replace("cells = 8", f"cells = {cells}").replace("paper", "hybrid")
    text = f"{start}[output]\nat = [0.02, 0.03]\npictures = false\n"
    (file := tmp_path / "run.toml").write_text(text)
    used, plain = set(), job.Stepper.advance
    monkeypatch.setattr(job.Stepper, "advance", lambda s, *to: used.add(s.state.sheet.devices.size) or plain(s, *to))
    assert jcoldice("run", file, "--out", tmp_path / "whole").exit_code == 0
    out = shutil.copytree(tmp_path / "whole", tmp_path / "out")
    (out / "snapshot_001.h5").unlink()
    assert jcoldice("run", file, "--out", out, "--resume").exit_code == 0 and used == {devices}
    assert_same_run(out, tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the threshold")
def test_sigusr2_stops_the_opening_refinement_and_the_run_goes_on_as_if_it_had_not(tmp_path, monkeypatch):
    text = RUN_FILE.replace("5e-5", "2e-7").replace("0.02, 0.03, 0.04", "0.0101") + "pictures = false"
    (file := tmp_path / "run.toml").write_text(text.replace("0.4, 0.3", "0.9, 0.8"))
    with monkeypatch.context() as patch:
        patch.setattr("jcoldice.cli.progress.RunProgress.expects", lambda *_: signal.raise_signal(signal.SIGUSR2))
        assert jcoldice("run", file, "--out", tmp_path / "parts").exit_code == 128 + signal.SIGUSR2
    stopped = jc.read_snapshot(tmp_path / "parts" / "checkpoint.h5").state
    for name in "parts", "whole":
        assert jcoldice("run", file, "--out", tmp_path / name, "--resume").exit_code == 0
    assert not stopped.started and stopped.sheet.simplex_count < int(history(tmp_path / "whole")[0]["simplices"])
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
