from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_conforming

import jcoldice as jc
from jcoldice.dynamics.state import as_state

VERSION_1 = Path(__file__).parents[1] / "data" / "snapshot_version_1.h5"


@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_version_1_snapshot_opens_whole_and_runs_on():
    snapshot = jc.read_snapshot(VERSION_1)
    sheet = snapshot.state.sheet
    assert (sheet.time, snapshot.expanding, snapshot.grid) == (0.03, True, jc.Grid((8, 8)))
    assert snapshot.settings["initial"] == {"kind": "sine_waves", "cells": 4, "amplitudes": [0.4, 0.3]}
    assert snapshot.units["system"] == "supercomoving"
    assert len(snapshot.history) == snapshot.state.steps
    assert snapshot.history[-1]["simplices"] == sheet.simplex_count > 32
    assert snapshot.history[-1]["energy_error"] == pytest.approx(float(snapshot.state.energy.error))
    assert_conforming(sheet)
    np.testing.assert_allclose(jc.density(sheet, 8), snapshot.density, rtol=1e-12)
    assert (
        jc.evolve(snapshot.state, jc.Solver(8, jc.Cosmology(1.0), scheme="paper"), 0.031).steps > snapshot.state.steps
    )


@pytest.fixture
def saved(tmp_path):
    lattice = jc.Grid((2, 3, 2), (1.0, 2.0, 3.0), -1.0, periodic=False)
    sheet = jc.sheet_from_function(lambda q: (jnp.sin(q), q[::-1]), lattice, density=lambda q: 2 + q[0], time=-3.0)
    snapshot = jc.Snapshot(as_state(sheet.with_capacity(100)), expanding=False, settings={"note": "1e5 \u00e9"})
    jc.write_snapshot(tmp_path / "sheet.h5", snapshot)
    return tmp_path / "sheet.h5", snapshot


def test_a_free_rotating_sheet_of_varying_mass_comes_back_exactly(saved):
    path, snapshot = saved
    read = jc.read_snapshot(path)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), read.state, snapshot.state)
    assert (read.expanding, read.settings, read.density) == (False, snapshot.settings, None)


def test_a_later_format_is_refused_as_such(saved):
    with h5py.File(saved[0], "a") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(jc.InputError, match="upgrade"):
        jc.read_snapshot(saved[0])


def test_a_failed_write_leaves_the_old_file(saved):
    path, snapshot = saved
    before = path.read_bytes()
    with pytest.raises(TypeError):
        jc.write_snapshot(path, jc.Snapshot(snapshot.state, False, settings={"not JSON": object()}))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
