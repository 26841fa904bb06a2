import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.project.orthant.kernels import fluxes_below, masses_below, mixed_fluxes, mixed_masses


@pytest.mark.parametrize(("dim", "periodic"), [(2, True), (2, False), pytest.param(3, True, marks=pytest.mark.slow)])
def test_both_modes_match_central_differences_and_each_other(dim, periodic, rng):
    size = np.c_[[0.02] * 8 + [0.3] * 8 + [1.0] * 4][..., None]
    points = rng.uniform(-0.2, 1.2, (20, 1, dim)) + size * rng.uniform(-1, 1, (20, dim + 1, dim))
    primals = points, rng.uniform(0.5, 2, (20, dim + 1))
    tangents, weights = tuple(rng.normal(size=p.shape) for p in primals), rng.normal(size=(5,) * dim)

    def project(points, masses):
        mass, outside = jc.project_simplices(points, masses, 5, 1.1, periodic, return_outside=True)
        return mass + outside

    up, down = (project(*(p + h * t for p, t in zip(primals, tangents, strict=True))) for h in (1e-7, -1e-7))
    pushed = jax.jvp(project, primals, tangents)[1]
    assert abs(pushed - (up - down) / 2e-7).max() < 1e-7 * abs(pushed).max()
    pulled = jax.grad(lambda *args: jnp.vdot(project(*args), weights), (0, 1))(*primals)
    assert sum(map(np.vdot, pulled, tangents)) == pytest.approx(np.vdot(pushed, weights), rel=1e-12)


def test_jacobians_compose_with_vmap_in_either_order(rng):
    points = rng.uniform(-0.5, 1.5, (2, 3, 3, 2))

    def project(points):
        return jc.project_simplices(points, np.array([1.0, 2.0, 3.0]), 3)

    forward = jax.jit(jax.vmap(jax.jacfwd(project)))(points)
    reverse = jax.jit(jax.jacrev(jax.vmap(project)))(points)
    step = 1e-7 * (np.arange(36) == 25).reshape(points.shape)[1]
    np.testing.assert_allclose(
        forward[1].reshape(3, 3, -1)[..., 7], (project(points[1] + step) - project(points[1] - step)) / 2e-7, atol=1e-7
    )
    for member in range(2):
        np.testing.assert_allclose(reverse[member, :, :, member], forward[member], atol=1e-12)


def test_flat_simplices_and_faces_on_grid_planes_have_finite_derivatives(rng):
    points = rng.integers(0, 5, (20, 3, 2)) / 4
    points[:5, 1:] = points[:5, :1]
    weights = rng.normal(size=(4, 4))
    slopes = jax.grad(lambda p, m: jnp.vdot(jc.project_simplices(p, m, 4), weights), (0, 1))(points, np.ones(20))
    assert all(np.isfinite(slope).all() and slope.any() for slope in slopes)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "cells"), [(2, 10), (3, 6)])
def test_on_a_lattice_that_lies_on_grid_planes_the_density_changes_by_the_flux(dim, cells):
    sheet = jc.sine_waves([0.0] * dim, cells).as_mesh().replace(centred=False)
    wave = jnp.sin(2 * np.pi * sheet.q + 0.3) * (np.arange(dim) == 0)[None]
    change = jax.jvp(lambda moved: jc.density(sheet.replace(displacement=moved), cells), (0 * wave,), (wave,))[1]
    flux = np.sin(2 * np.pi * np.linspace(0, 1, cells + 1) + 0.3)
    # Vertex densities average each layer of cells with its neighbours, by 1 : 2 : 1.
    expected = -cells * np.diff(flux) * np.cos(np.pi / cells) ** 2
    np.testing.assert_allclose(change.reshape(cells, -1).mean(1), expected, atol=1e-12)


def test_second_derivatives_are_refused_in_plain_words():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda p: jc.project_simplices(p, np.ones(1), 3)[0, 0])(
            np.array([[[0.1, 0.1], [0.9, 0.2], [0.2, 0.8]]])
        )


@pytest.mark.parametrize(
    ("kernel", "entries", "factors"),
    [(masses_below, 4, 0), (fluxes_below, 5, 0), (mixed_masses, 5, 8), (mixed_fluxes, 6, 4)],
)
@pytest.mark.optimised
def test_xla_makes_one_loop_of_each_kernel(kernel, entries, factors):
    """A kernel is ten times slower if XLA splits it into several loops, and that depends on the version of XLA."""
    lanes = jax.ShapeDtypeStruct((1024,), float)
    arguments = [[(lanes,) * entries] * 4] + [[lanes] * factors] * bool(factors)
    assert jax.jit(kernel).lower(*arguments).compile().as_text().count(" fusion(") == 1
