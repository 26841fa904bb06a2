"""Run files without expansion: the potentials, the following grid, and runs backward."""

import numpy as np
import pytest
from commands import jcoldice

import jcoldice as jc
from jcoldice.runfile.meaning import solver_of
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import read_run_file

START = """\
[output]
at = [-0.01, -0.02]
[refinement]
enabled = false
[initial]
kind = "patch"
centre = [10.0, 0.0]
velocity = [0.0, 200.0]
shape = "ball"
size = 1.0
cells = 4
mass = 1e6
[gravity]
constant = 4.3e-6
"""
SUM = """\
[[external.parts]]
kind = "nfw"
mass = 6e11
radius = 16.0
[[external.parts]]
kind = "miyamoto_nagai"
mass = 7e10
radius = 3.0
height = 0.3
"""
GM, NFW = 4.3e-6 * 1e10, np.log(1 + 13 / 4) - 13 / 17


def setup_of(folder, text, *changes):
    (path := folder / "run.toml").write_text(START + text)
    return prepare(read_run_file(path, changes))


@pytest.mark.parametrize(
    ("keys", "pull"),
    [
        ('kind = "point_mass"\nmass = 1e10', GM / 13**3 * np.array([3, 4, 12])),
        ('kind = "point_mass"\nmass = 1e10\ncentre = [0, 0, 12]', GM / 5**3 * np.array([3, 4, 0])),
        ('kind = "plummer"\nmass = 1e10\nradius = 84', GM / 85**3 * np.array([3, 4, 12])),
        ('kind = "nfw"\nmass = 1e10\nradius = 4', GM * NFW / 13**3 * np.array([3, 4, 12])),
        ('kind = "logarithmic"\nspeed = 10\nflattening = 0.5\ncore_radius = 2', 100 / 605 * np.array([3, 4, 48])),
        ('kind = "miyamoto_nagai"\nmass = 1e10\nradius = 2\nheight = 5', GM / 250**1.5 * np.array([3, 4, 180 / 13])),
    ],
)
def test_each_potential_pulls_as_its_formula_says(tmp_path, keys, pull):
    setup = setup_of(tmp_path, "[external]\n" + keys, "initial.centre=[1,0,0]", "initial.velocity=[0,0,0]")
    found = jc.acceleration(jc.patch([3.0, 4.0, 12.0], [0.0] * 3, 1e-9, 1), solver_of(setup.settings))
    np.testing.assert_allclose(found[0], -pull, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "change", "message"),
    [
        ("[external]\nmass = 1.0", "", 'external.mass: is not for kind = "chaotic"'),
        ('[external]\nkind = "nfw"\nmass = 1.0', "", "external.radius: is missing"),
        ('[external]\nkind = "plumer"', "", "did you mean 'plummer'"),
        ('[[external]]\nkind = "nfw"', "", r"write \[\[external.parts\]\]"),
        (SUM.replace("height", "hieght"), "", "did you mean 'height'"),
        (SUM.replace("height", "speed"), "", "in part 2, speed is not for"),
        (SUM, "external.mass=1.0", "stands beside parts"),
        ("", "output.at=[-1.0, 1.0]", "falling ones"),
        ("", "output.at=[1.0, -1.0]", "must rise"),
        ("follow_centre = true\nself_gravity = true\ngrid = 16\n[zoom]\nlevels = 1", "", "gravity.follow_centre"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, text, change, message):
    with pytest.raises(jc.InputError, match=message):
        setup_of(tmp_path, text, *[change] * bool(change))


@pytest.mark.slow
def test_a_satellite_runs_backward_on_a_grid_that_follows_it_and_resumes(tmp_path):
    setup = setup_of(tmp_path, "self_gravity = true\nfollow_centre = true\nconserve_momentum = true\n" + SUM)
    for more in [], ["--resume", "--set", "output.at=[-0.03]"]:
        assert jcoldice("run", tmp_path / "run.toml", "--out", tmp_path / "out", *more).exit_code == 0
    last, expected = jc.read_snapshot(tmp_path / "out" / "snapshot_002.h5"), setup.sheet()
    for until in -0.01, -0.02, -0.03:
        expected = jc.simulate(expected, last.solver, until)
    np.testing.assert_allclose(last.state.sheet.x, expected.sheet.x, atol=1e-10)
    assert last.grid.origin[1] < -5 and last.density.sum() * last.grid.voxel_volume == pytest.approx(1e6, rel=1e-9)
    np.testing.assert_allclose(last.density, jc.density(last.state, last.grid), atol=1e-3)
    history = np.genfromtxt(tmp_path / "out" / "history.csv", delimiter=",", names=True)
    np.testing.assert_allclose(history["angular_momentum_z"], 2e9, rtol=1e-6)
    jc.write_snapshot(tmp_path / "again.h5", last)
    assert jc.potential_energy(expected, jc.read_snapshot(tmp_path / "again.h5").solver) == pytest.approx(
        float(jc.potential_energy(expected, last.solver))
    )


def test_a_body_that_is_given_a_mass_pulls_on_itself_and_one_that_is_not_is_a_tracer(tmp_path):
    gravity = setup_of(tmp_path, SUM).settings.gravity
    assert (gravity.self_gravity, gravity.follow_centre, gravity.conserve_momentum) == (True, "core", "total")
    with pytest.raises(jc.InputError, match="self_gravity: is missing"):
        setup_of(tmp_path, SUM, "scheme=paper")
    (path := tmp_path / "tracer.toml").write_text(START.replace("mass = 1e6", "") + SUM)
    assert not prepare(read_run_file(path)).settings.gravity.self_gravity


def test_a_start_from_a_snapshot_keeps_its_forces_unless_it_names_others(tmp_path):
    first = setup_of(tmp_path, SUM)
    for stored in {"settings": first.settings.model_dump()}, {"solver": solver_of(first.settings)}:
        jc.write_snapshot(tmp_path / "first.h5", jc.Snapshot(first.sheet(), False, **stored))
        (path := tmp_path / "next.toml").write_text('[initial]\nkind = "snapshot"\nfile = "first.h5"\n[output]\nat = 1')
        pulls = [
            jc.acceleration(first.sheet(), solver_of(each.settings)) for each in (first, prepare(read_run_file(path)))
        ]
        np.testing.assert_allclose(*pulls, rtol=1e-12, atol=1e-9)
    assert prepare(read_run_file(path, ["external.kind=none"])).settings.external is None
    with pytest.warns(UserWarning, match="without its solver"):
        jc.write_snapshot(tmp_path / "first.h5", jc.Snapshot(first.sheet(), False, solver=jc.Solver(external=sum)))
    with pytest.raises(jc.InputError, match="functions of your own"):
        prepare(read_run_file(path))
