"""The force and the energy with patches, against closed forms; and where patches go."""

import jax.numpy as jnp
import numpy as np
import pytest
from blobs import blobs, forces, probes_around, pull

import jcoldice as jc

WIDTH = 3 / 64 / 2**3


def zoomed(dim=2, periodic=True, levels=3, scheme="accurate", **options):
    return jc.Solver(
        jc.Grid((64,) * dim, periodic=periodic), scheme=scheme, zoom=jc.Zoom(levels, **options), refinement=None
    )


def misses(centres, solver, rng, width=WIDTH):
    """Return the force's errors around the first blob, over the sum of the sizes of all the blobs' pulls."""
    centres, periodic = np.array(centres), solver.grid.periodic
    x = centres[0] + probes_around(rng, centres.shape[1], np.geomspace(width, 0.4, 600))
    found = forces(blobs(centres, width, x, periodic, 20 if centres.shape[1] == 3 else 40), solver)
    exact = np.array([pull(x - centre, width, periodic) for centre in centres])
    return np.linalg.norm(found.acceleration[-600:] - exact.sum(0), axis=1) / np.linalg.norm(exact, axis=2).sum(
        0
    ), found


@pytest.mark.parametrize(
    ("dim", "periodic"),
    [(2, True), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, False), (3, True)])],
)
def test_a_blob_pulls_as_it_should_through_every_edge_of_the_patches_that_found_it(dim, periodic, rng):
    for centre in rng.uniform(*(0, 1) if periodic else (0.45, 0.55), (2, dim)):
        errors, found = misses([centre], zoomed(dim, periodic), rng)
        assert errors.max() < 0.01
        np.testing.assert_array_equal(found.state.strength, [[1, 0, 0, 0]] * 3)
        np.testing.assert_allclose(found.state.centre[:, 0], [centre] * 3, atol=WIDTH)
        if not periodic:
            assert found.self_energy == pytest.approx(np.log(2 * WIDTH) - np.euler_gamma / 2, abs=1e-3)
        assert found.stiffness == pytest.approx(4 * np.pi / (2 * np.pi * WIDTH**2) ** (dim / 2), rel=0.1)


@pytest.mark.slow
def test_patches_cross_the_seam_overlap_and_say_when_they_are_too_few(rng):
    solver = zoomed(patches=2)
    for apart in 0.03, 0.06, 0.11, 0.2, 0.45:
        errors, found = misses([[0.995, 0.002], [apart, 0.3 * apart], [0.995, 0.002]], solver, rng)
        assert errors.max() < 0.01 and not found.state.short
    assert (found.state.strength == 1).all()
    errors, found = misses([[0.1, 0.1], [0.5, 0.3], [0.7, 0.8]], solver, rng)
    assert found.state.short


@pytest.mark.slow
def test_the_papers_scheme_gets_the_force_of_its_own_finest_grid(rng):
    centre = np.array([0.31, 0.62])
    sheet = blobs([centre], WIDTH, centre + probes_around(rng, 2, np.geomspace(WIDTH, 0.4, 600)), True)
    nested, uniform = (
        forces(sheet, solver).acceleration[-600:]
        for solver in (zoomed(scheme="paper", centre=centre), jc.Solver(512, scheme="paper"))
    )
    assert (jnp.linalg.norm(nested - uniform, axis=1) < 0.01 * jnp.linalg.norm(uniform, axis=1)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Zoom(9), "from 0 to 8"),
        (lambda: jc.Zoom(2.0), "whole number"),
        (lambda: jc.Zoom(2, patches=0), "from 1 to 64"),
        (lambda: jc.Zoom(2, [0.5, np.nan]), "finite"),
        (lambda: jc.Solver(zoom=jc.Zoom(2), grid=None, scheme="paper"), "own gravity"),
        (lambda: jc.Solver(32, zoom=2, scheme="paper"), "must be a jcoldice.Zoom"),
        (lambda: jc.Solver(8, zoom=jc.Zoom(2), scheme="paper"), "16 voxels"),
        (lambda: jc.Solver(32, zoom=jc.Zoom(2, grid=64), scheme="paper"), "from 16 up to"),
        (lambda: jc.Solver(32, zoom=jc.Zoom(2, [0.5] * 3), scheme="paper"), "2 numbers"),
        (lambda: jc.Solver(32, zoom=jc.Zoom(2, [10.0, 10.0]), scheme="paper"), "units of the box"),
    ],
)
def test_bad_zooms_are_refused(make, message):
    with pytest.raises(jc.InputError, match=message):
        jc.evolve(jc.sine_waves([0.1, 0.1], 4), make(), 0.1)
