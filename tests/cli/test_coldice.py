"""ColDICE's own parameter files, `init`, and what a run says of its settings."""

import json
import shutil
import tomllib
from pathlib import Path

import commands
import numpy as np
import pytest
from oracles import SHARED, needs_shared

import jcoldice as jc
from jcoldice.runfile.meaning import solver_of
from jcoldice.runfile.settings import KINDS
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import read_run_file

WAVES = """\
init.type sineWaves
init.amplitude 40 30   # over the first scale factor
init.resolution 8 8
solver.fftGridLevel 4
solver.invariantThreshold 1.E-4
solver.cflRhoMax 0.1
solver.aEnd 0.04
solver.fftWisdom 1
solver.nThreads 8
dump.meshEvery 10
dump.amrEvery 20
dump.densityAt 0.02:0.03:0.01
"""
BOXES = """\
init.type composite
solver.mass 3
solver.tEnd 0.02
solver.fftGridLevel 4
init.add box
init.x0 0 0 0 0
init.delta 0.4 0.2 0 0
init.angularMomentum 2
init.velVector -0.1 0.3
init.resolution 2 2
init.add box
init.x0 -0.5 -0.5 0 0
init.delta 0.4 0.4 0 0
init.angularMomentum -1
init.resolution 2 2
"""


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def saved(text, name="run.ini"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saved


def test_a_parameter_file_gives_the_run_of_its_run_file_with_its_dumps_as_snapshots(saved, tmp_path):
    result = commands.jcoldice("run", saved(WAVES), "--set", "output.pictures=false", "--out", "ini")
    assert result.exit_code == 0 and result.stdout.count("solver.fftWisdom, solver.nThreads") == 1
    plain = saved(commands.RUN_FILE + "pictures = false", "plain.toml")
    assert commands.jcoldice("run", plain, "--out", "toml").exit_code == 0
    found, expected = (commands.arrays(tmp_path / name / "snapshot_002.h5")["density"] for name in ("ini", "toml"))
    np.testing.assert_array_equal(found, expected)
    steps = [int(jc.read_snapshot(file).state.steps) for file in sorted(tmp_path.glob("ini/snapshot_step_*.h5"))]
    assert steps == list(range(10, len(commands.history(tmp_path / "ini")), 10)) != []


@pytest.mark.parametrize("text", [WAVES, BOXES], ids=["waves", "boxes"])
def test_info_prints_the_same_run_as_a_run_file_however_the_file_was_saved(text, saved):
    file = saved(text)
    file.write_bytes(text.replace("\n", "\r\n").replace(" ", "\t").encode("utf-8-sig"))
    printed = saved(commands.jcoldice("info", file, "--toml").stdout, "same.toml")
    first, second = (json.loads(commands.jcoldice("info", each, "--json").stdout) for each in (saved(text), printed))
    assert first["settings"] == second["settings"] and tomllib.loads(printed.read_text())["scheme"] == "paper"


def test_boxes_have_their_corners_masses_velocities_and_spins(saved):
    setup = prepare(read_run_file(saved(BOXES)))
    sheet = setup.sheet()
    for label, (low, high, spin, mass) in enumerate([([0, 0], [0.4, 0.2], 2, 1), ([-0.5, -0.5], [-0.1, -0.1], -1, 2)]):
        own = (sheet.node_fields["sheet"] == label) & sheet.node_mask
        x, arm = sheet.x[own], sheet.x[own] - (np.add(low, high) / 2)[None]
        np.testing.assert_allclose([x.min(0), x.max(0)], [low, high], atol=1e-15)
        np.testing.assert_allclose(
            sheet.u[own], np.array([[-0.1, 0.3]]) + spin * arm[:, ::-1] * np.array([[-1, 1]]), atol=1e-15
        )
        assert sheet.mass[own[sheet.simplices[:, 0]]].sum() == pytest.approx(mass)
    assert setup.settings.gravity.origin == [-1, -1] and setup.settings.time_step.longest == 0.01


def test_the_phased_wave_is_the_gradient_of_its_potential(saved):
    sheet = prepare(read_run_file(saved("init.type phasedWave\ninit.resolution 4 4\ninit.k 2\n"))).sheet()

    def potential(q):
        return -np.cos(2 * np.pi * q[:, 0] + 0.5 / 4 * np.cos(4 * np.pi * q[:, 1])) / (2 * np.pi) ** 2

    slope = np.stack([potential(np.asarray(sheet.q) + 1e-20j * step).imag / 1e-20 for step in np.eye(2)], 1)
    np.testing.assert_allclose([sheet.displacement, sheet.u / 0.05**0.5], [0.05 / 0.15 * slope] * 2, atol=1e-14)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solver.symmetry CENTRAL", "line 13, solver.symmetry: changes the run"),
        ("init.orientation 1 1", "init.orientation: is unknown, or not supported"),
        ("solver.aend 1", "did you mean 'solver.aEnd'"),
        ("units.length 3e22", "units.length"),
        ("staticSolver.potential PLUMMER", "PLUMMER is not supported"),
        ("solver.cflGrid fast", "solver.cflGrid: takes"),
        ("dump.meshAt times.txt", "start:stop:every"),
        ("dump.meshAt 0.01:0.02:0", "interval above zero"),
        ("dump.meshAt 0.01::1e-12", "at most 10,000 times"),
    ],
)
def test_a_key_that_would_change_the_physics_is_refused_by_name(line, message, saved):
    result = commands.jcoldice("run", saved(WAVES + line))
    assert result.exit_code == 2 and message in result.output


@pytest.mark.parametrize(
    ("lines", "at"),
    [
        ("dump.meshAt 0.5", [0.5]),
        ("dump.meshAt = [0.25, 0.5]; 0.75", [0.25, 0.5, 0.75]),
        ("dump.fatMeshAt: 0.3::0.3", [0.3, 0.6, 0.9]),
        ("dump.meshAt {0.3:0.3}", [0.3, 0.6, 0.9]),
        ("dump.meshAt 0.1:0.3:0.1,0.8", [0.1, 0.2, 0.3, 0.8]),
        ("dump.meshAt times.txt", [0.2, 0.4, 0.6]),
        ("solver.dumpInitialMesh", [0]),
    ],
)
def test_the_times_of_dumps_come_in_all_the_forms_of_the_authors_parser(lines, at, saved):
    saved("0.2 0.4\r\n6e-1\n7\n", "times.txt")
    content = read_run_file(saved(f"init.cosmo 0\ndump.fatMeshEvery 7\n{lines}")).content
    assert content["output"] == {"at": [*at, 1], "every": [7]}


@pytest.mark.parametrize("values", ["= 0.1, 0.2, 0.3", ": [0.1,0.2,0.3]", "{0.1 0.2}, 0.3", " 0.1:0.2:0.3"])
def test_commas_brackets_and_colons_part_values(values, saved):
    content = read_run_file(saved(f"init.cosmo=0\ninit.amplitude{values}")).content
    assert content["initial"]["amplitudes"] == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("lists", "dim"),
    [
        ("init.x0 0 0 0 0\ninit.x0 -1 -1", 2),
        ("init.x0 0 0 0 0 -1 -1\ninit.velVector 1 0 0 1", 2),
        ("init.resolution 4 4\ninit.resolution 4 4\ninit.add none", 2),
        ("init.x0 0 0 0 0 0 0\ninit.x0 -1 -1 -1", 3),
        ("init.resolution 4 4 4", 3),
        ("init.resolution 4 4 4 4 4 4", 3),
    ],
)
def test_the_dimension_of_two_boxes_is_that_of_each(lists, dim, saved):
    content = read_run_file(saved(f"init.type composite\ninit.add box\ninit.add box\n{lists}")).content
    assert len(content["initial"]["patches"][0]["centre"]) == dim


@pytest.mark.parametrize("key", ["projection.useVerticesThreshold", "solver.maxAmrLevel", "solver.maxSimplexLevel"])
def test_keys_that_change_the_authors_projection_are_not_called_idle(key, saved):
    notes = [note for note in read_run_file(saved(f"{WAVES}{key} 3")).notes if key in note]
    assert len(notes) == 1 and "the results can differ" in notes[0]


@pytest.mark.slow
def test_boxes_are_free_unless_made_periodic_and_then_feel_their_images(saved):
    """Two boxes that are half of a periodic box apart pull each other equally in both directions."""
    text = "init.type composite\nsolver.fftGridLevel 5\n" + "".join(
        f"init.add box\ninit.x0 {x} -0.1 0 0\ninit.delta 0.2 0.2 0 0\ninit.resolution 3 3\n" for x in (-0.6, 0.4)
    )
    assert "initial.periodic=true" in commands.jcoldice("info", saved(text)).output
    pulls = []
    for overrides, corner in ([], -0.6), (["initial.periodic=true"], 0.4):
        setup = prepare(read_run_file(saved(text), overrides))
        sheet = setup.sheet()
        own = (sheet.node_fields["sheet"] == 0) & sheet.node_mask
        assert sheet.x[own, 0].min() == pytest.approx(corner) and jc.total_mass(sheet) == pytest.approx(1)
        pulls.append(float(jc.acceleration(sheet, solver_of(setup.settings))[own, 0].mean()))
    assert pulls == pytest.approx([2 * 0.5 / 1, 0], abs=0.03)


@pytest.mark.slow
def test_periodic_boxes_cross_the_seam_and_a_first_dump_does_not_hinder_an_earlier_resume(saved, tmp_path):
    text = BOXES.replace("-0.1 0.3", "-60 0").replace("2 2", "3 3") + "solver.invariantThreshold 1e-2\n"
    options = "--set=initial.periodic=true", "--set=output.pictures=false", "--resume", "--out"
    assert commands.jcoldice("run", saved(text), *options, "out").exit_code == 0
    last = jc.read_snapshot(tmp_path / "out" / "snapshot_000.h5")
    assert last.state.sheet.x.min() < -0.5 and last.density.mean() == pytest.approx(1)
    saved(text + "solver.dumpInitialMesh 1")
    assert [commands.jcoldice("run", "run.ini", *options, out).exit_code for out in ("out", "new")] == [0, 0]
    assert jc.read_snapshot(tmp_path / "new" / "snapshot_000.h5").state.sheet.time == 0


@needs_shared
@pytest.mark.parametrize(
    ("name", "simplices", "threshold"),
    [
        ("sineWaves", 2 * 256**2, 5e-8),
        ("chaos", 2 * 64**2, 5e-8),
        ("cosmo", 6 * 8**3, 5e-8),
        ("phased_1024", 2 * 128**2, 5),
        ("twoSquares", 4 * 128**2, 5e-6),
    ],
)
def test_the_authors_files_are_understood(name, simplices, threshold):
    facts = json.loads(commands.jcoldice("info", SHARED / "userfiles" / "coldice" / f"{name}.ini", "--json").stdout)
    assert (facts["simplices"], facts["settings"]["refinement"]["threshold"]) == (simplices, threshold)


@pytest.mark.parametrize("kind", KINDS)
def test_init_writes_a_sound_run_file_and_never_over_another(kind, saved):
    assert commands.jcoldice("init", kind).exit_code == 0 and commands.jcoldice("init", kind).exit_code == 2
    if kind == "snapshot":
        shutil.copy(Path(__file__).parents[1] / "data" / "release_0.1.0" / "two_devices.h5", "snapshot.h5")
    result = commands.jcoldice("info", f"{kind}.toml")
    assert (result.exit_code == 0 and "warning" not in result.output) or (
        kind == "gadget" and "ics.hdf5" in result.output
    )


@pytest.mark.filterwarnings("always::jcoldice.AccuracyWarning")
@pytest.mark.parametrize(
    ("settings", "status", "message"),
    [
        (["cosmology.h=67.7"], 2, "must be about 0.677"),
        (["cosmology.H0=67.7"], 2, "h = H0 / 100"),
        (["initial.amplitudes=[40.0, 30.0]"], 0, "warning: run.toml, --set initial.amplitudes"),
        (["time_step.cfl=25"], 0, "not a percentage"),
        (["output.at=[2, 3]"], 0, "write z in place of at"),
        (["cosmology.omega_b=0.05"], 0, "cosmology.omega_b: no effect"),
        (["time_step.fixed=0.1", "time_step.cfl=0.5"], 0, "time_step.cfl: no effect beside a fixed step"),
    ],
)
def test_slips_and_idle_settings_are_never_silent(settings, status, message, saved):
    saved(commands.RUN_FILE, "run.toml")
    result = commands.jcoldice("info", "run.toml", *(f"--set={setting}" for setting in settings))
    assert result.exit_code == status and message in result.output
