"""The hybrid scheme beside particle codes, on random fields from z = 49 to 0: the figures of docs/haloes.md.

Usage: python benchmarks/haloes.py FOLDER [PART ...]. FOLDER keeps each result for the next call.
"""

from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import plain_particles as plain
from matplotlib.figure import Figure
from runs import FIGURES, kept, main, show

import jcoldice as jc
from jcoldice.mesh_arrays.kuhn import flat_sheet

OMEGA_M, START, MAP = 0.31, 0.02, 64
#: The side in Mpc/h, and the particle's mass in keV.
BOXES = {"warm": (14.0, 0.25)}
REGIONS = {"voids": (0, 0.5), "filaments": (0.5, 10), "haloes": (10, np.inf)}


def field(box: float, mass: float | None) -> jc.Sheet:
    cosmology = jc.Cosmology(OMEGA_M)
    spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=mass)
    return jc.gaussian_sheet(jc.white_noise(1, (64,) * 3), spectrum, box, cosmology, START)


def as_sheet(displacement: np.ndarray, velocity: np.ndarray) -> jc.Sheet:
    psi, v = (jnp.reshape(each, (-1, 3)) for each in (displacement, velocity))
    sheet = flat_sheet(jc.Grid((len(displacement) // 2,) * 3))
    return sheet.replace(displacement=psi, u=v * plain.per_growth(jc.Cosmology(OMEGA_M), START), time=jnp.array(START))


def hybrid(grid: int, steps: int) -> jc.Solver:
    return jc.Solver(grid, jc.Cosmology(OMEGA_M), time_step=jc.TimeStep(steps=steps), scheme="hybrid")


def rows(steps: int, start: float = START, end: float = 1.0) -> np.ndarray:
    return plain.bullfrog(jc.Cosmology(OMEGA_M), start, end, steps)


def errors(density: np.ndarray, truth: np.ndarray) -> list[float]:
    squared = np.log(np.maximum(density, 1e-3) / truth) ** 2
    return [np.sqrt(squared[(low <= truth) & (truth < high)].mean()) for low, high in REGIONS.values()]


def converged(folder: Path, name: str) -> list[np.ndarray]:
    """Two runs of 256^3 particles, whose lattices lie a quarter of a voxel apart."""

    def compute(shift: float) -> dict:
        start = [each.astype(np.float32) for each in plain.particles_of(field(*BOXES[name]), 256, shift)]
        return {"density": plain.sheet_map(plain.run(*start, rows(64), 128), MAP, 48)}

    return [kept(folder / f"{name}_converged_{i}.npz", partial(compute, i / 512))["density"] for i in (0, 1)]


def warm(folder: Path) -> None:
    pair = converged(folder, "warm")
    density = jc.density(jc.evolve(field(*BOXES["warm"]), hybrid(128, 40), 1.0), MAP)
    print(f"The two converged runs differ by {np.round(errors(*pair), 3)}.")
    print(f"The errors in {', '.join(REGIONS)} are {np.round(errors(density, np.mean(pair, 0)), 3)}.")


def filament_of(density: np.ndarray) -> np.ndarray:
    """The filament runs along y. It is cut out between the haloes at its ends."""
    return np.roll(np.reshape(density, (128,) * 3), 4, 1)[70:86, :36]


def core_of(truth: np.ndarray) -> np.ndarray:
    return filament_of(truth) > 0.1 * filament_of(truth).max((0, 2), keepdims=True)


def scatter_along(density: np.ndarray, truth: np.ndarray) -> float:
    found, expected = ((filament_of(each) * core_of(truth)).sum((0, 2)) for each in (density, truth))
    return (found / expected).std() / (found / expected).mean()


def beads(folder: Path) -> None:
    """A warm filament, from 32^3 nodes or particles in 7 Mpc/h, on a grid four times as fine."""
    cosmology = jc.Cosmology(OMEGA_M)
    spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=0.25)
    sheet = jc.gaussian_sheet(jc.white_noise(1, (32,) * 3), spectrum, 7.0, cosmology, START)

    def maps() -> dict:
        few, many = (plain.run(*plain.particles_of(sheet, side), rows(40), 128) for side in (32, 128))
        return {
            "particles, by cloud in cell": plain.clouds((plain.sites(few) + few).reshape(-1, 3), 128)[0] * 4**3,
            "the same, mapped as a sheet": jc.density(as_sheet(few, few).replace(hybrid=True), 128),
            "hybrid": jc.density(jc.evolve(sheet, hybrid(128, 40), 1.0), 128),
            "64 times as many particles": jc.density(as_sheet(many, many).replace(hybrid=True), 128),
        }

    cut = kept(folder / "beads.npz", maps)
    *_, truth = cut.values()
    figure = Figure(figsize=(9, 4.2), dpi=120, layout="compressed")
    for axes, (name, density) in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, cut.items(), strict=True):
        print(f"{name}: the mass per length scatters by {scatter_along(density, truth):.3f} about the last run's")
        column = np.maximum((filament_of(density) * core_of(truth).any((0, 1))).mean(2).T, 1e-3)
        image = show(axes, column, [0, 36 * 7 / 128, 0, 16 * 7 / 128], name, (0.2, 6))
    figure.colorbar(
        image, ax=figure.axes, label="column density / mean", ticks=[0.2, 0.5, 1, 2, 5], format="%g"
    ).minorticks_off()
    figure.supxlabel("along the filament [Mpc/h]")
    figure.supylabel("across [Mpc/h]")
    figure.savefig(FIGURES / "beads.png")


if __name__ == "__main__":
    main(__doc__, warm, beads)
