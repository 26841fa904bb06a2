"""No command replaces a file that it did not write, and what lies beside a snapshot is of that snapshot."""

import csv
import shutil
import signal

import h5py
import numpy as np
import pytest
from commands import jcoldice

import jcoldice as jc
from jcoldice.io.history import write_table
from jcoldice.jobs import job

RUN = """\
[cosmology]
omega_m = 0.31
h = 0.68
[initial]
kind = "spectrum"
box = 30.0
cells = 6
dim = 2
[output]
at = [0.3, 1.0]
[measure]
take = ["haloes", "power", "density"]
least_members = 2
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    (run := tmp_path_factory.mktemp("derived") / "run.toml").write_text(RUN)
    assert jcoldice("run", run, "--out", run.with_name("run_output")).exit_code == 0
    return run.parent


@pytest.fixture
def out(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))
    return tmp_path / "copy" / "run_output"


def resume(*changes):
    return jcoldice("run", "run.toml", "--resume", *(word for change in changes for word in ("--set", change)))


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("snapshot_000.hdf5", "export run_output/snapshot_000.h5 --format gadget"),
        ("snapshot_001.vtu", "export run_output"),
        ("snapshots.pvd", "export run_output"),
        ("mine.csv", "export run_output/snapshot_000.h5 --out run_output/mine.csv"),
        ("snapshot_000_density.png", "plot run_output/snapshot_000.h5"),
        ("density.gif", "plot run_output"),
        ("snapshot_000.power.csv", "measure run.toml"),
        ("snapshot_001.haloes.hdf5", "run run.toml --overwrite"),
        ("snapshot_001.png", "run run.toml --resume"),
        ("snapshot_001.h5", "run run.toml --resume"),
        ("snapshot_007.h5", "run run.toml --overwrite"),
        ("history.csv", "run run.toml --overwrite"),
    ],
)
def test_another_programs_file_is_never_replaced(out, name, command):
    with h5py.File(out / name, "w") as file:
        file.create_group("Header").attrs["BoxSize"] = 50.0
    before = {path: path.read_bytes() for path in out.iterdir()}
    result = jcoldice(*command.split())
    assert result.exit_code == 2 and name in result.stderr
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_every_derived_file_says_what_it_is_of_and_every_dataset_has_a_checksum(out):
    for format in "vtk", "nodes", "power":
        for _ in range(2):
            assert jcoldice("export", out / "snapshot_000.h5", "--format", format).exit_code == 0
    for ending in "pdf", "svg", "jpg", "png":
        drawn = jcoldice("plot", out / "snapshot_000.h5", "--kind", "history", "--out", out / f"snapshot_000.{ending}")
        assert drawn.exit_code == 0
    for path in set(out.glob("snapshot_000.*")) - {out / "snapshot_000.h5"}:
        for fact in b" a = 0.3;", b" box_mpc_h = 30.0;", b"omega_m = 0.31;", b" initial.cells = 6;":
            assert fact in path.read_bytes(), path
    assert np.genfromtxt(out / "snapshot_000.power.csv", delimiter=",", names=True).tolist()[0][-1] == 0.3
    for path in *out.glob("*.h5"), *out.glob("*.hdf5"):
        with h5py.File(path) as file:
            file.visititems(lambda _, item: None if getattr(item, "fletcher32", True) else pytest.fail(item.name))


def test_a_resume_leaves_nothing_of_another_time_or_of_other_settings(out):
    assert jcoldice("export", out).exit_code == 0
    (out / "snapshot_001.h5").unlink()
    untouched = (out / "snapshot_000.haloes.hdf5").stat().st_mtime_ns
    assert resume("output.at=[0.3, 0.5]", "measure.take=haloes", "measure.grid=6").exit_code == 0
    assert {path.name[13:] for path in out.glob("snapshot_001.*")} == {"h5", "png", "haloes.hdf5", "haloes.png"}
    with h5py.File(out / "snapshot_001.haloes.hdf5") as haloes, h5py.File(out / "snapshot_000.density.hdf5") as maps:
        assert haloes.attrs["a"] == 0.5 and maps["density"].shape == (6, 6)
    assert (out / "snapshot_000.haloes.hdf5").stat().st_mtime_ns == untouched


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_damaged_early_snapshot_is_not_measured_and_does_not_stop_a_resume(out):
    (out / "snapshot_000.power.csv").unlink()
    with h5py.File(out / "snapshot_000.h5") as file:
        offset = file["nodes/u"].id.get_chunk_info(0).byte_offset
    with (out / "snapshot_000.h5").open("r+b") as raw:
        raw.seek(offset)
        raw.write(bytes(99))
    result = resume("output.at=[0.3, 1.0, 1.1]")
    assert result.exit_code == 0 and "not measured" in result.stderr and (out / "snapshot_002.power.csv").exists()


def test_a_job_that_is_short_of_time_makes_one_measurement_and_a_signal_stops_it_between_two(out, monkeypatch):
    for path in out.glob("snapshot_001.*.*"):
        path.unlink()
    assert "before max_seconds" in resume("run.max_seconds=0.001").output
    assert len(list(out.glob("snapshot_001.*.png"))) == 1
    write = job.Subject.write
    monkeypatch.setattr(job.Subject, "write", lambda *what: signal.raise_signal(signal.SIGTERM) or write(*what))
    assert resume().exit_code == 143 and len(list(out.glob("snapshot_001.*.png"))) == 2


def test_damage_to_an_observers_sum_is_noticed_and_a_lone_number_comes_back_as_one(tmp_path, rng):
    observed = {"shells": rng.normal(size=(8, 16)), "count": np.float64(3)}
    state = jc.dynamics.state.as_state(jc.sine_waves([0.1, 0.1], 4)).replace(observed=observed)
    jc.write_snapshot(path := tmp_path / "run.h5", jc.Snapshot(state, False))
    found = jc.read_snapshot(path).state.observed
    assert found["count"].shape == () and found["count"] == 3 and (found["shells"] == observed["shells"]).all()
    path.write_bytes(path.read_bytes().replace(observed["shells"][3].tobytes(), np.ones(16).tobytes()))
    with pytest.raises(jc.InputError, match="damaged"):
        jc.read_snapshot(path)


def test_text_in_a_table_cannot_become_a_formula_and_numbers_stay_numbers(tmp_path):
    cells = {"a": "=1+1.csv", "b": " @x", "c": -1.5, "d": 'a "b", c', "e": "-x", "f": "+x"}
    write_table(tmp_path / "sweep.csv", list(cells), [cells])
    with (tmp_path / "sweep.csv").open() as file:
        assert list(csv.reader(file))[1] == ["'=1+1.csv", "' @x", "-1.5", 'a "b", c', "'-x", "'+x"]
