"""Other codes' evolved snapshots, and a run's own nodes, as sheets."""

from itertools import product

import numpy as np
import pytest
from particle_files import BOX, N, displacement, particles, write_binary, write_hdf5

import jcoldice as jc

WOUND = 1.6


def tiled_ids(n, side):
    """N-GenIC's loops: over the tiles, and within each over the particles of its file."""
    ids, tiles = np.zeros((n,) * 3, int), product(range(n // side), repeat=3)
    for count, (tile, site) in enumerate(product(tiles, product(range(side), repeat=3))):
        ids[tuple(np.multiply(tile, side) + site)] = count + 1
    return ids.ravel()


def assert_is_the_wound_sheet(found):
    sheet = found.sheet()
    assert found.evolved and sheet.hybrid and found.box == pytest.approx(BOX) and found.sites.inverted > 0.1
    np.testing.assert_allclose(sheet.displacement, displacement(np.asarray(sheet.q), WOUND), atol=1e-6)


@pytest.mark.parametrize("numbering", ["z fastest", "x fastest", "every other", "tiles of 4", "tiles of 2"])
def test_the_ids_give_the_lattice_however_wound_it_is(tmp_path, rng, numbering):
    x, v, ids = particles(amplitude=WOUND, n=12)
    ways = {"z fastest": ids, "x fastest": ids.reshape(12, 12, 12).T.ravel(), "every other": 2 * ids + 7}
    ids, rows = ways[numbering] if numbering in ways else tiled_ids(12, int(numbering[-1])), rng.permutation(len(x))
    file = write_binary(tmp_path / "snap", x[rows], 0.4 * v[rows], ids[rows], unit=1000)
    assert_is_the_wound_sheet(jc.read_gadget(file, evolved=True))
    with pytest.raises(jc.InputError):
        jc.read_gadget(file)


def test_an_initial_file_gives_the_lattice_where_the_ids_do_not(tmp_path, rng):
    ids, rows = 3 * rng.permutation(N**3), rng.permutation(N**3)
    x, v, _ = particles(amplitude=WOUND)
    snapshot = write_hdf5(tmp_path / "snap.hdf5", x[rows], v[rows], ids[rows], code="swift")
    with pytest.raises(jc.InputError, match="name the file that it started from"):
        jc.read_gadget(snapshot, evolved=True)
    start = write_binary(tmp_path / "ic", *particles()[:2], ids)
    assert_is_the_wound_sheet(jc.read_gadget(snapshot, initial=start))
    with pytest.raises(jc.InputError, match="not those of the initial file"):
        jc.read_gadget(snapshot, initial=write_binary(tmp_path / "other", *particles()))


def test_one_stray_id_in_a_wound_sheet_is_refused(tmp_path):
    x, v, ids = particles(amplitude=WOUND)
    with pytest.raises(jc.InputError, match="name the file that it started from"):
        jc.read_gadget(write_binary(tmp_path / "snap", x, v, np.where(ids == 100, 9999, ids)), evolved=True)


@pytest.mark.parametrize("tiles", [1, 2, 4])
@pytest.mark.parametrize("evolved", [False, True])
def test_a_glass_is_refused_though_its_tiles_are_in_order(tmp_path, rng, tiles, evolved):
    tile = rng.random(((16 // tiles) ** 3, 3))
    q = (np.indices((tiles,) * 3).reshape(3, -1).T[:, None] + tile[None]).reshape(-1, 3) / tiles
    moved = displacement(q, WOUND if evolved else 0.3)
    file = write_binary(tmp_path / "glass", (q + moved) % 1 * BOX, 1e4 * moved, np.arange(len(q)))
    with pytest.raises(jc.InputError, match="not from a glass"):
        jc.read_gadget(file, evolved=evolved)


def test_exported_nodes_open_as_the_same_sheet(tmp_path):
    sheet = jc.read_gadget(write_binary(tmp_path / "snap", *particles(amplitude=WOUND)), evolved=True).sheet()
    jc.export_gadget(tmp_path / "nodes.hdf5", jc.Snapshot(sheet, expanding=True), None)
    again = jc.read_gadget(tmp_path / "nodes.hdf5", evolved=True).sheet()
    assert again.hybrid and again.lattice == sheet.lattice and again.universe.box == pytest.approx(BOX)
    for name in "q", "displacement", "u", "time":
        np.testing.assert_allclose(getattr(again, name), getattr(sheet, name), atol=1e-7)
