"""Coarsening and release on one mesh, with no dynamics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from meshes import LATTICES, crumpled
from oracles import assert_conforming, evaluate, live, mesh_signature, volumes, worst_invariant

import jcoldice as jc
from jcoldice.refine.passes import refine
from jcoldice.refine.pruning import prunable, prune

ROOM = 8000
prune = jax.jit(prune)


def refined(lattice, seed, **options):
    sheet, threshold = crumpled(lattice, seed)
    rule = jc.Refinement(threshold, **options)
    roomy = prunable(sheet.with_capacity(ROOM), rule)
    fine, needed, _ = refine(roomy, rule)
    assert 3 * sheet.capacity < fine.simplex_count <= needed <= ROOM
    return sheet, fine, threshold


@pytest.mark.parametrize("lattice", [LATTICES[1], LATTICES[2]], ids=str)
def test_coarsening_undoes_what_the_criterion_allows_and_in_the_end_all(lattice, rng):
    for seed in range(4):
        sheet, fine, threshold = refined(lattice, seed, coarsen=0.25)
        same = prune(fine, jc.Refinement(threshold, coarsen=0.25), True)[0]
        assert worst_invariant(same).max() <= threshold

        partly = prune(fine, jc.Refinement(threshold * 8, coarsen=0.5), True)[0]
        assert sheet.capacity < partly.simplex_count < same.simplex_count
        assert_conforming(partly)
        assert worst_invariant(partly).max() <= 4 * threshold
        points = rng.random((20, lattice.dim)) * lattice.box
        np.testing.assert_allclose(evaluate(partly, points), evaluate(sheet, points), rtol=1e-10, atol=1e-13)

        undone = prune(partly, jc.Refinement(1e3, coarsen=0.25), True)[0]
        assert (undone.node_count, undone.simplex_count) == (sheet.node_count, sheet.simplex_count)
        for found, expected in zip(live(undone), live(sheet), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-11)
        assert not undone.u[undone.node_count :].any() and not undone.simplices[undone.simplex_count :].any()
        again = refine(undone, jc.Refinement(threshold, coarsen=0.25))[0]
        np.testing.assert_array_equal(mesh_signature(again), mesh_signature(fine))


def momentum(sheet):
    """By Gauss points on the fitted polynomials, which are cubic with the density."""
    first, dim = int(sheet.particle_count), sheet.dim
    _, _, u, weights = live(sheet)
    total = (weights[:first, :1] * u[:first, 0]).sum(0)
    a, b = np.transpose([(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)][: u.shape[1] - dim - 1])
    # The mean of l1^i l2^j ... over a simplex is dim! i! j! ... / (dim + i + j + ...)!.
    scale, eye = (dim + 1) * (dim + 2) * (dim + 3), np.eye(dim + 1)
    at_vertices = 2 * (2 + 4 * eye) / scale - (1 + eye) * (dim + 3) / scale
    at_tracers = 4 * (1 + eye[:, a] + eye[:, b]) / scale
    return total + np.einsum("sw,wn,snk->k", weights[first:], np.c_[at_vertices, at_tracers], u[first:])


@pytest.mark.parametrize("lattice", [LATTICES[1], LATTICES[2]], ids=str)
def test_release_keeps_mass_and_momentum_and_samples_the_quadratic_sheet(lattice):
    _, fine, threshold = refined(lattice, 0, budget=ROOM)
    budget = int(fine.simplex_count) // 2
    after, needed, _ = prune(fine, jc.Refinement(threshold, budget=budget), True)
    first, count, dim = int(after.particle_count), int(after.simplex_count), lattice.dim
    assert needed <= ROOM and 0 < count - first <= budget and first % 64 == 0
    assert after.mass.sum() == pytest.approx(float(fine.mass.sum()), rel=1e-14)
    np.testing.assert_allclose(momentum(after), momentum(fine), rtol=1e-11)

    q, displacement, _, _ = live(after)
    np.testing.assert_allclose(displacement[:first:7, 0], evaluate(fine, q[:first:7, 0])[:, :dim], atol=1e-12)
    left = volumes(q[first:, : dim + 1]).sum() / lattice.voxel_volume
    assert left == pytest.approx(np.prod(lattice.shape) - first / 64)
    np.testing.assert_array_equal(np.unique(after.simplices[:count]), np.arange(after.node_count))

    def counts(q):
        cells = np.floor(q[:, : dim + 1].mean(1) / lattice.spacing).astype(int) % lattice.shape
        return np.bincount(np.ravel_multi_index(cells.T, lattice.shape), minlength=np.prod(lattice.shape))

    before, now = counts(live(fine)[0]), counts(q[first:])
    assert before[now == 0].min() >= now.max() and (before == now)[now > 0].all()
    finer = refine(after, jc.Refinement(threshold / 2, budget=ROOM))[0]
    assert finer.simplex_count > count and finer.particle_count == first
    assert worst_invariant(finer).max() <= threshold / 2


def test_the_users_rules_and_fields_steer_refinement_and_pass_through_it():
    sheet = jc.sine_waves([0.0, 0.0], 4).with_capacity(ROOM)
    nodes = {"bowl": lambda q: jnp.abs(q - 0.5) ** 2, "tag": lambda q: jnp.int32(7)}
    sheet = jc.with_fields(sheet, nodes=nodes, simplices={"left": lambda q: q[0] < 0.5})

    def widths(element):
        return jnp.abs(element.q[jnp.array([0, 1, 0]), 0] - element.q[jnp.array([1, 2, 2]), 0])

    rule = jc.Refinement(
        0.1,
        lambda e: widths(e).argmax(),
        criterion=lambda e: widths(e).max(),
        region=lambda e: e.simplex_fields["left"],
    )
    fine = refine(sheet, rule.for_sheet(sheet))[0]
    assert_conforming(fine)
    q, left = live(fine)[0], np.asarray(fine.simplex_fields["left"][: fine.simplex_count])
    np.testing.assert_array_equal(left, q[:, :3, 0].mean(1) % 1 < 0.5)
    np.testing.assert_allclose(np.ptp(q[left, :, 0], axis=1), 1 / 16)
    assert (~left).sum() == 16 and (fine.node_fields["tag"][: fine.node_count] == 7).all()
    np.testing.assert_allclose(
        fine.node_fields["bowl"][: fine.node_count], (fine.q[: fine.node_count] - 0.5) ** 2, atol=1e-15
    )


def test_no_simplex_passes_the_maximum_level():
    sheet, threshold = crumpled(LATTICES[0], 0)
    fine = refine(sheet.with_capacity(ROOM), jc.Refinement(threshold, max_level=2))[0]
    assert fine.level.max() == 2 and worst_invariant(fine).max() > threshold
    assert_conforming(fine)


def test_a_cell_that_is_about_to_be_released_stops_splitting():
    sheet = crumpled(LATTICES[0], 0)[0]
    fine, needed, _ = refine(sheet.with_capacity(ROOM), jc.Refinement(1e-30, max_level=0, release=True))
    assert fine.level[: fine.simplex_count].min() == 1 and needed <= 8 * sheet.capacity
    assert_conforming(fine)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coarsen": 1.5}, "below 1"),
        ({"release": True}, "max_level or a budget"),
        ({"budget": "2 GB"}, "number of simplices"),
        ({"max_level": -1}, "from 0 to 1000"),
        ({"criterion": 3}, "function of one"),
        ({"criterion": lambda element: element.x}, "one float"),
        ({"edge": lambda element: 0.5}, "one integer"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(jc.InputError, match=words):
        jc.Refinement(**options).for_sheet(jc.sine_waves([0.0, 0.0], 4))
