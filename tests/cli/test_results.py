"""Pictures, and exports read back by the libraries that they are meant for."""

from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
from commands import RUN_FILE, WITH_BUDGET, jcoldice
from PIL import Image

import jcoldice as jc


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    (folder / "run.toml").write_text(WITH_BUDGET)
    assert jcoldice("run", folder / "run.toml", "--out", folder / "a & b").exit_code == 0
    return folder / "a & b"


def read_vtk(path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def array(data, name):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(data.GetArray(name))


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_interpolates_the_quadratic_sheet(dim, tmp_path):
    from vtkmodules.vtkCommonCore import reference

    sheet = jc.sheet_from_function(lambda q: (q + jnp.roll(q, 1) ** 2, 3 * q), jc.Grid((2,) * dim, periodic=False))
    jc.export_vtk(tmp_path / "sheet.vtu", jc.with_fields(sheet, nodes={"own": lambda q: q[0], "u": lambda q: q[1] > 0}))
    grid = read_vtk(tmp_path / "sheet.vtu")
    q = array(grid.GetPointData(), "q")
    np.testing.assert_array_equal(array(grid.GetPointData(), "u"), 3 * q)
    np.testing.assert_array_equal(array(grid.GetPointData(), "own"), q[:, 0])
    assert grid.GetNumberOfCells() == sheet.capacity
    for index in range(sheet.capacity):
        cell, x = grid.GetCell(index), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.2, 0.35, 0.1], x, weights)
        inside = (weights @ q[[cell.GetPointId(i) for i in range(len(weights))]])[:dim]
        assert not cell.IsLinear()
        np.testing.assert_allclose(x[:dim], inside + np.roll(inside, 1) ** 2, atol=1e-13)


def test_a_run_exports_as_a_series_with_its_seam_cut_open_and_its_particles(run):
    assert jcoldice("export", run).exit_code == 0
    entries = [entry.attrib for entry in ElementTree.parse(run / "snapshots.pvd").iter("DataSet")]
    assert [float(entry["timestep"]) for entry in entries] == [0.02, 0.03, 0.04]
    grid, sheet = read_vtk(run / entries[-1]["file"]), jc.read_snapshot(run / "snapshot_002.h5").state.sheet
    q, mass, area = array(grid.GetPointData(), "q"), array(grid.GetCellData(), "mass"), []
    assert [grid.GetCellType(i) for i in range(len(mass))].count(1) == sheet.particle_count > 0
    for index in range(sheet.particle_count, len(mass)):
        a, b, c = q[[grid.GetCell(index).GetPointId(i) for i in range(3)]]
        area.append(np.linalg.norm(np.cross(b - a, c - a)) / 2)
    np.testing.assert_allclose(area, mass[sheet.particle_count :], rtol=1e-10)
    assert mass.sum() == pytest.approx(1.0)


@pytest.mark.parametrize(("matter", "vacuum"), [(0.3, 0.7), (1.0, 0.0), (0.3, 0.0)])
@pytest.mark.filterwarnings("ignore::UserWarning:pynbody")
def test_yt_and_pynbody_read_the_particles_in_physical_units(matter, vacuum, tmp_path):
    import pynbody
    import yt

    def flow(q):
        return q, jnp.array([0.002, 0.0, 0.0])

    snapshot = jc.Snapshot(jc.sheet_from_function(flow, jc.Grid((3, 3, 3)), time=0.25), expanding=True)
    jc.export_gadget(
        path := tmp_path / "out.hdf5", snapshot, 4000, box=10.0, cosmology=jc.Cosmology(matter, vacuum), h=0.7
    )
    speed, side = 0.002 * 100 * 10 / 0.25, 10 / 0.7 * 0.25  # These are in km/s and physical Mpc.
    mass = matter * 3 * 70**2 / (8 * np.pi * 4.30092e-9) * (10 / 0.7) ** 3  # This is in solar masses.
    dataset = yt.load(path)  # Its data refer to it only weakly.
    data = dataset.all_data()
    assert dataset.current_redshift == pytest.approx(3)
    by_yt = [
        data["PartType1", f"particle_{name}"].to(unit).d
        for name, unit in [("mass", "Msun"), ("velocity_x", "km/s"), ("position_x", "Mpc")]
    ]
    data = pynbody.load(str(path)).dm
    by_pynbody = [
        np.asarray(data[name].in_units(unit)) for name, unit in [("mass", "Msol"), ("vx", "km s^-1"), ("x", "Mpc")]
    ]
    for masses, u, x in (by_yt, by_pynbody):
        np.testing.assert_allclose([len(x), masses.sum(), u.mean(), x.max()], [4000, mass, speed, side], rtol=3e-3)


@pytest.mark.filterwarnings("always::jcoldice.AccuracyWarning")
def test_the_command_exports_particles_and_spares_the_snapshot(run, tmp_path):
    import h5py

    snapshot = run / "snapshot_002.h5"
    result = jcoldice("export", snapshot, "--out", tmp_path / "p.hdf5", "--particles", 500, "--box", 2)
    assert result.exit_code == 0 and "exported with h = 1" in result.output and "1 Mpc/h" not in result.output
    with h5py.File(tmp_path / "p.hdf5") as file:
        assert file["PartType1/Coordinates"].shape == (500, 3) and file["Header"].attrs["BoxSize"] == 2000
    result = jcoldice("export", snapshot, "--out", run / "snapshot_001.h5")
    assert result.exit_code == 2 and "run's own files" in result.output


def test_the_density_picture_holds_the_window_that_was_asked_for():
    sheet = jc.sine_waves([0.9, 0.5], 6, jc.Cosmology())
    axes = jc.plot_sheet(jc.Snapshot(sheet, True, units={"box_mpc_h": 20}), zoom=2, centre=[0.5, 0.25], pixels=8).axes[
        0
    ]
    assert axes.images[0].get_extent() == [5, 15, 0, 10] and axes.get_xlabel() == "x [Mpc/h]"
    np.testing.assert_allclose(axes.images[0].get_array().T, jc.density(sheet, 16)[4:12, :8], rtol=1e-11)


@pytest.mark.parametrize("amplitudes", [[1.5, 0.5], [1.5, 0.5, 0.7]])
def test_the_phase_space_cuts_lie_on_the_wave(amplitudes):
    sheet = jc.sine_waves(amplitudes, 16)
    for axes in jc.plot_sheet(sheet.replace(u=jnp.cos(2 * np.pi * sheet.q)), "phase").axes:
        x, u = np.concatenate(axes.collections[0].get_segments()).T
        q = np.arccos(np.clip(u, -1, 1)) / (2 * np.pi)
        np.testing.assert_allclose(abs(x - 0.5), abs(q + 1.5 * np.sin(2 * np.pi * q) / (2 * np.pi) - 0.5), atol=1e-2)
        assert np.ptp(u) == pytest.approx(2)


@pytest.mark.parametrize(
    "kind",
    ["mesh", "phase", "lines", "cube", "history"]
    + [pytest.param(kind, marks=pytest.mark.slow) for kind in ("streams", "velocity", "dispersion", "level")],
)
def test_each_kind_of_picture_is_drawn(run, kind):
    assert jcoldice("plot", run / "snapshot_002.h5", "--kind", kind, "--centre", "0.1,0.1").exit_code == 0
    # The text alone would give at most 256 greys.
    assert len(Image.open(run / f"snapshot_002_{kind}.png").getcolors(2**24)) > 260


def test_a_folder_gives_an_animation(run):
    assert jcoldice("plot", run, "--kind", "lines").exit_code == 0
    with Image.open(run / "lines.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--kind", "stream"], "did you mean 'streams'"),
        (["--centre", "a,b"], "numbers between commas"),
        (["--centre", "1,2,3"], "2 of them"),
        (["--zoom", "0"], "above zero"),
        (["--pixels", "100000"], "at most"),
        (["--out", "x.h5"], "ending"),
    ],
)
def test_bad_options_are_named(run, options, message):
    result = jcoldice("plot", run / "snapshot_000.h5", *options)
    assert result.exit_code == 2 and message in result.output


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the threshold 1e-30 is too tight")
def test_a_run_goes_on_and_resumes_when_all_of_its_sheet_has_been_released(tmp_path):
    (run_file := tmp_path / "run.toml").write_text(RUN_FILE.replace("5e-5", "1e-30\nmax_level = 0\nrelease = true"))
    for times in "[0.02]", "[0.02, 0.03]":
        assert jcoldice("run", run_file, "--out", tmp_path, "--resume", "--set", f"output.at={times}").exit_code == 0
    last = jc.read_snapshot(tmp_path / "snapshot_001.h5")
    assert (last.history[-1]["simplices"], last.history[-1]["particles"]) == (0, 8**2 * 8**2)
    assert float(jc.total_mass(last.state.sheet)) == pytest.approx(1, rel=1e-12)
