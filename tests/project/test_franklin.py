"""The paper's projector, against rational arithmetic and against the default one."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import AWKWARD, SHAPES, awkward, rational_projection

import jcoldice as jc
from jcoldice.project.common import compensated
from jcoldice.project.common.wide import Wide, two_product, two_sum
from jcoldice.project.franklin import corners

COUNT = 400


def franklin(points, weights, shape, periodic=True, tolerance=1e-9):
    """Project simplices given in voxel units, padded with massless copies so that few shapes are compiled."""
    rows = np.arange(COUNT) % len(points)
    weights = np.where(np.arange(COUNT)[:, None] < len(points), weights[rows], 0)
    options = {"method": "franklin", "tolerance": tolerance, "return_outside": True, "return_error": True}
    return map(np.asarray, jc.project_simplices(points[rows] / shape, weights, shape, 1.0, periodic, **options))


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize(
    ("dim", "periodic"),
    [
        pytest.param(2, True, marks=pytest.mark.optimised),
        (2, False),
        (3, True),
        pytest.param(3, False, marks=pytest.mark.slow),
    ],
)
def test_each_voxel_is_within_the_tolerance_of_rational_arithmetic_and_within_its_estimate(dim, periodic, kind, rng):
    points, weights, shape = awkward(kind, dim, rng), rng.uniform(0.1, 1.9, (6, dim + 1)), SHAPES[dim]
    expected, expected_outside = rational_projection(points, weights, shape, periodic)
    mass, outside, error = franklin(points, weights, shape, periodic)
    assert (abs(mass - expected) <= 1e-9 * expected + 1e-26).all()
    assert (abs(mass - expected) <= error + 3e-16 * expected).all()
    assert not mass[expected == 0].any()
    assert abs(outside - expected_outside) < 1e-14


def contrast(dim, rng):
    """Return heavy simplices that graze voxels, and simplices over 1e12 times lighter that lie in those voxels."""
    points = np.concatenate([rng.uniform(0.1, 0.9, (5, dim + 1, dim)), rng.uniform(0, 2, (5, dim + 1, dim))])
    points[:5, 1] = 1 + 1e-7 * rng.random((5, dim))
    return points, np.c_[[3e12] * 5 + [1.0] * 5] * rng.uniform(0.5, 1.5, (10, dim + 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_contrast_of_1e12_leaves_the_light_voxels_accurate(dim, rng):
    points, weights = contrast(dim, rng)
    expected = rational_projection(points, weights, SHAPES[dim])[0]
    assert expected.max() > 1e12 * expected[expected > 0].min()
    np.testing.assert_allclose(next(franklin(points, weights, SHAPES[dim])), expected, rtol=1e-9, atol=0)


def test_the_accuracy_control_redoes_only_what_misses_its_tolerance(rng):
    points, weights = contrast(2, rng)
    expected = rational_projection(points, weights, SHAPES[2])[0]
    plain = next(franklin(points, weights, SHAPES[2], tolerance=1e30))
    assert abs(plain - expected)[1, 1] > 1e-7 * expected[1, 1]
    mass, _, error = franklin(points, weights, SHAPES[2])
    assert abs(mass - expected)[1, 1] < 1e-13 * expected[1, 1]
    assert error[0, 0] > 1e-3 and error[1, 1] < 1e-14


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_two_projectors_agree_on_random_meshes(dim, rng):
    size = 10 ** rng.uniform(-2, 0.2, (COUNT, 1, 1))
    points = rng.uniform(-4, 8, (COUNT, 1, dim)) + size * rng.normal(size=(COUNT, dim + 1, dim))
    weights = rng.random((COUNT, dim + 1))
    mass, other = (
        next(franklin(points, weights, SHAPES[dim])),
        jc.project_simplices(points / SHAPES[dim], weights, SHAPES[dim]),
    )
    np.testing.assert_allclose(mass, other, rtol=1e-9)
    assert mass.sum() == pytest.approx(weights.mean(1).sum(), rel=1e-13)


@pytest.mark.parametrize(("dim", "cells"), [(2, 24), pytest.param(3, 6, marks=pytest.mark.slow)])
def test_a_lattice_on_its_own_grid_is_uniform_and_the_projectors_agree_on_its_caustics(dim, cells):
    paper = jc.Projection("franklin", tolerance=1e-9)
    assert abs(jc.density(jc.sine_waves([0.0] * dim, cells), cells, paper) - 1).max() < 1e-13
    folded = jc.sine_waves([2.0, 1.0, 1.5][:dim], cells)
    np.testing.assert_allclose(jc.density(folded, cells, paper), jc.density(folded, cells), rtol=1e-9)


@pytest.mark.slow
def test_the_sine_waves_have_one_history_with_both_projectors():
    histories, cosmology = [], jc.Cosmology(1.0)
    for method in ("orthant", "franklin"):
        solver = jc.Solver(16, cosmology, jc.Refinement(5e-5), projection=jc.Projection(method), scheme="paper")
        jc.simulate(jc.sine_waves([0.4, 0.3], 8, cosmology), solver, 0.04, on_step=(rows := []).append)
        histories.append([[row[key] for key in ("a", "simplices", "kinetic", "potential")] for row in rows])
    assert histories[0][-1][1] > 2 * 128
    np.testing.assert_allclose(*histories, rtol=1e-9)


@pytest.mark.slow
def test_it_works_under_vmap_and_has_the_derivative_of_its_own_values(rng):
    points, weights = rng.uniform(-0.3, 1.3, (2, 5, 3, 2)), rng.normal(size=(4, 4))
    loss = jax.jit(
        jax.vmap(
            jax.value_and_grad(lambda p: jnp.vdot(jc.project_simplices(p, np.ones(5), 4, method="franklin"), weights))
        )
    )
    (values, slopes), step = loss(points), 1e-7 * rng.normal(size=points.shape)
    np.testing.assert_allclose(
        values, [np.vdot(rational_projection(4 * p, np.ones(5), (4, 4))[0], weights) for p in points]
    )
    np.testing.assert_allclose(
        (loss(points + step)[0] - loss(points - step)[0]) / 2, (slopes * step).sum((1, 2, 3)), rtol=1e-6
    )


@pytest.mark.slow
def test_without_the_exact_predicates_near_contacts_go_wrong(rng, monkeypatch):
    """Each triangle has an edge that passes a grid node within rounding."""
    slope = rng.uniform(0.3, 1, (40, 1, 2))
    points = np.concatenate([1 + slope * np.c_[[-0.7, 0.9]], rng.uniform(0, 2, (40, 1, 2))], 1)
    expected = rational_projection(points, np.ones(40), (2, 2))[0]

    def miss():
        jax.clear_caches()
        return abs(jc.project_simplices(points / 2, np.ones(40), 2, method="franklin", tolerance=1e30) - expected).max()

    assert miss() < 1e-13
    monkeypatch.setattr(corners, "FILTER", 0)
    assert miss() > 1e-3
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "franklin"}, {"compensated": True}], ids=["franklin", "orthant"])
@pytest.mark.optimised
def test_without_compensation_small_masses_vanish_beside_a_large_one(options, monkeypatch):
    points, masses = np.tile([[0.1, 0.1], [0.2, 0.1], [0.1, 0.2]], (4097, 1, 1)), np.r_[3.0, [3 * 2.0**-56] * 4096]

    def gained():
        jax.clear_caches()
        return (jc.project_simplices(points, masses, 2, **options)[0, 0] - 3) / (3 * 2.0**-44)

    assert gained() == pytest.approx(1, abs=0.01)
    monkeypatch.setattr(compensated, "_split", lambda pair, shift: pair)
    assert gained() < 0.5
    jax.clear_caches()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.optimised
def test_error_free_transformations_survive_the_compiler(dtype, rng):
    a, b, c = (rng.normal(size=(3, 64)) * 10 ** rng.uniform(-3, 3, (3, 64))).astype(dtype)
    results = jax.jit(
        lambda a, b, c: (two_sum(a, b), two_product(a, b), (two_product(a, b) + Wide(c, 0 * c)) / two_sum(a, c))
    )(a, b, c)
    for i in range(64):
        x, y, z = (Fraction(float(v[i])) for v in (a, b, c))
        total, product, mixed = (Fraction(float(high[i])) + Fraction(float(low[i])) for high, low in results)
        assert (total, product) == (x + y, x * y)
        assert abs(mixed - (x * y + z) / (x + z)) < 8 * float(np.finfo(dtype).eps) ** 2 * (abs(x * y) + abs(z)) / abs(
            x + z
        )


def test_float32_meets_the_default_tolerance_on_degenerate_simplices(rng):
    points = np.concatenate([awkward(kind, 2, rng) for kind in AWKWARD[:5]]).astype("f4")
    mass = jc.project_simplices(points / 4, np.ones(30, "f4"), 4, method="franklin")
    assert mass.dtype == np.float32
    np.testing.assert_allclose(mass, rational_projection(points, np.ones(30), (4, 4))[0], rtol=1e-3, atol=1e-11)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_simplex_that_is_not_finite_is_refused(bad):
    points = np.array([[[0.1, 0.1], [0.6, bad], [0.3, 0.9]]])
    with pytest.raises(jc.InputError, match=r"finite|spans more than"):
        franklin(points, np.ones((1, 3)), SHAPES[2], periodic=False)
