"""GADGET-4's and SWIFT's forms, and the conventions of velocity: all give the one sheet."""

import h5py
import numpy as np
import pytest
from particle_files import BOX, OMEGA_M, A, H, particles, write_binary, write_hdf5

import jcoldice as jc

X, V, IDS = particles()


@pytest.fixture
def check(tmp_path):
    expected = jc.read_gadget(write_binary(tmp_path / "plain", X, V, IDS, real="f8"))

    def check(found):
        np.testing.assert_allclose([found.box, found.velocity_ratio], [BOX, 1], rtol=1e-5)
        np.testing.assert_allclose(found.u, expected.u, atol=1e-7)

    return check


@pytest.mark.parametrize(("version", "order", "types"), [(1, "<", 6), (2, "<", 6), (1, ">", 2)])
def test_the_binary_header_of_gadget_4(version, order, types, check, tmp_path):
    file = write_binary(tmp_path / "ic", X, V, IDS, version=version, order=order, gadget4_types=types)
    with pytest.raises(jc.InputError, match="no omega_m"):
        jc.read_gadget(file)
    check(jc.read_gadget(file, omega_m=OMEGA_M))


@pytest.mark.parametrize(("unit", "hubble", "h"), [(1, 100, H), (1 / H, 100 * H, 1), (1000 / H, 0.1 * H, 1)])
@pytest.mark.parametrize("states_units", [True, False])
def test_the_hubble_parameter_of_gadget_4(unit, hubble, h, states_units, check, tmp_path):
    file = write_hdf5(tmp_path / "ic.hdf5", X, V, IDS, unit=unit, HubbleParam=h)
    with h5py.File(file, "a") as content:
        units = {"UnitLength_in_cm": 3.085678e24 / (1000 if unit > 100 else 1)} if states_units else {}
        content.create_group("Parameters").attrs.update(units, Hubble=hubble)
    check(found := jc.read_gadget(file))
    assert found.h == pytest.approx(H)


def test_a_swift_file_without_units_is_told_from_its_velocities(check, tmp_path):
    file = write_hdf5(tmp_path / "ic.hdf5", X, V, IDS, code="swift")
    with h5py.File(file, "a") as content:
        del content["Units"], content["Cosmology"]
    with pytest.raises(jc.InputError, match='velocities = "peculiar" with length_unit = "Mpc" and h'):
        jc.read_gadget(file, omega_m=OMEGA_M)
    for unit in None, "Mpc":
        check(jc.read_gadget(file, omega_m=OMEGA_M, h=H, length_unit=unit))
    check(jc.read_gadget(file, omega_m=OMEGA_M, h=H, length_unit="Mpc", velocities="peculiar"))


@pytest.mark.parametrize(("name", "factor"), [("peculiar", A**0.5), ("comoving", A**-0.5), ("momentum", A**1.5)])
def test_velocities_in_another_convention_name_it(name, factor, check, tmp_path):
    file = write_binary(tmp_path / "ic", X, V * factor, IDS)
    with pytest.raises(jc.InputError, match=f'velocities = "{name}"'):
        jc.read_gadget(file)
    with pytest.raises(jc.InputError, match=f'would fit with velocities = "{name}"'):
        jc.read_gadget(file, length_unit="Mpc/h")
    check(jc.read_gadget(file, velocities=name))


def test_dark_energy_and_radiation_are_read_where_they_are_stated(tmp_path):
    file = write_hdf5(tmp_path / "ic.hdf5", X, V, IDS, w_0=-0.9, w_a=0.1, Omega_r=9e-5)
    cosmology = jc.read_gadget(file).cosmology
    assert (cosmology.w0, cosmology.wa, cosmology.omega_r) == (-0.9, 0.1, 9e-5)
    with pytest.raises(jc.InputError, match="has w0 = "):
        jc.read_gadget(file, w0=-1.0)
