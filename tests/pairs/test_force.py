"""The pair force, against sums over all pairs and their images."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import COSMOLOGY, wave
from scipy.special import erfc

import jcoldice as jc
from jcoldice.forces.pairs.kernel import Kernel
from jcoldice.forces.pairs.sums import energy_gradient
from jcoldice.parallel.devices import ALONE


def enclosed(r, radius, dim):
    """The share of a ball's mass within r, by quadrature of its density."""
    t = np.linspace(0, 1, 20001)
    mass = np.cumsum(np.append(0, ((1 - (middle := (t[1:] + t[:-1]) / 2) ** 2) ** 2 * middle ** (dim - 1))))
    return np.interp(r / radius, t, mass / mass[-1])


def offsets(targets, x, box):
    d = x[None] - targets[:, None]
    d -= box * np.round(d / box)
    return d, np.maximum(np.linalg.norm(d, axis=-1, keepdims=True), 1e-12)


def clustered(rng, count, box):
    """Half of the points are in a clump that lies across the corner of the box."""
    x = rng.uniform(size=(count, len(box))) * box
    x[::2] = rng.normal(size=x[::2].shape) * rng.uniform(0.01, 0.1, (count // 2, 1)) * min(box)
    return x


@pytest.mark.parametrize("box", [(16.0, 9.0), (8.0, 8.0, 11.0)])
def test_the_tiles_give_the_sum_over_all_pairs(rng, box):
    dim, kernel = len(box), Kernel(0.1, 1.5, box)
    x, mass = clustered(rng, 1000, np.array(box)), np.maximum(rng.uniform(-0.2, 1, 1000), 0)
    d, r = offsets(x, x, np.array(box))
    pull = mass[None, :, None] * d / r**dim * (enclosed(r, 0.1, dim) - enclosed(r, 1.5, dim))
    expected = mass[:, None] * pull.sum(1) / (2 * np.pi * (dim - 1))
    found = jax.jit(energy_gradient, static_argnums=(1, 2))(jnp.column_stack([x, mass]), kernel, ALONE)
    np.testing.assert_allclose(-found[:, :-1], expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_both_modes_of_derivative_match_differences(rng, dim):
    kernel = Kernel(0.3, 1.5, (8.0,) * dim)
    nodes = jnp.column_stack([clustered(rng, 200, np.array(kernel.box)), rng.uniform(0.2, 1, 200)])
    direction, weights = rng.normal(size=(2, *nodes.shape))
    loss = jax.jit(lambda nodes: (weights * energy_gradient(nodes, kernel, ALONE)).sum())
    expected = float(loss(nodes + 1e-6 * direction) - loss(nodes - 1e-6 * direction)) / 2e-6
    assert jax.jvp(loss, (nodes,), (direction,))[1] == pytest.approx(expected, rel=1e-5)
    assert (jax.grad(loss)(nodes) * direction).sum() == pytest.approx(expected, rel=1e-5)


def ewald(x, radius):
    """The softened pull at every eighth of the points, where the mean density and the box are 1."""
    dim, alpha, angle = x.shape[1], 7.0, 2 * np.pi * (x.shape[1] - 1)
    d, r = offsets(x[::8], x, 1.0)
    y = alpha * r
    screened = erfc(y) + 2 * y / np.sqrt(np.pi) * np.exp(-(y**2)) if dim == 3 else np.exp(-(y**2))
    pull = (d / r**dim * (screened + enclosed(r, radius, dim) - 1)).mean(1) / angle
    k = 2 * np.pi * np.array([n for n in product(range(-7, 8), repeat=dim) if any(n)])
    waves, squared = np.exp(1j * x @ k.T), (k**2).sum(1)
    green = np.exp(-squared / (4 * alpha**2)) / squared
    return pull - (waves[::8] * waves.mean(0).conj() * green).imag @ k


@pytest.mark.parametrize(("dim", "radius"), [(2, np.exp(11 / 12)), pytest.param(3, 35 / 16, marks=pytest.mark.slow)])
def test_the_whole_force_between_wound_nodes_is_ewalds(rng, dim, radius):
    sheet = wave((1,) * dim, 0.0)
    x = rng.permutation(clustered(rng, 16**dim, np.ones(dim)) % 1)
    found = jc.acceleration(sheet.replace(displacement=x - sheet.q), jc.Solver(32, COSMOLOGY, softening=0.04))
    expected = 1.5 * 0.3 * 0.02 * ewald(x, radius * 0.04 / 16)
    assert np.linalg.norm(found[::8] - expected) < 0.01 * np.linalg.norm(expected)
