"""Long, thin simplices, which are projected through a band of their bounding box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import rational_projection

from jcoldice import Grid, project_simplices
from jcoldice.project.common.source import Simplices
from jcoldice.project.common.tasks import Boxes
from jcoldice.project.orthant.bands import bands_of


def slivers(rng, dim, count, length, long_axes=1):
    """Return needles, or pancakes if two axes are long, in random directions and in voxel units."""
    extent = np.where(np.arange(dim) < long_axes, length, 10 ** rng.uniform(-6, 0, (count, 1, dim)))
    shapes = rng.random((count, dim + 1, dim))
    shapes[:, :2, 0] = 0, 1
    turns = np.linalg.qr(rng.normal(size=(count, dim, dim)))[0]
    return ((shapes - 0.5) * extent) @ turns + rng.uniform(14, 18, (count, 1, dim))


def tasks(points):
    dim = points.shape[-1]
    simplices = Simplices([list(vertex) for vertex in jnp.asarray(points).transpose(1, 2, 0)], [])
    boxes = Boxes.around(simplices, jnp.ones(len(points), bool), Grid((4096,) * 2 + (64,) * (dim - 2)))
    return [np.prod(np.maximum(nodes, 1), 0) for nodes in (bands_of(simplices.points, boxes)[1], boxes.planes)]


def mixed(rng, dim):
    """Some of the simplices reach beyond a free grid of 32, and one runs through grid nodes."""
    diagonal = np.array([[0, 0, 0], [30, 30, 30], [30, 30, 29], [1, 0, 0]], float)[None, : dim + 1, :dim]
    points = np.concatenate([slivers(rng, dim, 12, 30), slivers(rng, dim, 3, 45, dim - 1), diagonal])
    assert np.mean(np.less(*tasks(points))) > 0.6
    return points, rng.uniform(0.1, 1.9, points.shape[:2])


@pytest.mark.parametrize("periodic", [True, False])
def test_thin_triangles_equal_rational_arithmetic(periodic, rng):
    points, weights = mixed(rng, 2)
    expected, expected_outside = rational_projection(points, weights, (32, 32), periodic)
    mass, outside = project_simplices(points / 32, weights, 32, periodic=periodic, return_outside=True)
    assert abs(mass - expected).max() < 1e-14 and abs(outside - expected_outside) < 1e-14


@pytest.mark.slow
def test_needles_and_pancakes_equal_franklins_sums(rng):
    points, weights = mixed(rng, 3)
    expected = project_simplices(points / 32, weights, 32, method="franklin", tolerance=1e-12)
    assert abs(project_simplices(points / 32, weights, 32) - expected).max() < 1e-14


@pytest.mark.parametrize(("dim", "long_axes", "most"), [(2, 1, 8), (3, 1, 80), (3, 2, 8)])
def test_a_sliver_costs_its_length_or_its_area(dim, long_axes, most, rng):
    for length in (200, 1000):
        assert tasks(slivers(rng, dim, 200, length, long_axes))[0].max() < most * length**long_axes


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_very_long_slivers_lose_nothing(dtype, rng):
    points = (slivers(rng, 2, 50, 3000) / 64).astype(dtype)
    mass = project_simplices(points, np.ones(50, dtype), 64)
    assert abs(np.sum(mass, dtype=float) - 50) < 50 * 100 * np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_derivatives_of_slivers_match_finite_differences(dim, rng):
    points, probe = (slivers(rng, dim, 6, 30) + rng.normal(0, 0.2, (6, dim + 1, dim))) / 32, rng.random((32,) * dim)
    direction = rng.normal(size=points.shape)
    loss = jax.jit(lambda points: (project_simplices(points, np.ones(6), 32) * probe).sum())
    expected = float(loss(points + 1e-8 * direction) - loss(points - 1e-8 * direction)) / 2e-8
    assert jax.jvp(loss, (points,), (direction,))[1] == pytest.approx(expected, rel=1e-5)
    assert (jax.grad(loss)(points) * direction).sum() == pytest.approx(expected, rel=1e-5)
