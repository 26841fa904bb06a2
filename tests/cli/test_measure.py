"""Measurements from a run file, of its own snapshots and of other codes'."""

import json
import shutil

import h5py
import numpy as np
import pytest
from commands import RUN_FILE, jcoldice
from matplotlib.image import imread
from particle_files import BOX, particles, write_binary

import jcoldice as jc

SURVEY = """\
scheme = "hybrid"
[initial]
kind = "spectrum"
box = 60.0
cells = 6
[time_step]
steps = 8
[output]
z = [0]
[measure]
take = ["density", "velocity", "power", "bispectrum", "profile", "haloes", "nodes"]
grid = 6
redshift_axis = "y"
b1 = 0.5
least_members = 2
[light_cone]
z = 0.1
grid = 6
"""


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T


@pytest.mark.slow
def test_a_run_file_gives_what_python_does_with_a_picture_of_each(tmp_path):
    (run := tmp_path / "run.toml").write_text(SURVEY)
    out = tmp_path / "out"
    assert jcoldice("run", run, "--out", out).exit_code == 0
    snapshot = jc.read_snapshot(out / "snapshot_000.h5")
    cosmology, state = snapshot.solver.cosmology, snapshot.state
    start = jc.gaussian_sheet(
        jc.white_noise(snapshot.settings["initial"]["seed"], (12,) * 3),
        jc.eisenstein_hu(cosmology),
        60.0,
        cosmology,
    )
    field = jc.density(
        jc.redshift_space(state, cosmology, 1), 6, weights=jc.lagrangian_bias(start, 1.0, 0.5), band_limited=True
    )
    multipoles = [jc.power_spectrum(field, box=60.0, multipole=order, axis=1)[1] for order in (0, 2, 4)]
    np.testing.assert_allclose(table(out / "snapshot_000.power.csv")[1:4], multipoles, rtol=1e-6)
    np.testing.assert_allclose(
        table(out / "snapshot_000.bispectrum.csv")[3], jc.bispectrum(field, box=60.0)[1], rtol=1e-6
    )
    with h5py.File(out / "snapshot_000.convergence.hdf5") as file:
        np.testing.assert_allclose(file["convergence"], snapshot.solver.observer.convergence(state, 0.1))
    nodes = jc.read_gadget(out / "snapshot_000.nodes.hdf5", evolved=True).sheet()
    np.testing.assert_allclose(nodes.displacement, state.sheet.displacement, atol=1e-9)
    for kind in "density", "velocity", "power", "bispectrum", "profile", "haloes", "convergence":
        assert imread(out / f"snapshot_000.{kind}.png").std() > 0.05

    # A resume makes what is missing, and may ask for other measurements. A new run clears them all.
    profile = (out / "snapshot_000.profile.csv").read_bytes()
    (out / "snapshot_000.profile.csv").unlink()
    assert jcoldice("run", run, "--out", out, "--resume", "--set", "measure.least_members=3").exit_code == 0
    assert (out / "snapshot_000.profile.csv").read_bytes() == profile
    assert jcoldice("measure", run, out, "--set", "measure.take=power", "--set", "measure.b1=0").exit_code == 0
    assert table(out / "snapshot_000.power.csv")[1, 0] < 0.7 * multipoles[0][0]
    assert "light_cone.nside" in jcoldice("measure", run, out, "--set", "light_cone.nside=8").stderr
    assert "initial.seed was" in jcoldice("measure", run, out, "--set", "initial.seed=77").output
    assert jcoldice("run", run, "--out", out, "--overwrite", "--set", "measure.take=power").exit_code == 0
    assert not list(out.glob("*haloes*"))


@pytest.mark.slow
def test_every_command_takes_an_evolved_snapshot_but_a_start_does_not(tmp_path):
    file = write_binary(tmp_path / "snap_010", *particles(amplitude=1.6))
    (namesake := tmp_path / "snap_010.hdf5").write_text("the user's")
    facts = json.loads(jcoldice("info", file, "--json").stdout)
    assert facts["evolved"] and facts["box"] == BOX
    assert (
        jcoldice("plot", file, "--pixels", 16).exit_code == 0 and imread(tmp_path / "snap_010_density.png").std() > 0.05
    )
    for format, name in {"gadget": "sampled.hdf5", "nodes": "nodes.hdf5", "power": "csv", "vtk": "vtu"}.items():
        assert jcoldice("export", file, "--format", format).exit_code == 0 and (tmp_path / f"snap_010.{name}").exists()
    assert namesake.read_text() == "the user's"
    (run := tmp_path / "run.toml").write_text('[measure]\ntake = "power"\n')
    assert jcoldice("measure", run, file).exit_code == 0
    np.testing.assert_allclose(table(tmp_path / "snap_010.power.csv"), table(tmp_path / "snap_010.csv"))
    assert "snap_z0.5.power.csv" in jcoldice("measure", run, shutil.copy(file, tmp_path / "snap_z0.5")).output
    assert "bias needs the run's start" in jcoldice("measure", run, file, "--set", "measure.b1=1").output
    write_binary(tmp_path / "ic", *particles())
    assert jcoldice("measure", run, file, "--set", "measure.b1=1", "--set", "measure.initial=ic").exit_code == 0
    run.write_text('[initial]\nkind = "gadget"\nfile = "snap_010"\n[output]\nat = [1.0]\n')
    assert "evolved snapshot" in jcoldice("run", run, "--out", tmp_path / "out").output


@pytest.mark.parametrize(
    ("text", "change", "cause"),
    [
        (SURVEY, "measure.take=halos", "did you mean 'haloes'"),
        (SURVEY, "measure.radii=[1.0,31.0]", "half of the periodic box, 30"),
        (SURVEY, "measure.radii=[2.0,1.0]", "must rise"),
        (SURVEY, "light_cone.shares=[1.0,2.0]", "one number for each"),
        (SURVEY, "output.z=[1.0]", "add z = 0"),
        (SURVEY, "measure.b1=1e300", "measure.b1"),
        (SURVEY + "[run]\nmemory_gb = 1", "measure.grid=500", "measure.grid: needs"),
        (SURVEY + "[run]\nmemory_gb = 1", "light_cone.grid=5000", "light_cone.grid: needs"),
        (SURVEY + "[run]\nmemory_gb = 1", "light_cone.shells=5000000", "light_cone.shells: needs"),
        (SURVEY + "[run]\nmemory_gb = 1", "light_cone.pixels=9000", "light_cone.pixels: needs"),
        (RUN_FILE, "light_cone.z=1.0", "3D box in Mpc/h"),
        (RUN_FILE, "measure.redshift_axis=z", '"x" or "y" in 2D'),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_measured_is_refused_before_the_run(tmp_path, text, change, cause):
    (run := tmp_path / "run.toml").write_text(text)
    result = jcoldice("run", run, "--out", tmp_path / "out", "--set", change)
    assert result.exit_code and cause in result.output and not (tmp_path / "out").exists()
