"""The tables of docs/zoom.md, on one core. Usage: python benchmarks/zoom.py FOLDER [PART ...]"""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
from runs import ROOT, main
from timing import set_up

import jcoldice as jc
from jcoldice.mesh_arrays.integrals import integrate

sys.path.append(str(ROOT / "tests"))


def solver(grid: int | jc.Grid, zoom: jc.Zoom | None = None, **options: object) -> jc.Solver:
    return jc.Solver(
        grid, zoom=zoom, **{"scheme": "accurate", "refinement": None, "cosmology": jc.Cosmology()} | options
    )


def force(_: Path) -> None:
    """A Gaussian three of the finest voxels wide, from that radius out to 0.4 of the box."""
    from blobs import blobs, forces, probes_around, pull

    cases = [(2, 64, True, "accurate"), (2, 64, False, "accurate"), (2, 32, True, "accurate")]
    for dim, grid, periodic, scheme in [*cases, (3, 64, True, "accurate"), (2, 64, True, "paper")]:
        rng, width, worst = np.random.default_rng(0), 3 / grid / 2**3, 0.0
        rules = solver(jc.Grid((grid,) * dim, periodic=periodic), jc.Zoom(3), cosmology=None, scheme=scheme)
        for centre in rng.uniform(0.45, 0.55, (4, dim)):
            x = probes_around(rng, dim, np.geomspace(width, 0.4, 600))
            found = forces(blobs([centre], width, centre + x, periodic, {2: 40, 3: 20}[dim]), rules).acceleration
            exact = pull(x, width, periodic)
            worst = max(worst, (np.linalg.norm(found[-600:] - exact, axis=1) / np.linalg.norm(exact, axis=1)).max())
        print(f"{dim}D, grid {grid}, {'periodic' if periodic else 'free'}, {scheme}: at most {worst:.2%}", flush=True)


def core(_: Path) -> None:
    """On the grid's lines, and off them."""

    def positions(shift: float, *grids: object) -> np.ndarray:
        sheet = jc.sine_waves([0.4, 0.4], 64, jc.Cosmology())
        return (
            np.asarray(
                jc.simulate(sheet.replace(displacement=sheet.displacement + shift), solver(*grids), 0.04).sheet.x
            )
            - shift
        )

    truth = positions(0.0, 512)
    radius = np.linalg.norm(truth - 0.5, axis=1)
    inner = radius <= np.quantile(radius, 0.2)
    for shift in 0.0, 0.00537:
        cases = (64,), (256,), (64, jc.Zoom(2, [0.5 + shift] * 2)), (64, jc.Zoom(2))
        misses = [np.sqrt(((positions(shift, *case) - truth)[inner] ** 2).sum(1).mean()) for case in cases]
        print(
            f"shift {shift}: grid 64, grid 256, centre given, found:", *(f"{miss:.2e}" for miss in misses), flush=True
        )


def two_steps(state: jc.State, grid: int, levels: int) -> tuple[float, int]:
    set_up()
    rules = solver(grid, jc.Zoom(levels, [0.5] * 3), time_step=jc.TimeStep(fixed=0.006))
    marks = []
    jc.simulate(state, rules, 1.0025 * float(state.time), on_step=lambda _: marks.append(time.process_time()))
    return min(np.diff(marks)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cost(_: Path) -> None:
    """Each in a process of its own, from a sheet that has just collapsed along all axes."""
    sheet = jc.simulate(jc.sine_waves([0.4, 0.35, 0.3], 16, jc.Cosmology()), solver(32), 0.026).sheet
    results = []
    for grids in (64, 3), (512, 0):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results.append(pool.apply(two_steps, (jax.tree.map(np.asarray, sheet), *grids)))
        print(
            f"grid {grids[0]}, {grids[1]} levels: {results[-1][0]:.2f} s a step, {results[-1][1] / 1e6:.2f} GB",
            flush=True,
        )
    print("time and peak memory are", *(f"1/{b / a:.1f}" for a, b in zip(*results, strict=True)))


def substeps(_: Path) -> None:
    """Three waves after their collapse, under a grid of 128 with four levels. The core is 1% of the mass.

    The error of a run is its distance from one with twice as many steps of the same kind.
    """

    def run(start: jc.Sheet, until: float, steps: int, nested: bool) -> tuple[jc.Sheet, float]:
        span, rows = 2 * (float(start.time) ** -0.5 - until**-0.5), []
        pace = jc.TimeStep(steps=steps) if start.hybrid else jc.TimeStep(fixed=1.0001 * span / steps)
        zoom, scheme = jc.Zoom(4, [0.5] * 3, grid=32, substeps=nested), "hybrid" if start.hybrid else "accurate"
        sheet = jc.simulate(start, solver(128, zoom, scheme=scheme, time_step=pace), until, on_step=rows.append).sheet
        return sheet, sum(row["seconds"] for row in rows)

    for scheme, cells, a, until in (
        ("hybrid", 32, 0.034, 0.037),
        ("hybrid", 32, 0.06, 0.061),
        ("accurate", 20, 0.034, 0.037),
    ):
        start = jc.sine_waves([0.012, 0.009, 0.006], cells, jc.Cosmology(), 0.0005)
        start = jc.simulate(start, solver(2 * cells, scheme=scheme), 0.028).sheet
        start, found = run(start, a, round(1000 * (a - 0.028)), True)[0], []
        radius = np.linalg.norm(start.x - 0.5, axis=1)
        inner = radius <= np.quantile(radius, 0.01)
        for nested, steps in (True, 4), (False, 12):
            (sheet, seconds), (finer, _) = (run(start, until, count, nested) for count in (steps, 2 * steps))
            found.append((miss := np.sqrt(((sheet.x - finer.x)[inner] ** 2).sum(1).mean()), seconds, finer.x[inner]))
            print(f"{scheme} from a = {a}, substeps {nested}, {steps} steps: {miss:.2e} in {seconds:.1f} s", flush=True)
        misses, times, (first, second) = zip(*found, strict=True)
        gain, apart = (
            times[1] / times[0] * (misses[1] / misses[0]) ** 0.5,
            np.sqrt(((first - second) ** 2).sum(1).mean()),
        )
        print(f"  at second order, {gain:.1f} times sooner to the same error; the finer runs are {apart:.1e} apart")


def drift(_: Path) -> None:
    """A lopsided halo collapses as it crosses the box, without expansion."""

    def flow(q: jax.Array) -> tuple:
        phase = 2 * np.pi * q
        wave = np.array([0.4, 0.3]) * jax.numpy.sin(phase) + 0.08 * jax.numpy.cos(phase + phase[::-1])
        return q + wave / (2 * np.pi), np.array([0.5, -0.3]) + 0 * q

    for grids in (64,), (256,), (64, jc.Zoom(2)):
        state, rules = (
            jc.sheet_from_function(flow, jc.Grid((64, 64))),
            solver(*grids, cosmology=None, gravitational_constant=0.25),
        )
        rows, momenta = [], []
        for until in np.linspace(0.025, 1.5, 60):
            state = jc.simulate(state, rules, until, on_step=rows.append)
            momenta.append([integrate(state.sheet, u) for u in state.sheet.u.T])
        speed = np.sqrt(2 * rows[-1]["kinetic"] - 0.34)
        errors, opened = (np.array([row.get(key, 0) for row in rows]) for key in ("energy_error", "patches"))
        jumps = abs(np.diff(errors))
        print(
            f"grid {grids[0]}, {opened.max()} patches, {len(rows)} steps: momentum over the rms speed drifts by "
            f"{np.linalg.norm(np.subtract(momenta, [0.5, -0.3]), axis=1).max() / speed:.1e}, at most "
            f"{np.linalg.norm(np.diff(momenta, axis=0), axis=1).max() / speed:.1e} at once; energy error "
            f"{abs(errors).max():.1e}, at most {jumps.max():.1e} in a step, and "
            f"{jumps[np.diff(opened) != 0].max(initial=0):.1e} where a patch opens or closes",
            flush=True,
        )


if __name__ == "__main__":
    set_up()
    main(__doc__, force, core, cost, substeps, drift)
