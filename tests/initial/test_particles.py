import tracemalloc

import h5py
import numpy as np
import pytest
from particle_files import BOX, GROWTH_RATE, HUBBLE, OMEGA_M, A, N, displacement, particles, write_binary, write_hdf5

import jcoldice as jc


def assert_right(found, offset=0.5, amplitude=0.3, n=N):
    """Every node has the displacement and the growing-mode velocity of its own Lagrangian position."""
    sheet = found.sheet()
    assert (found.particles, sheet.lattice.shape) == (n**3, (n // 2,) * 3)
    np.testing.assert_allclose([found.box, sheet.time, found.omega_m, found.omega_lambda], [BOX, A, OMEGA_M, 0.7])
    np.testing.assert_allclose(sheet.q[0], offset / n, atol=1e-7)
    expected = displacement(np.asarray(sheet.q), amplitude)
    np.testing.assert_allclose(sheet.displacement, expected, atol=2e-7)
    np.testing.assert_allclose(sheet.u / (A**2 * HUBBLE * GROWTH_RATE), expected, atol=2e-7)
    assert found.rms_displacement == pytest.approx(BOX * np.sqrt((expected**2).sum(1).mean()), rel=1e-6)


@pytest.mark.parametrize(("cells", "devices"), [(3, 1), (7, 1), (5, 2)])
def test_any_number_of_cells_samples_the_same_waves(tmp_path, cells, devices):
    found = jc.read_gadget(write_binary(tmp_path / "ic", *particles(), real="f8"))
    sheet = jc.distribute(found.sheet(cells, devices=devices), 1)
    q, moved, u = (np.asarray(field)[: (2 * cells) ** 3] for field in (sheet.q, sheet.displacement, sheet.u))
    np.testing.assert_allclose([sheet.universe.box, sheet.universe.h, sheet.universe.cosmology.omega_m], [50, 0.7, 0.3])
    assert sheet.node_count == (2 * cells) ** 3
    np.testing.assert_allclose(moved, displacement(q), atol=2e-7)
    np.testing.assert_allclose(u / (A**2 * HUBBLE * GROWTH_RATE), displacement(q), atol=2e-7)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize(("real", "integer", "unit"), [("f4", "u4", 1), ("f8", "u4", 1000), ("f4", "u8", 1000)])
def test_every_binary_layout_gives_the_same_sheet(tmp_path, version, order, real, integer, unit):
    file = write_binary(
        tmp_path / "ic", *particles(), version=version, order=order, real=real, integer=integer, unit=unit
    )
    assert_right(jc.read_gadget(file))


@pytest.mark.parametrize("code", ["gadget", "gadget4", "swift"])
@pytest.mark.parametrize("unit", [1, 1000])
def test_every_hdf5_convention_gives_the_same_sheet(tmp_path, code, unit):
    assert_right(jc.read_gadget(write_hdf5(tmp_path / "ic.hdf5", *particles(), code=code, unit=unit)))


@pytest.mark.parametrize("name", ["ic.0", "ic.2", "ic", "ic.1.hdf5", "ic.hdf5"])
def test_a_set_of_files_opens_by_any_of_its_names(tmp_path, name, rng):
    for part, rows in enumerate(np.split(rng.permutation(N**3), [100, 100])):
        arrays = [array[rows] for array in particles()]
        if "hdf5" in name:
            write_hdf5(tmp_path / f"ic.{part}.hdf5", *arrays, NumFilesPerSnapshot=3, NumPart_Total=[0, N**3])
        else:
            write_binary(tmp_path / f"ic.{part}", *arrays, files=3, total=N**3)
    assert_right(jc.read_gadget(tmp_path / name))
    next(tmp_path.glob("ic.2*" if "hdf5" in name else "ic.1")).unlink()
    with pytest.raises(jc.InputError, match="is missing"):
        jc.read_gadget(tmp_path / name)


@pytest.mark.parametrize("amplitude", [0.1, 0.7], ids=["within a cell", "past the next site"])
@pytest.mark.parametrize(
    "numbering", ["from 2^40", "x fastest", "y fastest", "tiles", "gaps", "random", "zero", "none"]
)
@pytest.mark.parametrize("offset", [0, 0.5, 0.084])
def test_the_lattice_is_found_however_the_particles_are_numbered(tmp_path, offset, numbering, amplitude, rng):
    (x, v, ids), n = particles(offset, amplitude, 12), 12
    ids = {
        "from 2^40": ids + 2**40,
        "x fastest": ids.reshape(n, n, n).T.ravel(),
        "y fastest": ids.reshape(n, n, n).transpose(2, 0, 1).ravel(),
        "tiles": ids.reshape(2, 2, 2, 6, 6, 6).transpose(0, 3, 1, 4, 2, 5).ravel() + 1,
        "gaps": 2 * ids + 1,
        "random": rng.permutation(ids),
        "zero": 0 * ids,
        "none": None,
    }[numbering]
    rows = rng.permutation(len(x))
    file = write_binary(tmp_path / "ic", x[rows], v[rows], None if ids is None else ids[rows], real="f8", integer="u8")
    assert_right(jc.read_gadget(file), offset, amplitude, n)


RANK = np.arange(12**3)
STRAY_IDS = {
    "the first renumbered": np.where(RANK == 0, 12**3, RANK),
    "one in the middle renumbered": np.where(RANK == 1500, 12**3, RANK),
    "the last left at zero": np.where(RANK >= 12**3 - 145, 0, RANK + 1),
    "the last wrapped to zero": (RANK + 1) % 12**3,
    "a row wrapped": (RANK + 12) % 12**3,
    "two neighbours swapped": np.where(RANK // 2 == 50, RANK ^ 1, RANK),
}


@pytest.mark.parametrize("amplitude", [0.1, 0.7], ids=["within a cell", "past the next site"])
@pytest.mark.parametrize("stray", STRAY_IDS)
def test_a_few_stray_ids_move_no_particle_to_another_site(tmp_path, stray, amplitude, rng):
    (x, v, _), rows = particles(0.5, amplitude, 12), rng.permutation(12**3)
    file = write_binary(tmp_path / "ic", x[rows], v[rows], STRAY_IDS[stray][rows], real="f8")
    assert_right(jc.read_gadget(file), 0.5, amplitude, 12)


def test_stray_ids_are_refused_where_nothing_else_tells_the_sites(tmp_path, rng):
    """The particles are past the next site and at rest, and the file has them in no order."""
    (x, v, ids), rows = particles(0.5, 0.2, 24), rng.permutation(24**3)
    file = write_binary(tmp_path / "ic", x[rows], 0 * v, np.where(ids == 0, 24**3, ids)[rows], real="f8")
    with pytest.raises(jc.InputError, match="out of order"):
        jc.read_gadget(file, length_unit="Mpc/h")


def test_gaps_in_the_header_may_be_filled_and_gas_is_left_out_with_a_warning(tmp_path):
    file = write_binary(tmp_path / "ic", *particles(), unit=1000, box=0, omega_m=0, files=0, gas=77)
    with pytest.raises(jc.InputError, match="no box, no omega_m"):
        jc.read_gadget(file)
    for box in (BOX, 1000 * BOX):
        with pytest.warns(jc.AccuracyWarning, match="77 particles of other types"):
            assert_right(jc.read_gadget(file, box=box, omega_m=OMEGA_M))
    with pytest.raises(jc.InputError, match="fits box = 20 in neither"):
        jc.read_gadget(file, box=20, omega_m=OMEGA_M)


@pytest.mark.parametrize(
    "given", [{"omega_m": 0.31}, {"omega_lambda": 0.0}, {"a_start": 0.01}, {"box": 60.0}, {"h": 0.5}]
)
def test_a_setting_that_contradicts_the_header_is_named(tmp_path, given):
    with pytest.raises(jc.InputError, match=f"has {next(iter(given))} = "):
        jc.read_gadget(write_binary(tmp_path / "ic", *particles()), **given)


def test_without_velocities_the_unit_comes_from_the_mass_or_the_user(tmp_path):
    x, v, ids = particles()
    mass = OMEGA_M * 27.75 * (BOX / N) ** 3
    file = write_binary(tmp_path / "ic", x, 0 * v, ids, unit=1000, mass=mass)
    with pytest.raises(jc.InputError, match=r'0 times the growing mode.*velocities = "gadget"'):
        jc.read_gadget(file)
    with pytest.warns(jc.AccuracyWarning, match="0 times the growing mode"):
        assert jc.read_gadget(file, velocities="gadget").box == BOX
    file = write_binary(tmp_path / "ic", x, 0 * v, ids, unit=1000)
    with pytest.raises(jc.InputError, match="set length_unit"):
        jc.read_gadget(file)
    with pytest.warns(jc.AccuracyWarning):
        assert jc.read_gadget(file, length_unit="kpc", velocities="gadget").box == pytest.approx(0.7 * BOX)


@pytest.mark.parametrize(
    "cause", ["not a cube", "even number", "no lattice", "evolved", "no velocities", "NaN", "no dark"]
)
def test_unusable_particles_are_refused_for_their_cause(tmp_path, cause, rng):
    x, v, ids = particles()
    arrays = {
        "not a cube": (x[1:], v[1:], ids[1:]),
        "even number": particles(n=7),
        "no lattice": (rng.random(x.shape) * BOX, v, ids),
        "evolved": ((x + rng.normal(0, 0.7 * BOX / N, x.shape)) % BOX, v, ids),
        "no velocities": (x, None, None),
        "NaN": (x, np.where(ids[:, None] == 5, np.nan, v), ids),
        "no dark": (x[:0], v[:0], ids[:0]),
    }[cause]
    with pytest.raises(jc.InputError, match=cause):
        jc.read_gadget(write_binary(tmp_path / "ic", *arrays, gas=5))


@pytest.mark.parametrize("kind", ["format 1", "format 2", "hdf5"])
def test_a_file_cut_anywhere_is_refused(tmp_path, kind, rng):
    file = tmp_path / "ic"
    write_hdf5(file, *particles()) if kind == "hdf5" else write_binary(file, *particles(), version=int(kind[-1]))
    whole = file.read_bytes()
    for length in [0, 3, 8, 100, 264, 280, *rng.integers(300, len(whole), 20), len(whole) - 1]:
        file.write_bytes(whole[:length])
        with pytest.raises(jc.InputError, match=r"cut off|not a Gadget|holds none"):
            jc.read_gadget(file)


def test_a_header_that_claims_billions_is_refused_without_allocating_them(tmp_path):
    write_binary(tmp_path / "count", *particles(), count=4 * 10**9)
    write_binary(tmp_path / "total", *particles(), total=4 * 10**9)
    write_binary(tmp_path / "parts.0", *particles(), files=2 * 10**9)
    with h5py.File(write_hdf5(tmp_path / "sparse", *particles(), NumPart_ThisFile=[0, 10**9]), "a") as file:
        del file["PartType1/Coordinates"]
        file.create_dataset("PartType1/Coordinates", (10**9, 3), "f4", chunks=True)
    tracemalloc.start()
    for name in ("count", "total", "parts.0", "sparse"):
        with pytest.raises(jc.InputError, match=r"claims|is missing"):
            jc.read_gadget(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
