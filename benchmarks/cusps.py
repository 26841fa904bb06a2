"""The haloes of docs/validation.md, with nested patches. Usage: python benchmarks/cusps.py FOLDER [PART ...]"""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from runs import FIGURES, Run, kept, main, slope

import jcoldice as jc

EDGES = 10 ** np.arange(-3.7, -0.45, 0.1)
RADII = np.sqrt(EDGES[1:] * EDGES[:-1])


def profile_of(state: jc.State) -> np.ndarray:
    """Around the densest point near the centre, found with shrinking spheres, since a core wanders by a voxel."""
    _, x, _ = map(np.asarray, jc.sample_particles(state.sheet, 2_000_000))
    centre = np.full(state.sheet.dim, 0.5)
    for radius in 0.05 * 0.8 ** np.arange(20):
        offset = (x - centre + 0.5) % 1 - 0.5
        if (inside := np.linalg.norm(offset, axis=1) < radius).sum() < 3000:
            break
        x, centre = x[inside], centre + offset[inside].mean(0)
    return np.asarray(jc.radial_profile(state, centre, EDGES))


def slopes(profile: np.ndarray, *ranges: tuple[float, float]) -> str:
    within = [(low, high, (low < RADII) & (high > RADII)) for low, high in ranges]
    return "; ".join(f"{slope(np.log(RADII[r]), profile[r]):.2f} from {low:g} to {high:g}" for low, high, r in within)


def summary(run: Run) -> str:
    rows = run.history
    return (
        f"{len(rows)} steps, {rows['seconds'].sum() / 60:.1f} minutes, {rows['sheet_share'][-1]:.0%} sheet, "
        f"energy error {run.energy_error:.1e}"
    )


def cusp(folder: Path, example: str, depths: tuple[int, ...], ranges: list[tuple[float, float]], law: float) -> None:
    figure = Figure((10, 3.6), layout="constrained")
    plain, scaled = figure.subplots(1, 2, sharex=True)
    for levels in depths:
        run = Run(folder / f"{example}_{levels}", example, {"zoom.levels": levels})
        print(f"{levels} levels: {summary(run)}")
        for index in -2, -1:
            snapshot = run.snapshot(index)
            profile, a = profile_of(snapshot.state), float(snapshot.state.sheet.time)
            print(f"  a = {a:g}: {slopes(profile, *ranges)}", flush=True)
        shown = snapshot.grid.spacing[0] / 2**levels < RADII
        plain.loglog(RADII[shown], profile[shown], label=f"{levels} levels")
        scaled.semilogx(RADII[shown], (profile * RADII**law)[shown])
    plain.set(xlabel="r / box", ylabel=f"density / mean at a = {a:g}")
    scaled.set(xlabel="r / box", ylabel=f"the same, times $r^{{{law}}}$", ylim=(0, None))
    plain.legend()
    figure.savefig(FIGURES / f"{example}.png", dpi=90)


def two_waves(folder: Path) -> None:
    cusp(folder, "cusp_2d", (3, 4, 5), [(0.001, 0.032), (0.0005, 0.016), (0.001, 0.01), (0.002, 0.02)], 1.14)


def collapse(folder: Path) -> None:
    """At the first shell crossing, along one, two and three axes at once."""

    def profile(strengths: tuple[int, ...]) -> dict[str, np.ndarray]:
        cosmology, dim = jc.Cosmology(), len(strengths)
        cells, grid, zoom = (192, 256, jc.Zoom(2, [0.5, 0.5])) if dim == 2 else (40, 80, None)
        solver = jc.Solver(grid, cosmology, scheme="accurate", zoom=zoom, refinement=None)
        state = jc.evolve(jc.sine_waves(0.0005 * np.array(strengths), cells, cosmology, 0.0005), solver, 0.029)
        state = jc.evolve(state, solver, jc.first_shell_crossing(state, solver, 0.1).time)
        return {"a": state.sheet.time, "profile": jc.radial_profile(state, [0.5] * dim, EDGES)}

    for strengths in (18, 12), (18, 18), (18, 18, 18):
        found = kept(folder / f"crossing_{'_'.join(map(str, strengths))}.npz", partial(profile, strengths))
        ranges = (0.0002, 0.002), (0.001, 0.01), (0.004, 0.04)
        print(f"{strengths} at a = {found['a']:.5f}: {slopes(found['profile'], *ranges)}", flush=True)


if __name__ == "__main__":
    main(__doc__, two_waves, collapse)
