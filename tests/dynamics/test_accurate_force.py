"""The accurate scheme's deposit and Green's function, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammainc

import jcoldice as jc
from jcoldice.dynamics.parts import terms_of
from jcoldice.forces.terms import total_force


@jax.jit
def forces(sheet, solver):
    return total_force(sheet, terms_of(solver, sheet))._replace(source=None)


def plane_wave(dim, cells, scheme):
    """Before crossing, the pull of a plane wave is 4 pi G rho times its displacement, and its energy follows."""
    shape = (cells, *[4] * (dim - 1))
    lattice = jc.Grid(shape, np.divide(shape, cells))
    sheet = jc.sheet_from_function(lambda q: (q.at[0].add(0.06 * jnp.sin(2 * np.pi * q[0] + 0.3)), 0 * q), lattice)
    found = forces(
        sheet,
        jc.Solver(
            [(6 - dim) * n for n in shape], gravitational_constant=1 / (4 * np.pi), scheme=scheme, refinement=None
        ),
    )
    energy = -(0.06**2) / 4 * np.prod(lattice.box)
    return np.linalg.norm(found.acceleration - sheet.displacement) / np.linalg.norm(sheet.displacement), abs(
        found.self_energy / energy - 1
    )


def blob(dim, cells, scheme):
    """A Gaussian of varying mass, pushed outward. Each shell feels the mass that began inside it."""
    lattice, width = jc.Grid((cells,) * dim, 2.0, -1.0, periodic=False), 0.2
    sheet = jc.sheet_from_function(
        lambda q: (q * (1 + 0.2 * jnp.exp(-3 * q @ q)), 0 * q),
        lattice,
        density=lambda q: jnp.exp(-q @ q / (2 * width**2)) / (2 * np.pi * width**2) ** (dim / 2),
    )
    found = forces(
        sheet, jc.Solver(jc.Grid((2 * cells,) * dim, 2.1, -1.03, periodic=False), scheme=scheme, refinement=None)
    ).acceleration
    q, x = (np.linalg.norm(z, axis=1, keepdims=True) + 1e-30 for z in (sheet.q, sheet.x))
    exact = -(4 - dim) * gammainc(dim / 2, q**2 / (2 * width**2)) * sheet.x / x**dim
    inside = q[:, 0] < 1
    return (np.linalg.norm((found - exact)[inside]) / np.linalg.norm(exact[inside]),)


@pytest.mark.parametrize(
    ("case", "dim", "cells"),
    [(plane_wave, 2, 16), (blob, 2, 24), pytest.param(plane_wave, 3, 12, marks=pytest.mark.slow)],
)
def test_the_force_is_of_third_order_and_has_under_a_twelfth_of_the_papers_error(case, dim, cells):
    coarse, fine = (np.array(case(dim, n, "accurate")) for n in (cells, 2 * cells))
    assert (coarse < np.array(case(dim, cells, "paper")) / 12).all()
    assert fine[0] < coarse[0] / 7


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_crumpled_centred_sheet_keeps_its_mass_and_no_voxel_is_negative(dim, rng):
    sheet, grid = jc.patch([0.0] * dim, [0.0] * dim, 1.0, 4), jc.Grid((12,) * dim, 12.0, -6.0, periodic=False)
    weights = rng.random((sheet.capacity, dim + 1)) ** 4
    for roughness in (0, 0.01, 0.1, 0.5, -1):
        # The last presses it flat.
        displacement = -sheet.q if roughness < 0 else jnp.asarray(roughness * rng.uniform(-1, 1, sheet.q.shape))
        found = jc.density(sheet.replace(displacement=displacement, weights=weights), grid, jc.Projection(centred=True))
        assert found.sum() == pytest.approx(weights.mean(1).sum(), rel=1e-12) and found.min() > -1e-14
