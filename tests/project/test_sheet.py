import numpy as np
import pytest
from oracles import live, rational_projection, volumes, zeldovich_voxel_means

import jcoldice as jc


@pytest.mark.parametrize(("dim", "cells", "grid"), [(2, 6, 6), (2, 7, 10), (3, 3, 6)])
def test_an_undisplaced_lattice_is_uniform(dim, cells, grid):
    assert abs(jc.density(jc.sine_waves([0.0] * dim, cells), grid) - 1).max() < 1e-13


@pytest.mark.parametrize("profile", ["constant", "linear", "rescaled"])
def test_each_profile_follows_its_formula_through_folds_and_across_the_seam(profile, rng):
    sheet = jc.sine_waves([0.0, 0.0], 3)
    sheet = sheet.replace(displacement=rng.normal(0, 0.4, sheet.q.shape), weights=rng.random((18, 1))).with_capacity(50)
    q, displacement, _, mass = live(sheet)
    x, vertices = (q + displacement)[:, :3], np.asarray(sheet.simplices)[:18, :3]
    volume = abs(volumes(x))[:, None]
    around = [np.bincount(vertices.ravel(), np.repeat(value, 3))[vertices] for value in (mass, volume)]
    linear = around[0] / around[1] * volume
    weights = {"constant": mass[:, 0], "linear": linear, "rescaled": linear * mass / linear.mean(1, keepdims=True)}
    expected = rational_projection(4 * x, weights[profile], (4, 4))[0]
    assert (
        abs(jc.density(sheet, 4, jc.Projection(profile=profile, centred=False)) - expected / expected.mean()).max()
        < 1e-12
    )


def test_a_sheet_collapsed_to_a_point_keeps_its_mass():
    sheet = jc.sheet_from_function(lambda q: (0 * q + 0.25, 0 * q), jc.Grid((4, 4), periodic=False), density=3.0)
    density = jc.density(sheet, jc.Grid((2, 2), periodic=False))
    np.testing.assert_allclose(density, [[12, 0], [0, 0]], atol=1e-13)


def test_the_default_profile_converges_to_the_zeldovich_density_at_second_order():
    exact = zeldovich_voxel_means(0.6, 256)[:, None]
    errors = [
        abs(jc.density(jc.sine_waves([0.6, 0], (n, 4)), (256, 4)).mean(1, keepdims=True) - exact).mean()
        for n in (16, 32, 64)
    ]
    assert (np.divide(errors[:-1], errors[1:]) > 3.3).all()


def test_a_grid_that_does_not_suit_the_sheet_is_refused():
    with pytest.raises(jc.InputError, match="periodic, with the box"):
        jc.density(jc.sine_waves([0.1, 0.1], 4), jc.Grid((4, 4), box=2.0))
    with pytest.raises(jc.InputError, match="says where it is"):
        jc.density(jc.patch([0, 0], [0, 0], 1.0, 2), 8)
