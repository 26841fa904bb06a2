import jax
import numpy as np
import pytest
from oracles import AWKWARD, SHAPES, awkward, qhull_shares, rational_projection

from jcoldice import InputError, project_simplices


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.optimised
def test_voxel_masses_equal_rational_arithmetic(dim, periodic, kind, rng):
    points, weights, shape = awkward(kind, dim, rng), rng.uniform(0.1, 1.9, (6, dim + 1)), SHAPES[dim]
    expected, expected_outside = rational_projection(points, weights, shape, periodic)
    mass, outside = project_simplices(points / shape, weights, shape, periodic=periodic, return_outside=True)
    assert abs(mass - expected).max() < 1e-14
    assert abs(outside - expected_outside) < 1e-14
    assert mass.min() > -1e-15


@pytest.mark.parametrize("dim", [2, 3])
def test_constant_density_equals_qhull_on_an_uneven_shifted_grid_in_either_orientation(dim, rng):
    shape, box, origin = (3, 5, 2)[:dim], (0.7, 3.0, 11.0)[:dim], (-1.0, 0.3, 5.0)[:dim]
    for _ in range(3):
        simplex = rng.random((dim + 1, dim))
        for points in (simplex, simplex[[1, 0, *range(2, dim + 1)]]):
            mass = project_simplices(points[None] * box + origin, [2.0], shape, box, False, origin=origin)
            assert abs(mass - 2 * qhull_shares(simplex * shape, shape)).max() < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_many_blocks_keep_the_mass_and_add_up(dim, rng):
    count = 16_385
    size = 10 ** rng.uniform(-3, -0.6, (count, 1, 1))
    points = rng.uniform(-1, 2, (count, 1, dim)) + size * rng.normal(size=(count, dim + 1, dim))
    masses = rng.random(count)
    whole = project_simplices(points, masses, 13)
    assert abs(whole.sum() / masses.sum() - 1) < 1e-13
    assert whole.min() > 0
    order = rng.permutation(count)
    np.testing.assert_allclose(project_simplices(points[order], masses[order], 13), whole, rtol=1e-12)
    few = np.flatnonzero((size.ravel() > 0.02) & (size.ravel() < 0.05))[[0, 900, 1800, -2, -1]]
    alone = project_simplices(points, np.isin(np.arange(count), few) * 1.0, 13)
    assert abs(alone - rational_projection(points[few] * 13, np.ones(5), (13,) * dim)[0]).max() < 1e-13


def test_one_simplex_over_many_chunks_matches_the_closed_form():
    mass = project_simplices([[[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]], [0.5], 200, periodic=False) * 200**2
    i, j = np.indices((200, 200))
    assert abs(mass - np.clip((200 - i - j) - 0.5, 0, 1)).max() < 1e-10


def test_a_huge_simplex_costs_only_the_window_that_it_covers():
    triangle = 1e4 * np.array([[[-1.0, -1.0], [2.0, -1.0], [-1.0, 2.0]]])
    np.testing.assert_allclose(project_simplices(triangle, [4.5e8], 4, 4.0, periodic=False), 1, atol=1e-6)


def test_vmap_gives_each_member_its_own_result(rng):
    points, masses = rng.uniform(-1, 2, (3, 5, 3, 2)) * np.c_[[0.01, 1, 2]][..., None, None], rng.random(5)
    batch = jax.jit(jax.vmap(lambda p: project_simplices(p, masses, 4)))(points)
    for member, mass in zip(points, batch, strict=True):
        assert abs(mass - rational_projection(4 * member, masses, (4, 4))[0]).max() < 1e-14


def test_float32_stays_float32_and_no_simplices_give_no_mass(rng):
    points = rng.random((5, 3, 2)).astype("f4")
    mass = project_simplices(points, np.ones(5, "f4"), 4)
    assert mass.dtype == np.float32
    assert abs(mass - rational_projection(4 * points, np.ones(5), (4, 4))[0]).max() < 1e-6
    assert not project_simplices(np.zeros((0, 3, 2)), np.zeros(0), 4).any()


TRIANGLE = np.array([[[0.1, 0.1], [0.6, 0.2], [0.3, 0.9]]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": TRIANGLE[0]}, "points must have the shape"),
        ({"masses": [1.0, 2.0]}, "masses must have the shape"),
        ({"points": TRIANGLE * np.nan}, "points must be finite"),
        ({"masses": [np.inf]}, "masses must be finite"),
        ({"points": TRIANGLE * 1e6}, "spans more than"),
        ({"shape": 0}, "above zero"),
        ({"shape": 4.5}, "whole numbers"),
        ({"shape": (4, 4, 4)}, "one number or 2"),
        ({"shape": 10**5}, "limit of 2\\^31"),
        ({"box": -1.0}, "box must be above zero"),
        ({"method": "orthent"}, "did you mean 'orthant'"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        project_simplices(**{"points": TRIANGLE, "masses": [1.0], "shape": 4} | changes)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300, 1e7])
def test_under_jit_a_refused_simplex_shows_as_nan(bad):
    points = TRIANGLE.copy()
    points[0, 1] = bad
    assert np.isnan(jax.jit(lambda p: project_simplices(p, np.ones(1), 4))(points).sum())


def test_float64_input_is_not_rounded_silently():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        project_simplices(TRIANGLE, [1.0], 4)
