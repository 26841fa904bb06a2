"""The forms in which other codes really write their snapshots. All hold the same particles."""

import h5py
import hdf5plugin
import numpy as np
import pytest
from particle_files import BOX, OMEGA_M, A, H, particles, write_binary, write_hdf5

import jcoldice as jc
from jcoldice.formats.numbers import read_numbers

X, V, IDS = particles(amplitude=1.6)


def replaced(file, name, **dataset):
    values = file[f"PartType1/{name}"][()]
    del file[f"PartType1/{name}"]
    return file.create_dataset(f"PartType1/{name}", **{"data": values} | dataset)


def blosc(file):
    for name in list(file["PartType1"]):
        replaced(file, name, **hdf5plugin.Blosc())


def integer_coordinates(file):
    del file["PartType1/Coordinates"]
    file["PartType1/IntCoordinates"] = (X / BOX * 2**32).astype(np.uint32)


def ids_of_48_bits(file):
    del file["PartType1/ParticleIDs"]
    (kind := h5py.h5t.STD_U64LE.copy()).set_size(6)
    dataset = h5py.h5d.create(file["PartType1"].id, b"ParticleIDs", kind, h5py.h5s.create_simple(IDS.shape))
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, IDS + 2**40)


def ids_of_16_bits(file):
    replaced(file, "ParticleIDs", data=(100 * IDS - 25600).astype(np.int16))


def equal_masses(file):
    file["PartType1/Masses"] = np.full(len(X), 27.7537 * OMEGA_M * BOX**3 / len(X), np.float32)


def gizmo(file):
    header = file["Header"].attrs
    header.update(Omega_Matter=header.pop("Omega0"), Omega_Lambda=header.pop("OmegaLambda"))
    header.update(UnitLength_In_CGS=3.085678e24 / H, UnitVelocity_In_CGS=1e5)


def swift_without_units(file):
    del file["Units"]


def swift_with_neutrinos(file):
    file["Cosmology"].attrs.update(Omega_cdm=0.24, Omega_nu_0=0.01)


def swift_virtual(file):
    for name in list(file["PartType1"]):
        values = file["PartType1"].pop(name)[()]
        layout = h5py.VirtualLayout(values.shape, values.dtype)
        for index, rows in enumerate([slice(100), slice(100, None)]):
            with h5py.File(file.filename.replace(".hdf5", f".{index}.hdf5"), "a") as part:
                part[name] = values[rows]
            layout[rows] = h5py.VirtualSource(f"snap.{index}.hdf5", name, values[rows].shape)
        file["PartType1"].create_virtual_dataset(name, layout)
    file["Header"].attrs["Virtual"] = 1


def written(path, form):
    with h5py.File(write_hdf5(path, X, V, IDS, code="swift" if "swift" in form.__name__ else "gadget"), "a") as file:
        form(file)
    return path


FORMS = blosc, integer_coordinates, ids_of_48_bits, ids_of_16_bits, equal_masses, gizmo


@pytest.mark.parametrize("form", [*FORMS, swift_without_units, swift_with_neutrinos, swift_virtual])
def test_each_form_gives_the_particles_that_were_written(form, tmp_path):
    found = jc.read_gadget(written(tmp_path / "snap.hdf5", form), evolved=True)
    assert (found.box, found.omega_m, found.omega_lambda) == pytest.approx((BOX, OMEGA_M, 1 - OMEGA_M))
    np.testing.assert_allclose((found.sheet().x - X / BOX + 0.5) % 1, 0.5, atol=1e-8)
    np.testing.assert_allclose(found.sheet().u * 100 * BOX / A**1.5, V, atol=1e-6 * V.max())


def test_what_cannot_be_read_is_refused_by_its_name_and_not_as_damage(tmp_path):
    def unequal(file):
        file["PartType1/Masses"] = 1.0 + IDS % 2

    def unknown_filter(file):
        del file["PartType1/Velocities"]
        options = {"chunks": V.shape, "compression": 31999, "allow_unknown_filter": True}
        file.create_dataset("PartType1/Velocities", V.shape, float, **options).id.write_direct_chunk((0, 0), b"x")

    def swift_lacking_a_part(file):
        swift_virtual(file)
        (tmp_path / "snap.1.hdf5").unlink()

    def no_positions(file):
        del file["PartType1/Coordinates"]

    causes = {unequal: "masses", unknown_filter: "filter 31999", swift_lacking_a_part: "snap.1", no_positions: "Coord"}
    for form, cause in causes.items():
        with pytest.raises(jc.InputError, match=cause) as refusal:
            jc.read_gadget(written(tmp_path / "snap.hdf5", form), evolved=True)
        assert "damaged" not in str(refusal.value)
    with write_binary(tmp_path / "snap", X, V, IDS).open("ab") as file:
        np.r_[np.uint32(4 * len(X)), (1 + IDS % 2).astype(np.float32).view(np.uint32), np.uint32(4 * len(X))].tofile(
            file
        )
    with pytest.raises(jc.InputError, match="masses range from 1 to 2"):
        jc.read_gadget(tmp_path / "snap", evolved=True)


@pytest.mark.parametrize("k", ["NaN", "", "#DIV/0!", "#N/A", "inf", "1.O"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_bad_first_row_of_a_table_is_no_title(k, separator, tmp_path):
    rows = ["k,P", f"{k},2343.86", "0.1,20.5", "0.2,10.5", "0.3,5.5", ""]
    (path := tmp_path / "pk.csv").write_text("\n".join(rows).replace(",", separator))
    with pytest.raises(jc.InputError, match="line 2"):
        read_numbers(path)


def test_exported_coordinates_are_below_the_side_of_the_box_in_either_precision(tmp_path):
    sheet = jc.sine_waves([0.0, 0.0], 4)
    jc.export_gadget(
        tmp_path / "a.hdf5", jc.Snapshot(sheet.replace(displacement=sheet.displacement - 1e-20), False), None
    )
    with h5py.File(tmp_path / "a.hdf5") as file:
        assert file["PartType1/Coordinates"][()].astype(np.float32).max() < file["Header"].attrs["BoxSize"]
