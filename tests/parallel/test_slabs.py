"""A hybrid run on two devices, in slabs, against the same run on one."""

import numpy as np
import pytest
from lattices import COSMOLOGY, hybrid, random_sheet

import jcoldice as jc


@pytest.fixture(scope="module")
def runs():
    sheet = jc.with_fields(random_sheet(), nodes={"side": lambda q: q[0] < 0.3})
    return [jc.simulate(start, hybrid(6), 1.0) for start in (sheet, jc.distribute(sheet, 2))]


@pytest.mark.slow
def test_each_device_holds_only_its_slab_and_moves_it_as_one_device_would(runs):
    one, two = (run.sheet for run in runs)
    np.testing.assert_array_equal(two.node_count, [8 * 16] * 2)
    np.testing.assert_allclose(two.x[1], one.x[8 * 16 :], atol=1e-12)
    whole = jc.distribute(two, 1)
    np.testing.assert_array_equal(whole.simplices[: one.capacity], one.simplices)
    np.testing.assert_array_equal(whole.node_fields["side"][:256], one.node_fields["side"])
    assert float(runs[1].energy.error) == pytest.approx(float(runs[0].energy.error), abs=1e-12)


@pytest.mark.slow
def test_measurements_and_snapshots_do_not_depend_on_the_devices(runs, tmp_path):
    jc.write_snapshot(tmp_path / "two.h5", jc.Snapshot(runs[1], True))
    measures = [
        lambda state: jc.density(jc.redshift_space(state, COSMOLOGY), 16),
        lambda state: jc.density(state.sheet.replace(hybrid=False), 16),
        lambda state: jc.mean_velocity(state, 8),
        lambda state: jc.radial_profile(state, [0.5, 0.5], [0.1, 0.2, 0.3]),
        lambda state: jc.sample_particles(state, 50).x,
    ]
    for measure in measures:
        np.testing.assert_allclose(measure(runs[1]), measure(runs[0]), atol=1e-9)
    expected = jc.simulate(runs[0], hybrid(6), 1.3).sheet.x
    for devices in 1, 2:
        later = jc.simulate(jc.read_snapshot(tmp_path / "two.h5", devices=devices).state, hybrid(6), 1.3)
        np.testing.assert_allclose(jc.distribute(later.sheet, 1).x[:256], expected, atol=1e-11)
