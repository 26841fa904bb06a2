"""No command loses the work in a run's folder, and each says what it finds there."""

import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import pytest
from commands import RUN_FILE, assert_same_run, history, jcoldice

from jcoldice.cli import progress
from jcoldice.cli.streams import lasting_streams, say
from jcoldice.io import snapshot
from jcoldice.io.stamps import stamp

PLAIN = RUN_FILE + "pictures = false\n"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "run.toml").write_text(PLAIN)
    assert jcoldice("run", folder / "run.toml", "--out", folder / "out").exit_code == 0
    return folder / "out"


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch, whole):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(PLAIN)
    return shutil.copytree(whole, Path("run_output"))


def run(*arguments):
    return jcoldice("run", "run.toml", *arguments)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != ".lock"}


def test_the_final_line_has_the_largest_energy_error_of_all_parts(out):
    (out / "snapshot_002.h5").unlink()
    with h5py.File(out / "snapshot_001.h5", "r+") as file:
        file["history/energy_error"][1] = -0.75
    assert run("--resume").stdout.splitlines()[-1].startswith("finished; largest energy error 7.5e-01;")


def test_another_precision_is_named_and_overwrite_is_not_advised(out):
    before, result = contents(out), run("--resume", "--set", "precision=float32")
    assert result.exit_code == 2 and 'precision was "float64" and is now "float32"' in result.stderr
    assert "--overwrite" not in result.stderr and contents(out) == before


@pytest.mark.parametrize("cause", ["permission", "later jcoldice"])
def test_a_whole_snapshot_that_cannot_be_read_is_not_passed_over(out, cause, monkeypatch):
    if cause == "later jcoldice":
        with h5py.File(out / "snapshot_002.h5", "r+") as file:
            file.attrs["format_version"] = snapshot.FORMAT_VERSION + 1
    before, plain = contents(out), Path.open

    def forbidden(path, *arguments, **options):
        if path.name == "snapshot_002.h5" and cause == "permission":
            raise PermissionError(13, "Permission denied")
        return plain(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", forbidden)  # A file's mode would not stop a test that runs as root.
        result = run("--resume")
    assert result.exit_code == 2 and cause in result.stderr
    assert "--overwrite" not in result.stderr and contents(out) == before


def test_overwrite_is_advised_only_if_nothing_but_damaged_files_are_left(out):
    for file in out.glob("*.h5"):
        os.truncate(file, 500)
    assert "--overwrite" not in run("--resume").stderr
    (out / "history.csv").unlink()
    assert "--overwrite" in run("--resume").stderr


@pytest.mark.parametrize("nohup", [False, True])
def test_a_hangup_stops_the_run_at_a_checkpoint_except_under_nohup(out, whole, nohup, monkeypatch):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN if nohup else lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(progress.RunProgress, "stepped", lambda *_: signal.raise_signal(signal.SIGHUP))
        result = run("--overwrite")
    signal.signal(signal.SIGHUP, before)
    assert (result.exit_code, (out / "checkpoint.h5").exists()) == ((0, False) if nohup else (129, True))
    assert run("--resume").exit_code == 0
    assert_same_run(out, whole)


def test_a_closed_pipe_ends_nothing_and_asks_for_a_checkpoint(monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    losses = []
    with os.fdopen(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        with lasting_streams(lambda: losses.append(True)):
            say("one")
            say("two")
    assert losses == [True]


def test_a_resume_names_a_missing_snapshot_and_its_cure_works(out, whole):
    (out / "snapshot_001.h5").unlink()
    result = run("--resume")
    assert "finished" not in result.stdout and "snapshot_001.h5 missing" in result.stdout.splitlines()[-1]
    assert json.loads(jcoldice("info", out, "--json").stdout)["missing"] == ["snapshot_001.h5"]
    (out / "snapshot_002.h5").unlink()
    assert "finished" in run("--resume").stdout
    assert_same_run(out, whole)


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_resume_without_snapshots_keeps_the_pictures_and_the_history(out, whole):
    for file in out.glob("*.h5"):
        file.unlink()
    (out / "snapshot_000.png").write_text(stamp({}))
    before, result = contents(out), run("--resume")
    assert result.exit_code == 2 and "no snapshot" in result.stderr and contents(out) == before
    (out / "snapshot_000.png").unlink()
    result = run("--resume", "--set", "output.at=0.011")
    assert result.exit_code == 0 and "history_earlier_1.csv" in result.stderr
    assert (out / "history_earlier_1.csv").read_bytes() == before["history.csv"]


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_run_killed_before_its_first_snapshot_starts_again_and_leaves_no_trace(out, whole):
    for file in out.glob("*.h5"):
        file.unlink()
    os.truncate(out / "history.csv", 700)
    assert run("--resume").exit_code == 0
    assert_same_run(out, whole)


def test_overwrite_removes_the_old_exports_and_none_of_the_users_files(out):
    assert jcoldice("export", out).exit_code == 0
    with h5py.File(out / "snapshot_000.hdf5", "w") as export, h5py.File(out / "snapshot_001.hdf5", "w") as own:
        export["PartType1/Coordinates"] = own["PartType1/Coordinates"] = [0.0]
        export.attrs["stamp"] = stamp({})
    users = {"snapshot_001.csv", ".notes.partial", "mesh.gif"}
    for name in {"density.gif", "history.png", "snapshot_002_mesh.png", ".snapshot_002.h5.partial"} | users:
        (out / name).write_text("text" if name in users else stamp({}))
    assert run("--overwrite", "--set", "output.at=0.011").exit_code == 0
    assert set(contents(out)) == {"history.csv", "snapshot_000.h5", "snapshot_001.hdf5"} | users


@pytest.mark.parametrize("redshifts", ["[24]", "[49, 32.3333, 24]"])
def test_a_resume_takes_further_redshifts(out, whole, redshifts):
    assert run("--overwrite", "--set", "output.at=[0.02, 0.03]").exit_code == 0
    for _ in range(2):
        assert run("--resume", "--set", f"output.z={redshifts}").exit_code == 0
        assert_same_run(out, whole)


def test_a_resume_may_change_the_times_that_are_still_to_come(out, whole):
    assert run("--overwrite", "--set", "output.at=[0.02, 0.05]", "--set", "run.max_seconds=0.001").exit_code == 0
    assert run("--resume").exit_code == 0
    assert_same_run(out, whole)


def test_a_refused_resume_names_the_keys_that_the_user_wrote():
    Path("run.toml").write_text(PLAIN.replace("a_start = 0.01", "z_start = 79").replace("omega_lambda = 0.0", ""))
    message = run("--resume", "--set", "output.z=[39, 9]", "--set", "cosmology.omega_m=0.5").stderr
    assert "cosmology.z_start was 99.0 and is now 79.0" in message and "omega_m was 1.0 and is now 0.5" in message
    assert "output.z was [49.0, 32.3333333333, 24.0] and is now [39.0, 9.0], but the run is at z = 24," in message
    assert not any(key in message for key in ("a_start", "output.at", "omega_lambda"))


def test_info_takes_the_folder_of_a_run(out):
    facts = json.loads(jcoldice("info", out, "--json").stdout)
    assert (facts["kind"], facts["finished"], facts["a"]) == ("run folder", True, 0.04)
    assert facts["times"] == {"snapshot_000.h5": 0.02, "snapshot_001.h5": 0.03, "snapshot_002.h5": 0.04}
    assert facts["largest_energy_error"] == max(abs(float(row["energy_error"])) for row in history(out))


@pytest.mark.filterwarnings("always:.*have no snapshot")
def test_info_plot_and_export_take_the_folder_of_a_sweep(out):
    shutil.copytree(out, "sweep/member_000")
    assert run("--out", "sweep/member_001", "--set", "time_step.cfl=0.2", "--set", "output.at=0.011").exit_code == 0
    Path("sweep/member_002").mkdir()
    shutil.copy(out / "history.csv", "sweep/member_002")
    facts = json.loads(jcoldice("info", "sweep", "--json").stdout)
    assert facts["varied"] == ["time_step.cfl"] and "member_001.time_step.cfl" in jcoldice("info", "sweep").stdout
    assert [(one["time_step.cfl"], one.get("a")) for one in facts["members"].values()] == [
        (0.25, 0.04),
        (0.2, 0.011),
        (None, None),
    ]
    assert "member_002" in jcoldice("export", "sweep", "--out", "vtk").stderr
    assert [len(list(member.glob("*.vtu"))) for member in sorted(Path("vtk").iterdir())] == [3, 1]
    assert jcoldice("plot", "sweep", "--kind", "history", "--out", "h.png").exit_code == 0
    assert sorted(map(str, Path().glob("*.png"))) == ["h_member_000.png", "h_member_001.png"]
    assert "holds a sweep" in run("--resume", "--out", "sweep").stderr


@pytest.mark.filterwarnings("always::jcoldice.AccuracyWarning")
def test_a_centre_in_megaparsecs_gives_the_picture_of_the_same_place(out):
    with h5py.File(path := out / "snapshot_000.h5", "r+") as file:
        file.attrs["units"] = json.dumps({"box_mpc_h": 40.0})
    common = "plot", path, "--kind", "lines", "--zoom", 4, "--centre"
    assert not jcoldice(*common, "0.25,0.5", "--out", "box.png").stderr
    assert not jcoldice(*common, "10,20", "--units", "Mpc/h", "--out", "far.png").stderr
    assert Path("box.png").read_bytes() == Path("far.png").read_bytes()
    assert "--units Mpc/h" in jcoldice(*common, "10,20").stderr


def test_control_characters_from_files_do_not_reach_the_terminal(out):
    with h5py.File(out / "snapshot_002.h5", "r+") as file:
        file.attrs["units"] = json.dumps({"Poincaré\x1b[2J": "\x07\x9b"})
    Path("run.toml").write_text(PLAIN + '"é\\u001b[2J" = 1\n', encoding="utf-8")
    for result in (jcoldice("info", out / "snapshot_002.h5"), run()):
        assert "é\\x1b[2J" in result.output and not set("\x1b\x07\x9b") & set(result.output)
