"""Friends of friends, against a search of all pairs and against haloes that were put in by hand."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.table import Table

import jcoldice as jc
from jcoldice.measure.friends import groups_of_friends
from jcoldice.mesh_arrays.kuhn import flat_sheet
from jcoldice.universe import Universe


def by_all_pairs(x, box, length):
    """Each point takes the least label among its friends, until none changes."""
    friends = np.linalg.norm((x[:, None] - x[None] + box / 2) % box - box / 2, axis=-1) < length
    labels = np.arange(len(x))
    while ((least := np.where(friends, labels, len(x)).min(1)) != labels).any():
        labels = least[least]
    return labels


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_groups_are_those_of_a_search_of_all_pairs(dim, seed):
    """Tight clumps hide each other from the lists of nearest neighbours, though they are within a link."""
    rng, box, length = np.random.default_rng(seed), np.array([1.0, 0.7, 0.5][:dim]), {2: 0.07, 3: 0.14}[dim]
    clumps = np.repeat(rng.random((50, dim)), 16, 0) + rng.normal(0, 1e-3, (800, dim))
    x = np.r_[clumps, rng.random((30, dim))] * box % box
    found, expected = groups_of_friends(x, box, length), by_all_pairs(x, box, length)
    assert 5 < len(set(expected)) < 60
    assert len(set(found)) == len(set(expected)) == len(set(zip(found, expected, strict=True)))


def test_a_catalogue_has_the_haloes_that_were_made_in_physical_units_and_opens_as_a_table(tmp_path):
    sheet = flat_sheet(jc.Grid((6,) * 3))
    q = np.asarray(sheet.q)
    x, u, regions = q.copy(), np.zeros_like(q), np.full(len(q), -1)
    # The larger halo lies across the corner of the box, in q and in x.
    for index, (origin, radius, shift) in enumerate([([0, 0, 0], 2.1, -1e-3), ([0.5, 0.5, 0.25], 1.8, 0.02)]):
        offsets = (q - origin + 0.5) % 1 - 0.5
        inside = np.linalg.norm(offsets, axis=1) < radius / 12
        x[inside] += shift - 0.9 * offsets[inside]
        u[inside], regions[inside] = 0.01 * (index + 1) + offsets[inside], index
    universe = Universe(jc.Cosmology(0.3), 60.0)
    sheet = sheet.replace(displacement=jnp.asarray(x - q), u=jnp.asarray(u), time=jnp.array(0.5), universe=universe)
    jc.export_haloes(tmp_path / "haloes.h5", jc.find_haloes(sheet))
    table = Table.read(tmp_path / "haloes.h5", path="haloes")
    assert list(table["members"]) == [33, 27] and table.meta["mass_unit"] == "Msun/h"
    np.testing.assert_allclose(table["mass"], 2.775e11 * 0.3 * 5.0**3 * np.array([33, 27]), rtol=1e-3)
    np.testing.assert_allclose(table["z"], [59.94, 16.2])
    np.testing.assert_allclose(table["vy"], [120, 240])
    np.testing.assert_allclose(table["qz"][1], 15)
    np.testing.assert_allclose(table["lagrangian_radius"], [10, 5 * np.sqrt(3)])
    with h5py.File(tmp_path / "haloes.h5") as file:
        np.testing.assert_array_equal(file["regions"], regions.reshape(12, 12, 12))
    assert jc.find_haloes(sheet, least_members=34).centre.shape == (0, 3)
    with pytest.raises(jc.InputError, match="mean spacings"):
        jc.find_haloes(sheet, 2.0)
    with pytest.raises(jc.InputError, match="one mass"):
        jc.find_haloes(sheet.replace(weights=sheet.weights.at[0].mul(2)))


def test_a_sampled_nfw_halo_has_its_masses_radii_peak_and_velocities(rng):
    """The halo has the concentration 8 at 200 times the mean density, and lies across the seams."""
    sheet, a, box, count, centre = flat_sheet(jc.Grid((16,) * 3)), 0.5, 40.0, 8000, np.array([0.99, 0.5, 0.02])
    nodes, omega = 32**3, 0.3 / (0.3 + 0.7 * 0.5**3)
    outer = (count / nodes / (200 * 4 / 3 * np.pi)) ** (1 / 3)
    r = np.geomspace(1e-4, 1.3, 4000) * outer
    held = count * (np.log1p(y := 8 * r / outer) - y / (1 + y)) / (np.log(9) - 8 / 9)
    radii = np.interp(np.arange(int(held[-1])) + 0.5, held, r)
    ways = rng.normal(size=(len(radii), 3))
    halo = centre + radii[:, None] * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    x = np.concatenate([halo, (centre + 0.5 + rng.uniform(-0.35, 0.35, (nodes - len(halo), 3)))])
    u, universe = 0.3 + 0.02 * rng.normal(size=x.shape), Universe(jc.Cosmology(0.3), box)
    found = jc.find_haloes(
        sheet.replace(displacement=x - sheet.q, u=jnp.asarray(u), time=jnp.array(a), universe=universe)
    )
    node = 2.77536627e11 * 0.3 * box**3 / nodes
    critical = np.interp(-200 / omega, -held / (nodes * 4 / 3 * np.pi * r**3), r)
    np.testing.assert_allclose([found.r200m[0], found.r200c[0]], [box * outer, box * critical], rtol=0.005)
    np.testing.assert_allclose(
        [found.m200m[0], found.m200c[0]], [node * count, node * np.interp(critical, r, held)], 0.01
    )
    np.testing.assert_allclose(found.peak[0], box * centre, atol=0.03 * box * outer)
    assert found.vmax[0] == pytest.approx(np.sqrt(4.30091e-9 * node * held / (a * box * r)).max(), rel=0.01)
    assert found.dispersion[0] == pytest.approx(100 * box / a * 0.02, rel=0.02)
