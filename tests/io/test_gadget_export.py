"""The time, the box and h that other programs read from a Gadget export."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from particle_files import BOX, OMEGA_M, A, H, particles, write_binary

import jcoldice as jc

KPC_OVER_KM_S = 0.977792  # This is in Gyr.


def exported(path, snapshot, **options):
    jc.export_gadget(path, snapshot, 64, **options)
    with h5py.File(path) as file:
        return dict(file["Header"].attrs)


def at_rest(time):
    return jc.sheet_from_function(lambda q: (q, jnp.zeros(3)), jc.Grid((4, 4, 4)), time=time)


@pytest.mark.parametrize("time", [0.0, 2.5])
@pytest.mark.filterwarnings("ignore::UserWarning:pynbody")
def test_pynbody_reads_the_time_of_a_run_without_expansion(tmp_path, time):
    import pynbody

    exported(path := tmp_path / "out.hdf5", jc.Snapshot(at_rest(time), expanding=False))
    assert pynbody.load(str(path)).properties["time"].in_units("Gyr") == pytest.approx(time * KPC_OVER_KM_S, rel=1e-3)


@pytest.mark.parametrize(
    ("parameters", "age"),
    [
        ({"omega_m": 0.3}, 2 / (3 * 0.7**0.5) * np.arcsinh((0.7 / 0.3) ** 0.5)),
        # Dark energy with w = -1/3 acts as curvature does.
        ({"omega_m": 0.3, "w0": -1 / 3}, 1 / 0.7 - 0.3 / 0.7**1.5 * np.arcsinh((0.7 / 0.3) ** 0.5)),
    ],
)
def test_the_time_with_expansion_is_the_age_of_the_universe(tmp_path, parameters, age):
    options = {"cosmology": jc.Cosmology(**parameters), "box": 10.0, "h": 0.7}
    header = exported(tmp_path / "out.hdf5", jc.Snapshot(at_rest(1.0), expanding=True), **options)
    assert header["Time_GYR"] == pytest.approx(age * 1000 / 70 * KPC_OVER_KM_S, rel=1e-5)


def test_a_sheet_is_exported_with_its_own_box_and_cosmology_unless_others_are_given(tmp_path):
    snapshot = jc.Snapshot(jc.read_gadget(write_binary(tmp_path / "ic", *particles())).sheet(), expanding=True)
    keys = "BoxSize", "HubbleParam", "Omega0", "Time"
    header = exported(tmp_path / "out.hdf5", snapshot)
    np.testing.assert_allclose([header[key] for key in keys], [1000 * BOX, H, OMEGA_M, A])
    header = exported(tmp_path / "out.hdf5", snapshot, box=20.0, cosmology=jc.Cosmology(OMEGA_M, h=0.5))
    np.testing.assert_allclose([header[key] for key in keys], [20_000, 0.5, OMEGA_M, A])


@pytest.mark.parametrize(("given", "message"), [({"h": 0.7}, "as 1 Mpc/h"), ({"box": 10.0}, "with h = 1")])
def test_a_box_or_h_that_is_made_up_is_warned_of(tmp_path, given, message):
    with pytest.warns(jc.AccuracyWarning, match=message):
        header = exported(tmp_path / "out.hdf5", jc.Snapshot(at_rest(0.5), True), cosmology=jc.Cosmology(), **given)
    assert (header["BoxSize"], header["HubbleParam"]) == (1000 * given.get("box", 1), given.get("h", 1))
