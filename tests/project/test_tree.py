import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import rational_projection

import jcoldice as jc


def leaf_means(mass, points, periodic):
    """Average the exact masses over the leaves of a tree that is split cell by cell. Lengths are in voxels."""
    dim, n = mass.ndim, len(mass)
    heights = 1 / np.linalg.norm(np.linalg.inv(np.concatenate([points, points[..., :1] ** 0], 2))[:, :dim], axis=1).max(
        1
    )
    shifts = np.array(list(itertools.product([-n, 0, n] if periodic else [0], repeat=dim)))[:, None]
    result, cells = np.empty_like(mass), [(np.zeros(dim, int), n)]
    while cells:
        low, side = cells.pop()
        met = ((points.max(1) >= low + shifts) & (points.min(1) < low + side + shifts)).all(2).any(0)
        if side > 1 and (heights[met] < side).any():
            cells += [(low + side // 2 * np.array(child), side // 2) for child in itertools.product((0, 1), repeat=dim)]
        else:
            where = tuple(slice(first, first + side) for first in low)
            result[where] = mass[where].mean()
    return result


@pytest.mark.parametrize(
    ("dim", "n", "periodic", "method"),
    [(2, 32, True, "orthant"), (2, 32, False, "franklin"), pytest.param(3, 8, True, "orthant", marks=pytest.mark.slow)],
)
def test_each_leaf_holds_its_exact_mass_spread_evenly(dim, n, periodic, method, rng):
    size = np.c_[[0.05, 0.05, 0.2, 0.3, 0.5, 0.5]][..., None] * n
    points = rng.uniform(-0.1, 0.9, (6, 1, dim)) * n + size * (
        np.tri(dim + 1, dim, -1) + 0.1 * rng.random((6, dim + 1, dim))
    )
    weights = rng.random((6, dim + 1))
    exact, exact_outside = rational_projection(points, weights, (n,) * dim, periodic)
    mass, outside = jc.project_simplices(
        points, weights, n, n, periodic, method=method, adaptive=True, return_outside=True
    )
    expected = leaf_means(exact, points, periodic)
    assert abs(expected - exact).max() > 1e-4
    np.testing.assert_allclose(mass, expected, atol=1e-14)
    assert outside == pytest.approx(exact_outside, abs=1e-14)


def test_a_sheet_keeps_its_mass_and_its_gradient_on_the_tree(rng):
    weights = rng.normal(size=(64, 64))

    @jax.jit
    @jax.value_and_grad
    def loss(amplitude):
        sheet = jc.sheet_from_function(
            lambda q: (q + amplitude * jnp.sin(5 * q + 1), q), jc.Grid((6, 6), periodic=False)
        )
        return jnp.vdot(jc.density(sheet, jc.Grid((64, 64), 2.0, -0.5, False), jc.Projection(adaptive=True)), weights)

    assert loss(0.21)[1] == pytest.approx(float(loss(0.21 + 1e-7)[0] - loss(0.21 - 1e-7)[0]) / 2e-7, rel=1e-6)


def test_an_odd_grid_is_refused():
    with pytest.raises(jc.InputError, match="even number of voxels"):
        jc.density(jc.sine_waves([0.1, 0.1], 4), 9, jc.Projection(adaptive=True))
