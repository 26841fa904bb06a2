import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf, exp1

import jcoldice as jc
from jcoldice.fft_poisson.force import acceleration_at, with_far_field
from jcoldice.fft_poisson.potential import green_function, solve_poisson, without_margin
from jcoldice.forces.potentials import external_field


def centres(grid):
    return (np.moveaxis(np.indices(grid.shape), 0, -1) + 0.5) * grid.spacing + grid.origin


@pytest.mark.parametrize("shape", [(24, 35), (16, 21, 18)])
def test_a_periodic_wave_has_the_potential_and_the_smoothed_force_of_theory(shape, rng):
    grid = jc.Grid(shape, (2.0, 3.0, 1.0)[: len(shape)])
    k = 2 * np.pi * np.array([1, -2, 1][: grid.dim]) / grid.box
    potential = solve_poisson(jnp.asarray(5 + np.cos(centres(grid) @ k)), grid, None)
    np.testing.assert_allclose(without_margin(potential), -np.cos(centres(grid) @ k) / (k @ k), atol=1e-14)
    x, kh = rng.uniform(-7, 7, (300, grid.dim)), k * grid.spacing
    stencil = (8 * np.sin(kh) - np.sin(2 * kh)) / 6 / grid.spacing
    expected = -np.sin(x @ k)[:, None] * stencil / (k @ k) * np.prod(np.sinc(kh / (2 * np.pi)) ** 3)
    found = acceleration_at(potential, grid, (jnp.asarray(x / 2),) * 2, 290)
    assert abs(found[:290] - expected[:290]).max() < 3e-3 * abs(expected).max()
    assert not found[290:].any()


@pytest.mark.parametrize("shape", [(96, 75), (48, 40, 45)])
def test_a_free_gaussian_has_its_closed_form_potential_and_pulls_right_inside_and_beyond_the_grid(shape, rng):
    grid, width = jc.Grid(shape, 2.0, -1.0, periodic=False), 0.18
    dim, r = grid.dim, np.linalg.norm(centres(grid), axis=-1) + 1e-12
    source = jnp.asarray(np.exp(-(r**2) / (2 * width**2)) / (2 * np.pi * width**2) ** (dim / 2))

    def exact(r):
        if dim == 2:
            return (np.log(r) + exp1(r**2 / (2 * width**2)) / 2) / (2 * np.pi)
        return -erf(r / (np.sqrt(2) * width)) / (4 * np.pi * r)

    potential = solve_poisson(source, grid, green_function(grid, float))
    assert abs(without_margin(potential) - exact(r)).max() < 3e-3 * abs(exact(r)).max()
    x = np.r_[rng.uniform(-1, 1, (200, dim)), np.sign(rng.normal(size=(20, dim))), rng.uniform(-5, 5, (50, dim))]
    r = np.linalg.norm(x, axis=1, keepdims=True)
    expected = -(exact(r + 1e-6) - exact(r - 1e-6)) / 2e-6 * x / r
    found = with_far_field(
        acceleration_at(potential, grid, (jnp.asarray(x / 2),) * 2, len(x)), source, grid, jnp.asarray(x)
    )
    error = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert error.max() < 0.03
    assert error[r[:, 0] > 0.8].max() < 2e-3


def test_the_chaotic_potential_is_the_papers_and_its_force_its_slope(rng):
    def formula(x, y):
        return np.log(0.04 + x**2 + y**2 / 0.81 - (x**2 - y**2) / 2 * np.hypot(x, y)) / 2

    x, y = points = np.c_[rng.uniform(-1, 1, (2, 20)), [0, 0]]
    value, force = external_field(jc.ChaoticPotential(), jnp.asarray(points.T), 21)
    np.testing.assert_allclose(value, formula(x, y), atol=1e-14)
    slopes = [formula(x + 1e-6, y) - formula(x - 1e-6, y), formula(x, y + 1e-6) - formula(x, y - 1e-6)]
    np.testing.assert_allclose(force, -np.transpose(slopes) / 2e-6, atol=1e-8)
