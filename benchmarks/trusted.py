"""How far a run's spectrum and halo counts can be trusted, from runs of the same field with 64 times the nodes.

Usage: python benchmarks/trusted.py FOLDER [SPACING ...]. The finer runs take some minutes each, and are kept in FOLDER.
The spacings of the nodes are in Mpc/h, and 0 stands for a faint field.
"""

import sys
from itertools import product
from pathlib import Path

import jax
import numpy as np

import jcoldice as jc
from jcoldice.measure.trust import least_trusted_members, trusted_wave_number

jax.config.update("jax_enable_x64", True)
NODES, TIMES, COSMOLOGY = 24, (0.25, 0.5, 1.0), jc.Cosmology(0.31)


def run(nodes: int, box: float, solver: jc.Solver) -> list[jc.State]:
    states = [jc.gaussian_sheet(jc.white_noise(1, (nodes,) * 3), jc.eisenstein_hu(COSMOLOGY), box, COSMOLOGY)]
    for a in TIMES:
        states.append(jc.simulate(states[-1], solver, a))
    return states[1:]


def power(state: jc.State) -> np.ndarray:
    return np.asarray(jc.power_spectrum(jc.density(state, 2 * NODES, band_limited=True))[1])[: NODES // 2]


def finer(folder: Path, spacing: float) -> dict[str, np.ndarray]:
    if not (path := folder / f"finer_{spacing:g}.npz").exists():
        states = run(4 * NODES, NODES * spacing, jc.Solver())
        np.savez(path, power=[power(state) for state in states], members=jc.find_haloes(states[-1]).members / 64)
    return dict(np.load(path))


def faint() -> None:
    """The schemes that refine need a smooth field. A faint one has linear theory's power."""
    spectrum = jc.eisenstein_hu(COSMOLOGY, sigma8=1e-3)
    start = jc.gaussian_sheet(jc.white_noise(1, (2 * NODES,) * 3), spectrum, 500.0, COSMOLOGY)
    right = power(start.replace(hybrid=True)) * float(COSMOLOGY.growth(1.0).first / COSMOLOGY.growth(0.02).first) ** 2
    for scheme, grid in product(("hybrid", "accurate", "paper"), (NODES, 2 * NODES, 4 * NODES)):
        solver = jc.Solver(grid, scheme=scheme, refinement=None)
        print(f"faint, {scheme}, grid {grid}:", judged(jc.evolve(start, solver, 1.0), solver, right), flush=True)


def judged(state: jc.State, solver: jc.Solver, right: np.ndarray) -> str:
    errors, shells = power(state) / right - 1, int(trusted_wave_number(state, solver) / (2 * np.pi) - 0.1)
    good, worst = np.argmax([*(abs(errors) > 0.05), True]), abs(errors[:shells]).max(initial=0)
    return f"{good} shells are good to 5%; {shells} are trusted, and are off by {worst:.1%}"


def main(folder: Path, spacings: list[float]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if 0 in spacings:
        faint()
    solvers = {f"grid {n}": jc.Solver(n) for n in (NODES, 2 * NODES, 4 * NODES)}
    solvers |= {f"{n} steps at first": jc.Solver(time_step=jc.TimeStep(steps=n)) for n in (2, 5, 10)}
    for spacing in filter(None, spacings):
        reference = finer(folder, spacing)
        for name, solver in solvers.items():
            for a, state, right in zip(TIMES, run(NODES, NODES * spacing, solver), reference["power"], strict=True):
                print(f"{spacing:g} Mpc/h, {name}, a = {a}:", judged(state, solver, right))
            least = np.array([20, 50, 100, 200, least_trusted_members(state.sheet, solver)])[:, None]
            counts = [(members >= least).sum(1) for members in (jc.find_haloes(state).members, reference["members"])]
            print(f"  haloes from {least.ravel()} members: {counts[0]} for {counts[1]}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), list(map(float, sys.argv[2:])) or [0, 1, 2, 4, 8, 16])
