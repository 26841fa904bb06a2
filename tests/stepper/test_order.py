import numpy as np
import pytest

import jcoldice as jc
from jcoldice.stepper import order


def in_order_of_q(sheet):
    nodes = np.hstack([sheet.q, sheet.displacement, sheet.u])[np.asarray(sheet.node_mask)]
    return nodes[np.lexsort(nodes[:, :2].T)]


def test_shuffled_rows_are_found_and_sorted_into_the_same_sheet(rng):
    sheet = jc.sine_waves([0.4, 0.3], 192)
    shuffled = sheet.replace(simplices=rng.permutation(np.asarray(sheet.simplices))).with_capacity(80_000)
    assert not order.is_scattered(sheet) and order.is_scattered(shuffled)
    found = order.in_curve_order(shuffled)
    assert not order.is_scattered(found) and found.q.shape == shuffled.q.shape
    np.testing.assert_array_equal(in_order_of_q(found), in_order_of_q(sheet))
    elements = [np.asarray(s.q)[np.asarray(s.simplices)[: sheet.capacity]].reshape(-1, 12) for s in (found, sheet)]
    np.testing.assert_array_equal(*(np.unique(rows, axis=0) for rows in elements))


@pytest.mark.parametrize(
    ("devices", "options"),
    [(1, {}), *(pytest.param(n, {"budget": 300, "coarsen": 0.25}, marks=pytest.mark.slow) for n in (1, 2))],
)
def test_sorting_leaves_a_run_as_it_was(devices, options, monkeypatch):
    sheet = jc.sine_waves([0.4, 0.3], 8, jc.Cosmology(), devices=devices)
    solver = jc.Solver(16, jc.Cosmology(), jc.Refinement(5e-5, **options), scheme="paper")
    plain = jc.distribute(jc.simulate(sheet, solver, 0.04).sheet, 1)
    monkeypatch.setattr(order, "_LARGEST_SHARE", -1)
    monkeypatch.setitem(order.STEPS_BETWEEN_SORTS, 2, 3)
    found = jc.distribute(jc.simulate(sheet, solver, 0.04).sheet, 1)
    assert found.simplex_count == plain.simplex_count > 128
    assert devices > 1 or not np.array_equal(found.q[:256], plain.q[:256])
    np.testing.assert_allclose(in_order_of_q(found), in_order_of_q(plain), atol=1e-10)
