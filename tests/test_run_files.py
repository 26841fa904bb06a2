"""Every run file under examples/, run by the command at a small size and checked against theory.

The files shrink to the same few shapes, so that they share their compiled programs.
"""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from commands import arrays, jcoldice
from scipy.integrate import quad, solve_ivp

import jcoldice as jc

EXAMPLES = Path(__file__).parents[1] / "examples"

ACCURATE_SIZE = ["initial.cells=8", "gravity.grid=16", "output.pictures=false"]
#: The paper's scheme smooths the force, and so needs twice the resolution to come within a few percent of theory.
PAPER_SIZE = ["initial.cells=16", "gravity.grid=32", "output.pictures=false"]
SIZES = {"paper": PAPER_SIZE, "accurate": ACCURATE_SIZE, "hybrid": [*ACCURATE_SIZE, "gravity.grid=32"]}
#: A threshold must suit the lattice, or the mesh would outgrow its arrays and compile again.
LOOSE = ["refinement.threshold=1e-3"]
BEFORE_CROSSING = ["output.at=[0.02]"]
#: A box this small holds only waves from beyond the cut-off, which stay linear to the present day.
LINEAR_BOX = ["initial.box=2.0"]
ONE_LEVEL = ["zoom.levels=1", "zoom.grid=16"]
SHORT_ORBIT = ["output.at=[1.0]"]


def waves_follow_zeldovich(snapshots, stated):
    """The amplitudes grow as a. Without gravity they would fall 20% short, and second order adds up to 2%."""
    settings, data = jc.read_snapshot(snapshots[-1]).settings, arrays(snapshots[-1])
    expected = np.array(settings["initial"]["amplitudes"]) * 0.02 / stated["cosmology"]["a_start"]
    wave = np.sin(2 * np.pi * data["nodes/q"]) / (2 * np.pi)
    np.testing.assert_allclose((data["nodes/displacement"] * wave).sum(0) / (wave**2).sum(0), expected, rtol=0.03)


def displacements_grow_linearly(snapshots, stated):
    """The growing mode of a flat universe with a cosmological constant is the integral of Heath (1977)."""
    omega_m, times = stated["cosmology"]["omega_m"], stated["output"].get("at", [0.1, 1.0])

    def hubble(a):
        return np.sqrt(omega_m / a**3 + 1 - omega_m)

    early, late = (hubble(a) * quad(lambda x: (x * hubble(x)) ** -3, 0, a)[0] for a in (times[0], times[-1]))
    first, last = (arrays(snapshots[i])["nodes/displacement"].std() for i in (0, -1))
    assert last / first == pytest.approx(late / early, rel=0.05 if stated.get("scheme") == "paper" else 0.01)


def centre_follows_its_orbit(snapshots, stated):
    """The reference integrates equation (39) of the paper, with the paper's parameters and start."""

    def potential(x, y):
        return np.log(0.2**2 + x**2 + y**2 / 0.9**2 - (x**2 - y**2) * np.sqrt(x**2 + y**2) / 2) / 2

    def rates(_, z):
        return [*z[2:], *(-potential(*(z[:2] + 1e-20j * axis)).imag / 1e-20 for axis in np.eye(2))]

    expected, data = solve_ivp(rates, (0, 1), [1, 0, 0, 0.4], rtol=1e-10, atol=1e-12).y[:, -1], arrays(snapshots[-1])
    centre = np.abs(data["nodes/q"]).sum(1).argmin()
    np.testing.assert_allclose([*data["nodes/x"][centre], *data["nodes/u"][centre]], expected, atol=1e-4)


def satellite_starts_to_fall(snapshots, stated):
    """In a short time t it gains the speed g t, with the pulls of the halo, the disc and the bulge at 25 kpc."""
    masses = 5.4e11 * (np.log(40.6 / 15.6) - 25 / 40.6), 6.8e10 * (25 / np.hypot(25, 3.28)) ** 3, 5e9 * 0.9976
    gained = jc.momentum(jc.read_snapshot(snapshots[-1]).state)[0] / 2e6
    assert float(gained) == pytest.approx(-4.30091e-6 * sum(masses) / 25**2 * 0.002, rel=1e-3)


CASES = {
    "satellite": (["initial.cells=2", "output.at=[0.002]", "refinement.enabled=false"], satellite_starts_to_fall),
    "chaotic_patch": (SHORT_ORBIT, centre_follows_its_orbit),
    "cusp_2d": (BEFORE_CROSSING + ONE_LEVEL, waves_follow_zeldovich),
    "cusp_3d": ([*BEFORE_CROSSING, *ONE_LEVEL, "time_step.steps=20"], waves_follow_zeldovich),
    "sweep_ratio": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "three_sine_waves": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "two_sine_waves": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "cold_box": (["initial.box=2.0", "initial.wdm_mass_kev=0.25", "output.z=[9, 0]"], displacements_grow_linearly),
    "survey": (
        [
            *LINEAR_BOX,
            "initial.wdm_mass_kev=0.25",
            "output.z=[9, 0]",
            "measure.take=power",
            "measure.smoothing=0",
            "light_cone.z=0.001",
        ],
        displacements_grow_linearly,
    ),
    "galaxy_mock": (
        [*LINEAR_BOX, "initial.wdm_mass_kev=0.25", "output.z=[9, 0]", "precision=float64"],
        displacements_grow_linearly,
    ),
    "warm_dark_matter": (LINEAR_BOX, displacements_grow_linearly),
    "warm_halo": ([*LINEAR_BOX, *ONE_LEVEL, "time_step.steps=20"], displacements_grow_linearly),
    "paper/chaos": (SHORT_ORBIT, centre_follows_its_orbit),
    "paper/sine_waves": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "paper/sine_waves_energy": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "paper/sine_waves_full": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "paper/three_sine_waves": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "paper/two_sine_waves": (BEFORE_CROSSING + LOOSE, waves_follow_zeldovich),
    "paper/warm_dark_matter": (LINEAR_BOX + LOOSE, displacements_grow_linearly),
    "paper/warm_dark_matter_full": ([*LINEAR_BOX, *LOOSE, "time_step.dynamical=0.1"], displacements_grow_linearly),
    "paper/warm_dark_matter_today": (LINEAR_BOX + LOOSE, displacements_grow_linearly),
}


def test_every_run_file_has_a_case():
    assert {path.relative_to(EXAMPLES).with_suffix("").as_posix() for path in EXAMPLES.rglob("*.toml")} == set(CASES)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_each_run_file_keeps_its_mass_and_moves_as_theory_says(name, tmp_path):
    path, (changes, check) = EXAMPLES / f"{name}.toml", CASES[name]
    stated, command = tomllib.loads(path.read_text()), "sweep" if name.startswith("sweep") else "run"
    size = SIZES[stated.get("scheme", "hybrid" if stated["initial"]["kind"] == "spectrum" else "accurate")]
    result = jcoldice(command, path, "--out", tmp_path / "out", *(f"--set={change}" for change in size + changes))
    assert result.exit_code == 0, result.output
    folders = sorted({file.parent for file in tmp_path.rglob("snapshot_*.h5")})
    assert len(folders) == (len(stated["initial"]["amplitudes"]) if command == "sweep" else 1)
    for folder in folders:
        snapshots = sorted(folder.glob("snapshot_*.h5"))
        last = jc.read_snapshot(snapshots[-1])
        assert last.density.sum() * last.grid.voxel_volume == pytest.approx(stated["initial"].get("mass", 1), rel=1e-9)
        check(snapshots, stated)
