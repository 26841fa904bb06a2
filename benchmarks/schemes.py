"""The tables of docs/accuracy.md, on one core. Usage: python benchmarks/schemes.py FOLDER [PART ...]

FOLDER keeps the reference runs, waves2d.npz and waves3d.npz: positions `x` at times `a`, of the points `q`.
"""

from functools import partial
from pathlib import Path

import gradients
import jax
import jax.numpy as jnp
import numpy as np
from comparison import timed
from runs import kept, main
from speed import bent_sheet
from timing import best_seconds, set_up

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.stepper.loop import Stepper

SCHEMES = "paper", "accurate"
#: Those of ever finer lattices, from docs/validation.md.
CROSSINGS = {(18, 3): 0.05288, (18, 12): 0.04548, (18, 18): 0.04097}
CROSSINGS |= {(24, 4, 3): 0.03841, (24, 18, 12): 0.02930, (18, 18, 18): 0.03193}
#: By dimension, time and error: the cells and grids that each scheme may choose from.
RACES = {
    (2, 0.02, 1e-5): ([(216, 432), (256, 256), (232, 336)], [(24, 48), (32, 32), (32, 64), (40, 48)]),
    (2, 0.048, 5e-4): ([(160, 384), (192, 320), (192, 384), (128, 512)], [(48, 256), (64, 256), (80, 240), (64, 288)]),
    (3, 0.018, 5e-4): ([(28, 56), (32, 48), (36, 36)], [(8, 8), (8, 16)]),
}


def default_grid(dim: int, cells: int, scheme: str) -> int:
    return cells * (2 if scheme == "paper" else 6 - dim)


def linear(_: Path) -> None:
    def spectrum(sheet: jc.Sheet) -> np.ndarray:
        parts = sheet.displacement.T.reshape(sheet.dim, *[48] * sheet.dim)
        return np.sum([jc.power_spectrum(part, deconvolve=False)[1][:6] for part in parts], 0)

    cosmology = jc.Cosmology(0.3)
    growth = (cosmology.growth(1.0).first / cosmology.growth(0.02).first) ** 2
    for dim in 2, 3:
        noise, power = jc.white_noise(1, (48,) * dim), lambda k: jnp.where(k < 14 * np.pi, 1e-11, 0)
        sheet = jc.gaussian_sheet(noise, power, 1.0, cosmology, 0.02, fixed=True)
        for scheme in SCHEMES:
            grid, rows = default_grid(dim, 24, scheme), []
            state = jc.simulate(
                sheet, jc.Solver(grid, cosmology, scheme=scheme, refinement=None), 1.0, on_step=rows.append
            )
            shares = (spectrum(state.sheet) / spectrum(sheet) / growth)[np.array([0, 2, 5])]
            saved, energy = (
                jc.power_spectrum(jc.density(state, grid))[1][2] / 1e-11,
                max(abs(r["energy_error"]) for r in rows),
            )
            print(
                f"{dim}D {scheme}: {len(rows)} steps, kept {shares.round(4)}, saved {saved:.4f}, energy {energy:.1e}",
                flush=True,
            )


def force(_: Path) -> None:
    """A plane wave before crossing, and a Gaussian whose shells have been pushed out."""

    def blob(cells: int) -> tuple:
        lattice = jc.Grid((cells, cells), 2.0, -1.0, periodic=False)
        flow, density = lambda q: (q * (1 + 0.2 * jnp.exp(-3 * q @ q)), 0 * q), lambda q: jnp.exp(-12.5 * q @ q)
        sheet = jc.sheet_from_function(flow, lattice, density=density)
        q2, x2 = ((z**2).sum(1, keepdims=True) + 1e-30 for z in (sheet.q, sheet.x))
        grid = jc.Grid((4 * cells,) * 2, 2.1, -1.03, periodic=False)
        return sheet, grid, np.expm1(-12.5 * q2) / 25 * sheet.x / x2, q2[:, 0] < 1

    def wave(cells: int) -> tuple:
        return (sheet := jc.sine_waves([0.4, 0], cells)), 4 * cells, sheet.displacement, slice(None)

    pull = jc.acceleration
    for case in wave, blob:
        for sheet, grid, exact, where in map(case, (16, 32, 64)):
            solvers = (
                jc.Solver(grid, gravitational_constant=1 / (4 * np.pi), scheme=scheme, refinement=None)
                for scheme in SCHEMES
            )
            misses = (np.linalg.norm((pull(sheet, s) - exact)[where]) / np.linalg.norm(exact[where]) for s in solvers)
            print(case.__name__, sheet.lattice.shape[0], *(f"{miss:.1e}" for miss in misses), flush=True)


def crossings(_: Path) -> None:
    for strengths, limit in CROSSINGS.items():
        cells, cosmology = {2: 16, 3: 12}[len(strengths)], jc.Cosmology()
        sheet = jc.sine_waves(-0.0005 * np.array(strengths), cells, cosmology, 0.0005)
        solver = jc.Solver(default_grid(sheet.dim, cells, "accurate"), cosmology, scheme="accurate", refinement=None)
        print(strengths, f"{jc.first_shell_crossing(sheet, solver, 0.1).time / limit - 1:+.2%}", flush=True)


def waves(dim: int, cells: int, grid: int, scheme: str, q: np.ndarray, until: float, **limits: float) -> tuple:
    """Where these points of the lattice go, and the CPU time."""
    sheet, solver = (
        jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, jc.Cosmology()),
        jc.Solver(grid, jc.Cosmology(), None, jc.TimeStep(**limits), scheme=scheme),
    )
    program = jax.jit(lambda *inputs: jc.evolve(*inputs, until).sheet.x).lower(sheet, solver).compile()
    x, seconds = timed(program, sheet, solver)
    return np.asarray(x)[np.ravel_multi_index(np.round(2 * cells * q).astype(int).T, (2 * cells,) * dim)], seconds


def races(folder: Path) -> None:
    def reference(dim: int) -> dict[str, np.ndarray]:
        side, size, times = {2: (16, (160, 768), [0.02, 0.048]), 3: (8, (24, 48), [0.018])}[dim]
        q = np.indices((side,) * dim).reshape(dim, -1).T / side
        return {"q": q, "a": times, "x": [waves(dim, *size, "accurate", q, a, dynamical=0.1)[0] for a in times]}

    for (dim, until, wanted), sizes in RACES.items():
        truth, best = kept(folder / f"waves{dim}d.npz", partial(reference, dim)), []
        for scheme, choices in zip(SCHEMES, sizes, strict=True):
            best.append(np.inf)
            for cells, grid in choices:
                x, seconds = waves(dim, cells, grid, scheme, truth["q"], until)
                miss = np.sqrt(((x - truth["x"][truth["a"].tolist().index(until)]) ** 2).sum(1).mean())
                best[-1] = min(best[-1], seconds if miss <= wanted else np.inf)
                print(f"  {scheme}, {cells} cells, grid {grid}: {miss:.2e} in {seconds:.3g} s", flush=True)
        print(f"{dim}D, within {wanted:g} at a = {until}: {best[0] / best[1]:.0f} times sooner", flush=True)


def steps(_: Path) -> None:
    for dim, cells, grid in (2, 128, 256), (2, 128, 512), (3, 20, 40), (3, 20, 60):
        rules = jc.Cosmology(), jc.Refinement(1.0), jc.TimeStep(expansion=1e-5)
        sheet = (sheet := bent_sheet(dim, cells)).with_capacity(sheet.capacity + 8)
        steppers = [Stepper(as_state(sheet), jc.Solver(grid, *rules, scheme=scheme)) for scheme in SCHEMES]
        paper, accurate = best_seconds(*(partial(stepper.advance, 1.0) for stepper in steppers))
        print(
            f"{dim}D, {cells} cells, grid {grid}: a step takes {accurate / paper:.2f} of the paper scheme's", flush=True
        )


def derivatives(_: Path) -> None:
    for case in (2, 64, 256, "auto", 0.033, 50_000), (3, 12, 36, "auto", 0.026, 40_000):
        print(f"{case[0]}D: value and gradient take {gradients.cost(*case, scheme='accurate'):.1f} runs", flush=True)


if __name__ == "__main__":
    set_up()
    main(__doc__, linear, force, crossings, races, steps, derivatives)
