"""Sheets that are fine only where one halo comes from."""

import tomllib

import commands
import jax
import numpy as np
import pytest

import jcoldice as jc

EDS, BOX = jc.Cosmology(1.0), 20.0


def sheet_of(noise, **options):
    return jc.gaussian_sheet(noise, lambda k: jax.numpy.exp(-(k**2)), BOX, EDS, 0.5, **options)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_ball_has_every_node_of_the_fine_sheet_and_all_nodes_lie_on_its_field(dim):
    noise, centre = jc.white_noise(1, (64,) * dim), np.array([19.0, 7.3, 0.4])[:dim]
    whole, part = sheet_of(noise), sheet_of(noise, cells=4, fine=(centre, 2.5))
    live = int(part.node_count)
    rows = np.ravel_multi_index(np.rint(64 * np.asarray(part.q[:live])).astype(int).T, noise.shape)
    for name in "q", "displacement", "u":
        np.testing.assert_allclose(getattr(part, name)[:live], getattr(whole, name)[rows], atol=1e-13)
    inside = np.linalg.norm((whole.q - centre[None] / BOX + 0.5) % 1 - 0.5, axis=1) < 2.5 / BOX
    assert set(np.flatnonzero(inside)) <= set(rows) and live < 64**dim / 3
    assert jc.total_mass(part) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fine": ([1, 1], 2)}, "coarse `cells`"),
        ({"fine": ([1, 1], 2), "cells": 6}, "24, 48"),
        ({"fine": ([1, 1, 1], 2), "cells": 4}, "centre of 2 numbers"),
        ({"fine": ([1, 1], -2), "cells": 4}, "radius"),
    ],
)
def test_bad_regions_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        sheet_of(jc.white_noise(1, (32, 32)), **options)


@pytest.mark.slow
def test_the_command_finds_a_region_whose_fine_nodes_end_in_the_halo(tmp_path):
    start = '[initial]\nkind = "spectrum"\ndim = 2\nbox = 14.0\ncells = 24\nseed = 2\nwdm_mass_kev = 0.25\n'
    (file := tmp_path / "run.toml").write_text(f'scheme = "hybrid"\n[output]\nat = 1.0\npictures = false\n{start}')
    assert commands.jcoldice("run", file, "--out", tmp_path / "coarse").exit_code == 0
    lines = commands.jcoldice("region", tmp_path / "coarse", "--halo", 2).stdout
    coarse = jc.read_snapshot(tmp_path / "coarse" / "snapshot_000.h5").state.sheet
    haloes, keys = jc.find_haloes(coarse), tomllib.loads(lines)
    place = ",".join(str(14 * x) for x in haloes.centre[1])
    assert commands.jcoldice("region", tmp_path / "coarse", "--near", place).stdout == lines
    assert "haloes; choose one" in commands.jcoldice("region", tmp_path / "coarse", "--halo", 999).output
    file.write_text(file.read_text() + lines)
    assert "has one lattice" in commands.jcoldice("info", file).output
    options = "--set=scheme=accurate", "--set=output.at=0.03", "--set=refinement.enabled=false"
    assert commands.jcoldice("run", file, "--out", tmp_path / "fine", *options).exit_code == 0
    fine = jc.read_snapshot(tmp_path / "fine" / "snapshot_000.h5").state.sheet
    sites = {tuple(site) for site in np.rint(96 * np.asarray(fine.q)).astype(int)}
    members = np.argwhere(haloes.regions == 1)
    assert all(tuple((2 * member + 1) % 96) in sites for member in members)
    assert len(sites) < 0.8 * 96**2 and keys["fine_radius"] < 7
