import jax
import jax.numpy as jnp
import numpy as np
import pytest
from meshes import LATTICES, crumpled
from oracles import EDGES, assert_conforming, evaluate, live, mesh_signature, worst_invariant

import jcoldice as jc
from jcoldice.mesh_arrays.kuhn import flat_sheet
from jcoldice.refine.criterion import choose_edge
from jcoldice.refine.passes import refine

ROOM = 20_000


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lattice", LATTICES, ids=str)
def test_refinement_meets_the_threshold_and_leaves_the_quadratic_sheet_unchanged(lattice, seed, rng):
    sheet, threshold = crumpled(lattice, seed)
    refined, needed, _ = refine(sheet.with_capacity(ROOM), jc.Refinement(threshold))
    assert 3 * sheet.capacity < refined.simplex_count <= needed <= ROOM
    assert_conforming(refined)
    assert worst_invariant(refined).max() <= threshold
    assert refined.mass.sum() == pytest.approx(float(sheet.mass.sum()), rel=1e-14)
    assert (0.5 ** refined.level[: refined.simplex_count].astype(float)).sum() == sheet.capacity
    points = rng.random((60, lattice.dim)) * lattice.box
    np.testing.assert_allclose(evaluate(refined, points), evaluate(sheet, points), rtol=1e-11, atol=1e-13)


@pytest.mark.slow
def test_refinement_ends_with_no_edge_kept_waiting():
    for seed in range(40):
        sheet, threshold = crumpled(LATTICES[2], seed)
        refined, needed, _ = refine(sheet.with_capacity(ROOM), jc.Refinement(threshold))
        assert needed <= ROOM and refined.level.max() < 20, seed


@pytest.mark.parametrize("lattice", [LATTICES[0], LATTICES[2]], ids=str)
def test_running_out_of_capacity_is_reported_and_loses_nothing(lattice, rng):
    sheet, threshold = crumpled(lattice, 0)
    whole = refine(sheet.with_capacity(ROOM), jc.Refinement(threshold))[0]
    cramped, needed, _ = refine(sheet.with_capacity(int(whole.simplex_count) // 2), jc.Refinement(threshold))
    assert sheet.capacity < cramped.simplex_count <= cramped.capacity < needed
    assert_conforming(cramped)
    points = rng.random((30, lattice.dim))
    np.testing.assert_allclose(evaluate(cramped, points), evaluate(sheet, points), rtol=1e-11, atol=1e-13)
    continued = refine(cramped.with_capacity(ROOM), jc.Refinement(threshold))[0]
    jax.tree.map(np.testing.assert_array_equal, continued, whole)


@pytest.mark.parametrize("lattice", [LATTICES[0], LATTICES[2]], ids=str)
def test_the_mesh_does_not_depend_on_the_order_of_storage(lattice, rng):
    sheet, threshold = crumpled(lattice, 1)
    nodes, rows = rng.permutation(len(sheet.q)), rng.permutation(sheet.capacity)
    shuffled = sheet.replace(
        q=sheet.q[nodes],
        displacement=sheet.displacement[nodes],
        u=sheet.u[nodes],
        simplices=jnp.asarray(np.argsort(nodes), "int32")[sheet.simplices[rows]],
        weights=sheet.weights[rows],
    )
    first, second = (refine(s.with_capacity(ROOM), jc.Refinement(threshold))[0] for s in (sheet, shuffled))
    np.testing.assert_allclose(mesh_signature(first), mesh_signature(second), atol=1e-7)


def test_a_symmetric_sheet_gets_a_symmetric_mesh():
    sheet = jc.sine_waves([0.9, 0.1], 8, jc.Cosmology()).with_capacity(ROOM)
    threshold = worst_invariant(sheet).max() / 300
    refined = refine(sheet, jc.Refinement(threshold))[0]
    mirrored = refined.replace(q=refined.q.at[:, 0].multiply(-1) % 1)
    np.testing.assert_allclose(mesh_signature(mirrored), mesh_signature(refined), atol=1e-7)
    assert refined.simplex_count > 1000


def test_the_papers_edge_is_the_one_that_halves_violate_least_and_else_the_longest(rng):
    sheet = flat_sheet(jc.Grid((8, 8)))
    sheet = sheet.replace(
        displacement=jnp.asarray(rng.normal(0, 0.02, sheet.q.shape)), u=jnp.asarray(rng.normal(size=sheet.q.shape))
    )
    q, scores = live(sheet)[0], []
    for a, b in EDGES[2]:
        worst = 0
        for gone in (a, b):
            corners = np.eye(3)
            corners[gone] = (corners[a] + corners[b]) / 2
            nodes = np.array([*corners, *((corners[i] + corners[j]) / 2 for i, j in EDGES[2])])
            shapes = np.c_[nodes * (2 * nodes - 1), 4 * nodes[:, [0, 1, 0]] * nodes[:, [1, 2, 2]]]
            half = dict(
                zip(["q", "displacement", "u"], ((shapes @ z).reshape(-1, 2) for z in live(sheet)[:3]), strict=True)
            )
            worst = np.maximum(worst, worst_invariant(sheet.replace(**half, simplices=np.arange(768).reshape(128, 6))))
        scores.append(worst)
    threshold = np.median(np.min(scores, 0))
    longest = np.argmax([np.linalg.norm(q[:, a] - q[:, b], axis=1) for a, b in EDGES[2]], 0)
    edge, violation = choose_edge(sheet, sheet.simplices, threshold, "invariant")
    np.testing.assert_array_equal(edge, np.where(np.min(scores, 0) < threshold, np.argmin(scores, 0), longest))
    np.testing.assert_allclose(violation, worst_invariant(sheet), rtol=1e-12)
    np.testing.assert_array_equal(choose_edge(sheet, sheet.simplices, threshold, "longest")[0], longest)


def test_only_the_change_of_a_rotating_sheets_invariant_counts():
    def spinning(q):
        return q, jnp.array([-q[1], q[0]])

    sheet = jc.sheet_from_function(spinning, jc.Grid((3, 3), periodic=False)).with_capacity(ROOM)
    assert worst_invariant(sheet).min() > 1e-2
    sheared = sheet.replace(displacement=0.3 * sheet.u)
    assert refine(sheared, jc.Refinement(1e-12))[0].simplex_count == 18
    # Spinning 1% faster adds 0.02 of each half's area, 1/36 at first; three halvings bring that under 1e-4.
    faster = refine(sheet.replace(u=1.01 * sheet.u), jc.Refinement(1e-4))[0]
    assert faster.simplex_count == 18 * 8
    q = live(faster)[0]
    np.testing.assert_allclose(
        np.asarray(faster.reference[1])[faster.simplices[: len(q)]], q[..., ::-1] * [-1, 1], atol=1e-15
    )


def test_vmap_refines_each_member_to_its_own_threshold():
    sheet, threshold = crumpled(LATTICES[0], 0)
    sheet, thresholds = sheet.with_capacity(ROOM), threshold * np.array([1e3, 10, 1])
    batch = jax.vmap(lambda t: refine(sheet, jc.Refinement(t))[0].simplices)(thresholds)
    for simplices, threshold in zip(batch, thresholds, strict=True):
        np.testing.assert_array_equal(simplices, refine(sheet, jc.Refinement(threshold))[0].simplices)
