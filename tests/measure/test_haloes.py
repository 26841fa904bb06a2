"""Friends of friends, against a search of all pairs and against haloes that were put in by hand."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.table import Table

import jcoldice as jc
from jcoldice.cosmology import Universe
from jcoldice.measure.friends import groups_of_friends
from jcoldice.mesh_arrays.kuhn import flat_sheet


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
