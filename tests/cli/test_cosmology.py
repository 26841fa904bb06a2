"""Redshifts, dark energy and spectra, from the command line."""

import csv

import commands
import h5py
import numpy as np
import pytest

import jcoldice as jc

RUN_FILE = """\
scheme = "accurate"
[cosmology]
omega_m = 0.3
w0 = -0.8
wa = -0.5
omega_r = 1e-4
z_start = 49
[initial]
kind = "spectrum"
dim = 2
cells = 24
order = 3
fixed = true
A_s = 1e-18
wdm_mass_kev = 0.1
[refinement]
enabled = false
[output]
z = [0, 3]
pictures = false
"""


@pytest.fixture
def file(tmp_path):
    (file := tmp_path / "run.toml").write_text(RUN_FILE)
    return file


@pytest.mark.slow
def test_a_faint_run_in_redshifts_follows_the_linear_theory_in_its_table_and_exports_its_background(file, tmp_path):
    out = tmp_path / "out"
    assert commands.jcoldice("run", file, "--out", out).exit_code == 0
    assert [float(jc.read_snapshot(out / f"snapshot_00{i}.h5").state.sheet.time) for i in (0, 1)] == [0.25, 1]
    assert commands.jcoldice("export", out, "--format", "power").exit_code == 0
    cosmology = jc.Cosmology(0.3, w0=-0.8, wa=-0.5, omega_r=1e-4)
    spectrum = jc.eisenstein_hu(cosmology, A_s=1e-18, wdm_mass_kev=0.1)
    waves = np.hypot(*np.indices((11, 11)) - 5)
    in_shells = [np.mean(spectrum(k := np.pi / 10 * waves[waves.round() == n]) * k / np.pi) for n in range(1, 5)]
    for index, a in enumerate([0.25, 1.0]):
        with (out / f"snapshot_00{index}.csv").open() as table:
            names, *rows = csv.reader(table)
        power, modes, linear = (np.array(rows, float)[:4, names.index(name)] for name in (names[1], "modes", "linear"))
        growth = (cosmology.growth(a).first / cosmology.growth(1.0).first) ** 2
        assert names[:3] == ["k [h/Mpc]", "power [(Mpc/h)^2]", "modes"] and modes[0] == 8
        np.testing.assert_allclose(linear, growth * np.array(in_shells), rtol=5e-3)
        np.testing.assert_allclose(power, growth * np.array(in_shells), rtol=0.02)
    figure = jc.plot_sheet(jc.read_snapshot(out / "snapshot_000.h5"), "power")
    assert "z = 3" in figure.get_suptitle() and "linear matter" in [line.get_label() for line in figure.axes[0].lines]
    assert commands.jcoldice("export", out / "snapshot_000.h5", "--particles", 64).exit_code == 0
    with h5py.File(out / "snapshot_000.hdf5") as exported:
        assert [exported["Header"].attrs[key] for key in ("w_0", "w_a", "Omega_r")] == [-0.8, -0.5, 1e-4]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["cosmology.a_start=0.02"], "a_start and z_start both"),
        (["output.at=1.0"], "at and z both"),
        (["output.z=[60, 0]"], "60 is before the start, z = 49"),
        (["output.z=-1"], "output.z: must be greater than -1"),
        (["cosmology.wa=0.9"], "cosmology.wa: with w0 + wa"),
        (["cosmology.omega_r=0.1"], "cosmology.omega_r: "),
        (["cosmology.omega_m=0.01", "cosmology.omega_b=0.005", "cosmology.omega_lambda=3.0"], "never reaches 0.02"),
        (["cosmology.omega_b=0.5"], "cosmology.omega_b: omega_b = 0.5 must be less"),
        (["cosmology.m_nu=60", "cosmology.h=0.7"], "cosmology.m_nu: "),
        (["initial.sigma8=0.8"], "give one"),
    ],
)
def test_what_is_unphysical_or_said_twice_is_named(settings, message, file):
    result = commands.jcoldice("info", file, *(f"--set={setting}" for setting in settings))
    assert result.exit_code == 2 and message in result.output
