"""The host's side of sharing a sheet, which needs no devices."""

import numpy as np
import pytest

import jcoldice as jc
from jcoldice.mesh_arrays.cuts import MEMORY_IMBALANCE, balanced_cuts
from jcoldice.mesh_arrays.pieces import merged, pieces_of, simplex_keys, subset
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.parallel.hilbert import cells_along, hilbert_key, levels_for


class OnHost(DeviceGroup):
    size = 5
    processes = (0,) * 5


@pytest.mark.parametrize("shape", [(16, 16), (8, 8, 8)])
def test_the_curve_visits_every_cell_by_single_steps(shape):
    cells = np.indices(shape).reshape(len(shape), -1)
    keys = hilbert_key(list(cells), levels_for(shape))
    assert sorted(keys) == list(range(cells.shape[1]))
    assert (abs(np.diff(cells[:, np.argsort(keys)])).sum(0) == 1).all()


@pytest.mark.parametrize(("dim", "parts"), [(2, 2), (2, 8), (3, 4), (3, 16), (3, 32)])
def test_equal_stretches_of_the_curve_are_bricks_that_lie_the_same_way(dim, parts):
    each = 16**dim // parts
    sides = {tuple(np.ptp(cells_along((16,) * dim, i * each, (i + 1) * each), axis=0) + 1) for i in range(parts)}
    assert len(sides) == 1 and np.prod(*sides) == each


@pytest.mark.parametrize("shape", [(11, 6), (5, 9, 3)])
def test_a_stretch_of_the_curve_is_found_without_listing_all_cells(shape):
    cells = np.indices(shape).reshape(len(shape), -1)
    ordered = cells.T[np.argsort(hilbert_key(list(cells), levels_for(shape)))]
    np.testing.assert_array_equal(cells_along(shape, 7, 41), ordered[7:41])


def test_pieces_cut_at_random_merge_into_the_sheet(rng):
    (whole,) = pieces_of(jc.sine_waves([0.4, 0.3, 0.2], (3, 4, 5)))
    again = merged([subset(whole, rows) for rows in np.array_split(rng.permutation(360), 4)])
    assert again.node_count == whole.node_count
    assert sorted(again.x[again.simplices].tolist()) == sorted(whole.x[whole.simplices].tolist())


@pytest.mark.parametrize(("contrast", "even"), [(4, True), (1000, False)])
def test_cuts_even_out_the_cost_as_far_as_memory_allows(contrast, even):
    (whole,) = pieces_of(jc.sine_waves([0.4, 0.3], 40))
    cost = np.where(np.hypot(*(whole.q[whole.simplices[:, 0]] - 0.3).T) < 0.15, contrast, 1.0)
    owners = np.searchsorted(balanced_cuts([whole], [cost], OnHost())[0], simplex_keys(whole), "right") - 1
    counts, costs = np.bincount(owners), np.bincount(owners, cost)
    assert len(counts) == 5 and counts.max() <= MEMORY_IMBALANCE * counts.mean()
    assert (costs.max() < 1.02 * costs.mean()) == even


@pytest.mark.parametrize("devices", [0, 99, "all", 1.5, []])
def test_devices_that_cannot_be_had_are_refused(devices):
    with pytest.raises(jc.InputError, match="devices"):
        jc.sine_waves([0.4, 0.3], 8, devices=devices)
