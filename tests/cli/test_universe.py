"""Planck's universe, a lattice that is sized by its nodes, and a catalogue on the sky, from a run file."""

import json
from pathlib import Path

import boltzmann
import h5py
import numpy as np
import pytest
from commands import jcoldice

RUN = """
[cosmology]
omega_m = 0.31
omega_b = 0.049
h = 0.68
m_nu = 0.15
[initial]
kind = "spectrum"
box = 2000.0
nodes = 12
fixed = true
A_s = 2.1e-9
n_s = 0.965
f_nl = 10
[output]
z = 0
pictures = false
[measure]
b1 = 0
[light_cone]
z = 1090
z_max = 0.5
shells = 2
catalogue = 180
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(RUN)
    return "run.toml"


@pytest.mark.slow
def test_a_run_with_neutrinos_ends_on_cambs_spectrum_and_lists_the_sky(file):
    result = jcoldice("run", file, "--out", "out")
    assert result.exit_code == 0 and "1,728 nodes" in result.stdout and "simplices" not in result.stdout
    table = np.loadtxt("out/snapshot_000.power.csv", delimiter=",", comments=("#", "k"))
    k = 2 * np.pi / 2000 * np.sqrt([1, 2])
    cold, total = (np.average(boltzmann.power(k, 0, column), weights=[1, 2]) for column in (8, 7))
    np.testing.assert_allclose(table[0, 1:4], [cold, total, cold], rtol=0.015)
    assert table[0, 2] / table[0, 1] == pytest.approx(total / cold, rel=1e-3)
    with h5py.File("out/snapshot_000.convergence.hdf5") as found:
        tracers, reach = found["tracers"][()], 0.68 * boltzmann.solved().comoving_radial_distance(0.5)
        assert len(tracers) == pytest.approx(4 / 3 * np.pi * (reach * 12 / 2000) ** 3, rel=0.03)
        assert tracers["redshift"].max() == pytest.approx(0.5, abs=0.005) and not len(found["haloes"])
    assert jcoldice("run", file, "--out", "out", "--resume").exit_code == 0
    changed = jcoldice("run", file, "--out", "out", "--resume", "--set", "initial.nodes=16")
    assert changed.exit_code == 2 and "initial.nodes was 12 and is now 16" in changed.output


def test_either_key_sizes_the_lattice(file):
    for override, nodes in ("initial.seed=1", 12), ("initial.cells=8", 16):
        assert json.loads(jcoldice("info", file, "--json", "--set", override).stdout)["nodes"] == nodes**3


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("initial.nodes=13", "multiple of 2"),
        ("cosmology.m_nu=0.9", "outside the range"),
        ("cosmology.omega_b=0.4", "less than omega_m"),
        ("output.z=0.1", "goes on to z = 0"),
    ],
)
def test_what_cannot_be_run_is_refused(file, override, cause):
    result = jcoldice("info", file, "--set", override)
    assert result.exit_code == 2 and cause in result.output
