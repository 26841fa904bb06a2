"""Programs and runs of the releases keep working. `released.py` recorded the data, with each release installed."""

import json
import shutil

import commands
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released
from released import home

import jcoldice as jc
from jcoldice.mesh_arrays.pieces import pieces_of, simplex_keys
from jcoldice.runfile.settings import Settings

RUNS = [(version, name) for version, names in released.RUNS.items() for name in names]
FILES = sorted(released.DATA.rglob("*.h5"))


def recorded(version, name):
    return np.load(home(version) / "results.npz")[name]


def test_every_name_argument_key_and_flag_is_there_and_whatever_is_new_is_optional():
    now, then = released.interface(), json.loads((released.DATA / "interface.json").read_text())
    assert len(then) > 250 and set(then) <= set(now)
    for name, old in then.items():
        if name in ("Sheet", "State", "Schedule", "Fit"):  # Only starts and runs make these.
            continue
        positional, new = ([a for a in given if not str(a).startswith("*")] for given in (old, now[name]))
        assert new[: len(positional)] == positional and set(old) <= set(now[name]), name
        assert all(argument.endswith("=") for argument in set(now[name]) - set(old)), name
    sections = {name.split()[0] for name in then}
    assert [name for name in set(now) - set(then) if now[name] == ["required"] and name.split()[0] in sections] == []


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(released.DATA)))
def test_every_stored_snapshot_opens_whole_and_is_the_same_once_written_again(path, tmp_path):
    snapshot = jc.read_snapshot(path)
    sheet = snapshot.state.sheet
    with h5py.File(path) as file:
        np.testing.assert_array_equal(sheet.u[: sheet.node_count], file["nodes/u"])
        assert (snapshot.solver is not None) == ("solver" in file.attrs or file.attrs["settings"] != "{}")
        stored = json.loads(file.attrs["settings"])
    if stored:
        assert snapshot.solver.scheme == stored.get("scheme", "paper")
        assert snapshot.solver.strict == stored.get("strict", False)
        assert (sheet.universe is not None) == snapshot.expanding
    jc.write_snapshot(tmp_path / "again.h5", snapshot)
    again = jc.read_snapshot(tmp_path / "again.h5")
    assert jax.tree.structure((again.state, again.solver)) == jax.tree.structure((snapshot.state, snapshot.solver))
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves((one.state, one.solver))) for one in (again, snapshot)))


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(released.DATA)))
def test_a_migrated_run_leaves_no_setting_to_a_default_that_does_anything(path):
    """A key may be missing only if it is off. So a new default of any key, or a new key that is on, fails here."""
    if not (stored := jc.read_snapshot(path).settings):
        return
    for name, section in Settings.model_validate(stored).model_dump(exclude={"run"}).items():
        keys = section if isinstance(section, dict) else {}
        defaulted = {key: value for key, value in keys.items() if key not in stored[name] and value is not None}
        assert defaulted == {} and (name in stored or section is None), name


#: Since those releases, the table of growth has changed by 1e-8, and the hybrid scheme's force in short waves.
CHANGED_BY = {"zoom.toml": 3e-6, "hybrid.toml": 0.01}


@pytest.mark.filterwarnings("ignore:by t = .* so much of a body has left")
@pytest.mark.parametrize(
    ("version", "name"),
    [pytest.param(*run, marks=[] if run[1] == "field.toml" else pytest.mark.slow) for run in RUNS],
)
def test_a_stored_run_resumes_from_its_own_run_file_and_ends_as_it_did_in_its_release(version, name, tmp_path):
    file = home(version) / name
    shutil.copytree(file.with_suffix(""), tmp_path, dirs_exist_ok=True)
    result = commands.jcoldice("run", file, "--out", tmp_path, "--resume", "--set", "output.pictures=false")
    assert result.exit_code == 0 and "resuming at" in result.stdout, result.output
    found, expected = released.ending(tmp_path), recorded(version, file.stem)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=CHANGED_BY.get(name, 1e-12))
    if name == "hybrid.toml":  # Its steps are still the same, which are the first of four columns after the density.
        steps = slice(32**2, 32**2 + (len(found) - 32**2) // 4)
        np.testing.assert_allclose(found[steps], expected[steps], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "until", "error"), [("paper", 0.3, 1e-12), ("fixed", 0.3, 1e-3), ("orbit", 3.0, 1e-6)]
)
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_snapshot_from_python_goes_on_with_its_own_solver(name, until, error):
    snapshot = jc.read_snapshot(home("0.3.0") / f"python_{name}.h5")
    ended = jc.simulate(snapshot.state, snapshot.solver, until).sheet
    np.testing.assert_allclose(ended.x, recorded("0.3.0", f"python_{name}"), rtol=0, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [("0.1.0", "run.toml"), ("0.2.0", "coldice.ini")])
def test_the_papers_scheme_keeps_its_numbers_in_run_files(version, name, tmp_path):
    file, named = home(version) / name, ["--set", "scheme=paper"] if name.endswith(".toml") else []
    assert commands.jcoldice("run", file, "--out", tmp_path, "--set", "output.pictures=false", *named).exit_code == 0
    np.testing.assert_allclose(released.ending(tmp_path), recorded(version, file.stem), rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the lattice does not resolve")
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_the_papers_scheme_keeps_its_numbers_in_python():
    def loss(amplitudes, omega_m):
        cosmology = jc.Cosmology(omega_m)
        sheet = jc.sine_waves(amplitudes, 8, cosmology).with_capacity(1500)
        solver = jc.Solver(16, cosmology, jc.Refinement(5e-5), scheme="paper")
        return (jc.density(jc.evolve(sheet, solver, 0.035), 16) ** 2).mean()

    found = jax.jit(jax.value_and_grad(loss, (0, 1)))(jnp.array([0.4, 0.3]), 0.3)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), recorded("0.1.0", "gradient"), rtol=1e-9)
    cosmology, noise = jc.Cosmology(0.3), np.load(home("0.1.0") / "noise.npy")
    np.testing.assert_allclose(jc.white_noise(1, (8, 8, 8)), noise, atol=1e-5)
    sheet = jc.gaussian_sheet(noise, lambda k: 3 * jnp.exp(-(k**4)), 10.0, cosmology)
    found = jc.density(jc.simulate(sheet, jc.Solver(8, cosmology, scheme="paper"), 1.0), 4)
    np.testing.assert_allclose(found.ravel(), recorded("0.1.0", "random_field_in_3d"), rtol=1e-9)


@pytest.mark.slow
def test_a_stored_sheet_with_particles_and_patches_gives_the_maps_that_it_gave():
    state, window = jc.read_snapshot(home("0.2.0") / "last.h5").state, jc.Grid((6, 6), 0.3, 0.4, periodic=False)
    maps = jc.density(state, window, subdivisions=2), jc.mean_velocity(state, 6), jc.velocity_dispersion(state, 6)
    expected = recorded("0.2.0", "maps_with_particles_and_patches")
    np.testing.assert_allclose(np.hstack([np.ravel(values) for values in maps]), expected, rtol=1e-9, atol=1e-12)


def test_the_first_releases_snapshot_from_two_devices_is_cut_anew_on_two():
    """Five cells a side, whose cut lies elsewhere on today's curve."""
    snapshot = jc.read_snapshot(home("0.1.0") / "two_devices.h5", devices=2)
    sheet = snapshot.state.sheet
    for piece, (first, stop) in zip(pieces_of(sheet), sheet.partition.stretch, strict=True):
        assert first <= simplex_keys(piece).min() <= simplex_keys(piece).max() < stop
    expected = jc.read_snapshot(home("0.1.0") / "two_devices.h5").density
    np.testing.assert_allclose(jc.density(snapshot.state, expected.shape), expected, rtol=1e-12)
