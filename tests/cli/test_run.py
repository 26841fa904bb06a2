import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import RUN_FILE, arrays, history, jcoldice
from filelock import FileLock
from matplotlib.image import imread
from oracles import rational_projection
from particle_files import A, particles, write_hdf5

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def run_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(RUN_FILE)


def test_a_run_writes_what_the_interface_promises():
    result = jcoldice("run", "run.toml", "--set", "projection.profile=constant", "--set", "output.at=[0.01, 0.03]")
    assert (
        result.exit_code == 0
        and "simplices" in result.stdout
        and "step 1 " in result.stdout
        and "0:00:00 left" not in result.stdout
        and "\x1b" not in result.stdout
    )
    folder = Path("run_output")
    rows, data = history(folder), arrays(folder / "snapshot_001.h5")
    assert {"step", "a", "dt", "simplices", "kinetic", "potential", "energy_error", "seconds"} <= set(rows[0])
    assert (rows[-1]["a"], int(rows[-1]["simplices"])) == ("0.03", len(data["simplices/mass"]))
    assert sum(float(row["dt"]) for row in rows) == pytest.approx(2 / np.sqrt(0.01) - 2 / np.sqrt(0.03), rel=1e-13)
    with h5py.File(folder / "snapshot_001.h5") as file:
        assert (file.attrs["format_version"], file.attrs["a"]) == (2, 0.03)
        assert json.loads(file.attrs["settings"])["time_step"]["cfl"] == 0.25
        assert json.loads(file.attrs["units"])["system"] == "supercomoving"
    q, x = (data[f"nodes/{name}"][data["simplices/nodes"][:, :3]] for name in "qx")
    expected = rational_projection(16 * (x - np.round(q - q[:, :1])), data["simplices/mass"], (16, 16))[0]
    np.testing.assert_allclose(data["density"], 256 * expected, atol=1e-12)
    first = arrays(folder / "snapshot_000.h5")
    np.testing.assert_allclose(
        first["nodes/x"] - first["nodes/q"], np.sin(2 * np.pi * first["nodes/q"]) * [0.4, 0.3] / (2 * np.pi), atol=1e-15
    )
    assert imread(folder / "snapshot_001.png").std() > 0.1
    facts = json.loads(jcoldice("info", folder / "snapshot_001.h5", "--json").stdout)
    assert (facts["kind"], facts["a"], facts["simplices"]) == ("snapshot", 0.03, len(q))


@pytest.mark.slow
def test_a_terminal_gets_a_bar():
    terminal, other_end = pty.openpty()
    command = [sys.executable, "-m", "jcoldice", "run", "run.toml", "--set", "output.pictures=false"]
    process = subprocess.Popen(command, stdout=other_end, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"})
    shown = b""
    while b"finished" not in shown and process.poll() in (None, 0):
        shown += os.read(terminal, 4096)
    assert process.wait() == 0
    assert all(part in shown.decode(errors="replace") for part in ("\u2501", "100%", "simplices", " left"))


def test_a_folder_that_holds_a_run_is_replaced_only_when_asked():
    folder = Path("out")
    folder.mkdir()
    for name in ("history.csv", "snapshot_007.h5", "notes.txt"):
        (folder / name).write_text("step,a")
    refused = jcoldice("run", "run.toml", "--out", folder)
    assert refused.exit_code == 2 and "--overwrite" in refused.stderr
    assert jcoldice("run", "run.toml", "--out", folder, "--overwrite", "--set", "gravity.grid=0").exit_code == 2
    assert jcoldice("run", "run.toml", "--out", folder, "--resume").exit_code == 2
    with FileLock(folder / ".lock"):
        assert "another run" in jcoldice("run", "run.toml", "--out", folder, "--overwrite").stderr
    assert (folder / "history.csv").read_text() == "step,a"
    assert jcoldice("run", "run.toml", "--out", folder, "--overwrite").exit_code == 0
    assert (folder / "notes.txt").exists() and not (folder / "snapshot_007.h5").exists()


def test_a_nan_ends_the_run_with_its_cause_and_the_last_good_state():
    # The chaotic potential has no value beyond r = 2 on the x axis.
    Path("run.toml").write_text(
        '[initial]\nkind = "patch"\ncells = 2\nvelocity = [30.0, 0.0]\n[external]\n[refinement]\nenabled = false\n'
        "[time_step]\nfixed = 0.004\n[output]\nat = [0.01, 1]\n"
    )
    result = jcoldice("run", "run.toml")
    assert result.exit_code == 1 and "NaN" in result.stderr and "checkpoint.h5" in result.stderr
    x = arrays("run_output/checkpoint.h5")["nodes/x"]
    assert x[:, 0].min() > 1.85 and x[:, 0].max() < 2.1
    assert arrays("run_output/snapshot_000.h5")["density"].sum() * (5 / 8) ** 2 == pytest.approx(1)


@pytest.mark.slow
def test_kind_and_file_are_enough_for_a_particle_file_and_its_path_is_relative_to_the_run_file():
    Path("elsewhere").mkdir()
    write_hdf5(Path("elsewhere/ic.hdf5"), *particles(amplitude=1e-4), code="swift")
    Path("elsewhere/ic.toml").write_text('[initial]\nkind = "gadget"\nfile = "ic.hdf5"\n[output]\nat = 0.025\n')
    assert jcoldice("run", "elsewhere/ic.toml").exit_code == 0
    assert A < float(history(Path("ic_output"))[0]["a"]) <= 0.025
    assert arrays("ic_output/snapshot_000.h5")["density"].shape == (16, 16, 16)
    facts = json.loads(jcoldice("info", "elsewhere/ic.hdf5", "--json").stdout)
    assert [facts[key] for key in ("particles", "a", "omega_m", "box")] == pytest.approx([512, A, 0.3, 50])
    refused = jcoldice("run", "elsewhere/ic.toml", "--out", "other", "--set", "cosmology.omega_m=0.25")
    assert refused.exit_code == 2 and "has omega_m = 0.3, but the settings give 0.25" in refused.stderr


def test_a_spectrum_run_takes_a_table_and_the_users_noise():
    k = np.geomspace(1e-3, 10, 300)
    np.savetxt("pk.txt", np.c_[k, 1e3 * k * np.exp(-((k / 0.08) ** 2)) + 1e-30])
    np.save("noise.npy", np.broadcast_to(-np.cos(np.arange(16) * np.pi / 8)[:, None] / 16, (16, 16)))
    Path("run.toml").write_text(
        '[cosmology]\nomega_m = 1\na_start = 0.02\n[initial]\nkind = "spectrum"\nfile = "pk.txt"\nredshift = 0\n'
        'noise = "noise.npy"\nbox = 100\n[output]\nat = [0.02]\n'
    )
    assert jcoldice("run", "run.toml").exit_code == 0
    data, k = arrays("run_output/snapshot_000.h5"), 2 * np.pi / 100
    amplitude = 0.02 * np.sqrt(1e3 * k * np.exp(-((k / 0.08) ** 2)) * k / np.pi) / 100 / (2 * np.pi)
    expected = amplitude * np.sin(2 * np.pi * data["nodes/q"]) * [1, 0]
    np.testing.assert_allclose(data["nodes/displacement"], expected, atol=1e-3 * amplitude)


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_every_example_is_understood(example):
    facts = json.loads(jcoldice("info", example, "--json").stdout)
    assert facts["kind"] == "run file" and facts["memory_gb"] > 1e-7 * facts["simplices"] > 0
    assert "memory_gb" in jcoldice("info", example).stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("threshold", "treshold", "line 17, refinement.treshold: unknown key; did you mean 'threshold'?"),
        ("[gravity]", "[gravty]", "line 13, gravty: unknown section; did you mean 'gravity'?"),
        ("grid = 16", "cfl = 0.1", "line 14, gravity.cfl: this key does not belong here; it goes under [time_step]"),
        ("sine_waves", "sine_wave", "line 9, initial.kind: cannot be 'sine_wave'; did you mean 'sine_waves'?"),
        ('kind = "sine_waves"', "", "initial.kind: is missing"),
        ("cells = 8", 'cells = "8"', 'line 10, initial.cells: must be a whole number, not "8"; remove the quotes'),
        ("cells = 8", "cells = 8.5", "must be a whole number, not 8.5"),
        ("cells = 8", "cells = true", "must be a whole number, not true"),
        ("cells = 8", "cells = 12000", "line 10, initial.cells: 288,000,000 simplices"),
        ("cells = 8", "cells = 100000000000000000000", "line 10, initial.cells"),
        ("grid = 16", "grid = 46000", "line 14, gravity.grid: 128 simplices on a grid of (46000, 46000) need"),
        ("grid = 16", "grid = [4, 4, 4]", "must be one number, or 2 for this 2D run"),
        ("grid = 16", "box = 2.0", "only for free boundaries"),
        ("5e-5", "nan", "line 17, refinement.threshold: must be a finite number"),
        ("5e-5", "-1", "must be greater than 0"),
        ("5e-5", "5d-5", "write exponents with e"),
        ("5e-5", "0,5", "write decimals with a point"),
        ("[0.4, 0.3]", "[0.4; 0.3]", "part the items of a list with commas"),
        ("[0.4, 0.3]", "[0.4, inf]", "line 11, initial.amplitudes: must be a finite number"),
        ("[0.4, 0.3]", "[0.4]", "at least 2 items"),
        ('"sine_waves"', "\u201csine_waves\u201d", "use straight quotes"),
        ("[cosmology]", "My first run\n[cosmology]", "line 3: 'My first run' is not valid TOML"),
        ("0.02, 0.03", "0.03, 0.02", "line 20, output.at: the times must rise"),
        ("0.02, 0.03", "0.001", "0.001 is before the start"),
        ("omega_m = 1.0", "omega_m = 90.0", "the expansion halts"),
        ("at = [0.02, 0.03, 0.04]", "", "output.at: is missing"),
    ],
)
@pytest.mark.filterwarnings("ignore:omega_m = 90")
def test_a_bad_run_file_gets_one_message_and_status_2(old, new, message):
    text = RUN_FILE.replace(old, new) + "[run]\nmemory_gb = 4\n"
    Path("run.toml").write_text(text.replace("0.04]", "2.0]"), encoding="utf-8")
    result = jcoldice("run", "run.toml")
    assert result.exit_code == 2
    assert result.stderr.startswith("error: run.toml") and result.stderr.count("\n") == 1
    assert message in result.stderr
    assert not Path("run_output").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["info", "."], "is a folder"),
        (["run", "run.toml", "--set", "grid=4"], "section.key=value"),
        (["run", "run.toml", "--set", "gravity.gird=4"], "--set gravity.gird: unknown key; did you mean 'grid'?"),
        (["run", "run.toml", "--out", "run.toml"], "cannot write here"),
    ],
)
def test_bad_arguments_get_status_2(arguments, message):
    result = jcoldice(*arguments)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_run_file_saved_on_windows_equals_the_clean_one(encoding):
    clean = json.loads(jcoldice("info", "run.toml", "--json").stdout)["settings"]
    Path("run.toml").write_bytes(
        ("# Poincaré\n" + RUN_FILE.replace(" = ", "\u00a0= ")).replace("\n", "\r\n").encode(encoding)
    )
    assert json.loads(jcoldice("info", "run.toml", "--json").stdout)["settings"] == clean
