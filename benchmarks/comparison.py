"""The two schemes and particles, side by side: the figures of docs/accuracy.md.

Usage: python benchmarks/comparison.py FOLDER [PART ...]. FOLDER keeps each result for the next call.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from runs import FIGURES, kept, main, show
from timing import set_up

import jcoldice as jc

AMPLITUDES, START, TIMES, VOXELS = np.array([0.4, 0.3]), 0.01, (0.02, 0.048), 64
#: Cells and grid; or the mesh, the particles a voxel's side, and the steps to each of the times.
SIZES = {
    "paper": [(16, 32), (32, 64), (64, 128), (128, 256)],
    "accurate": [(16, 64), (32, 128), (64, 256), (96, 384)],
    "particles": [(64, 1, 8, 40), (64, 2, 8, 40), (128, 2, 15, 60), (256, 2, 15, 80), (512, 2, 25, 120)],
}
REFERENCE = 160, 768
END, LATE = (
    0.2,
    {"accurate": [(16, 64), (32, 128)], "refined": [(16, 64)], "particles": [(64, 2, 150), (128, 2, 250)]},
)
LABELS = {"paper": "the paper's scheme", "accurate": "the accurate scheme", "particles": "JaxPM's particles"}


def sheet(amplitudes: jax.Array, until: jax.Array, cells: int, grid: int, scheme: str) -> tuple:
    cosmology = jc.Cosmology()
    state = jc.evolve(
        jc.sine_waves(amplitudes, cells, cosmology, START),
        jc.Solver(grid, cosmology, scheme=scheme, refinement=None),
        until,
    )
    return state.sheet.displacement.reshape(2 * cells, 2 * cells, 2), jc.density(state, VOXELS)


def measured(method: str, size: tuple) -> dict[str, np.ndarray]:
    """At each time: 16^2 displacements, the density, its derivative in the first amplitude, and the CPU times."""

    def run(amplitudes: jax.Array, until: jax.Array, steps: int | None) -> tuple:
        if method == "particles":
            from particles import particles

            moved, density = particles(amplitudes, START, until, *size[:2], steps)
        else:
            moved, density = sheet(amplitudes, until, *size, method)
        return moved[:: len(moved) // 16, :: len(moved) // 16], density.reshape(
            [VOXELS, len(density) // VOXELS] * 2
        ).mean((1, 3))

    def slope(amplitudes: jax.Array, until: jax.Array, steps: int | None) -> jax.Array:
        return jax.jvp(lambda a: run(a, until, steps)[1], (amplitudes,), (jnp.array([1.0, 0.0]),))[1]

    rows, programs = [], [jax.jit(f, static_argnums=2) for f in (run, slope)]
    for until, steps in zip(TIMES, size[2:] or (None, None), strict=True):
        (values, first), (derivative, second) = (
            timed(f.lower(AMPLITUDES, until, steps).compile(), AMPLITUDES, until) for f in programs
        )
        rows.append((*values, derivative, [first, first, second]))
    return dict(
        zip(["positions", "density", "gradient", "seconds"], map(np.array, zip(*rows, strict=True)), strict=True)
    )


def late(method: str, size: tuple) -> dict[str, np.ndarray]:
    """The density after many orbits."""
    cosmology = jc.Cosmology()

    def run(amplitudes: jax.Array) -> jax.Array:
        if method == "particles":
            from particles import particles

            return particles(amplitudes, START, END, *size)[1].reshape([VOXELS, size[0] // VOXELS] * 2).mean((1, 3))
        sheet, rule = jc.sine_waves(amplitudes, size[0], cosmology, START), None
        if method == "refined":
            sheet, rule = sheet.with_capacity(800_000), jc.Refinement()
        return jc.density(jc.evolve(sheet, jc.Solver(size[1], cosmology, rule, scheme="accurate"), END), VOXELS)

    return dict(zip(("density", "seconds"), timed(jax.jit(run).lower(AMPLITUDES).compile(), AMPLITUDES), strict=True))


def timed(program: Callable, *arguments: object) -> tuple:
    """A quick one is run several times."""
    seconds: list[float] = []
    while sum(seconds) < 1 and len(seconds) < 5:
        began, result = time.process_time(), jax.block_until_ready(program(*arguments))
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def errors(folder: Path) -> None:
    def result(method: str, size: tuple) -> dict[str, np.ndarray]:
        return kept(folder / f"{method}_{'_'.join(map(str, size))}.npz", partial(measured, method, size))

    found = {method: [result(method, size) for size in sizes] for method, sizes in SIZES.items()}
    truth, figure = result("accurate", REFERENCE), Figure((13.5, 6.4), layout="constrained")
    *columns, (key, last) = figure.subplots(2, 4, sharex=True).T
    panels = np.transpose(columns)
    titles = "positions: rms error / box", "density: mean error / mean", "its derivative: mean error / mean size"
    for (row, column), axes in np.ndenumerate(panels):
        name = ("positions", "density", "gradient")[column]
        for method, results in found.items():
            misses = [each[name][row] - truth[name][row] for each in results]
            sizes = [
                abs(m).mean() / abs(truth[name][row]).mean() if column else np.sqrt(2 * (m**2).mean()) for m in misses
            ]
            seconds = [each["seconds"][row, column] for each in results]
            axes.loglog(seconds, sizes, "o-", label=LABELS[method])
            print(
                f"a = {TIMES[row]}, {name}, {method}:",
                *(f"{e:.1e} in {s:.2g} s;" for e, s in zip(sizes, seconds, strict=True)),
            )
        axes.set_title(titles[column] * (row == 0), fontsize=11)
        axes.set(xlabel="CPU seconds, compilation aside" * row)
        axes.grid(alpha=0.3)
    for axes, when, until in zip(panels[:, 0], ("before", "after"), TIMES, strict=True):
        axes.set_ylabel(f"{when} shell crossing, a = {until}")
    truth = kept(folder / "late.npz", partial(late, "particles", (256, 2, 400)))["density"]
    for (method, sizes), style in zip(LATE.items(), ("C1o-", "C1s--", "C2o-"), strict=True):
        results = [kept(folder / f"late_{method}_{size[0]}.npz", partial(late, method, size)) for size in sizes]
        misses, seconds = zip(
            *((abs(each["density"] - truth).mean(), each["seconds"]) for each in results), strict=True
        )
        last.loglog(seconds, misses, style, label="the same, refining" if method == "refined" else None)
        print(f"a = {END}, {method}:", *(f"{e:.1e} in {s:.2g} s;" for e, s in zip(misses, seconds, strict=True)))
    last.set(title=f"density of an old halo, a = {END}", xlabel="CPU seconds, compilation aside")
    last.grid(alpha=0.3)
    lines = panels[0, 0].lines
    key.legend(handles=[*lines[:2], last.lines[1], lines[2]], loc="center")
    key.set_axis_off()
    figure.savefig(FIGURES / "error_and_time.png", dpi=85)


def filaments(folder: Path) -> None:
    """The particle run releases every cell at the start, with as many particles as the sheet has nodes."""
    warnings.filterwarnings("ignore", "the threshold")
    cosmology, box, cells, grid, times = jc.Cosmology(0.276), 40.0, 48, 384, (0.5, 1.0)
    rules = {
        "sheet": jc.Refinement(budget=300_000),
        "particles": jc.Refinement(1e-30, max_level=0, release=True, particles=2),
    }

    def run(refinement: jc.Refinement) -> dict[str, np.ndarray]:
        spectrum, rows, images = jc.eisenstein_hu(cosmology, wdm_mass_kev=0.25), [], []
        state = jc.gaussian_sheet(jc.white_noise(1, (2 * cells,) * 2), spectrum, box, cosmology)
        state = state.with_capacity(450_000 if refinement.budget else 40_000)
        for until in times:
            state = jc.simulate(
                state, jc.Solver(grid, cosmology, refinement, scheme="accurate"), until, on_step=rows.append
            )
            images.append(jc.density(state, grid))
        return {"images": np.array(images)} | {key: np.array([row[key] for row in rows]) for key in rows[0]}

    figure = Figure((10, 9), layout="compressed")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, (name, refinement) in zip(panels.T, rules.items(), strict=True):
        found = kept(folder / f"filaments_{name}.npz", partial(run, refinement))
        print(
            f"{name}: {len(found['a'])} steps, {found['seconds'].sum():.0f} s, {found['simplices'][-1]:,} simplices,",
            end=" ",
        )
        print(f"{found['sheet_share'][-1]:.0%} sheet, energy error {abs(found['energy_error']).max():.1e}")
        for axes, image, until in zip(column, found["images"], times, strict=True):
            part = np.maximum(image[: grid // 2, : grid // 2], 0.1)
            drawn = show(axes, part, [0, box / 2] * 2, f"{name}, a = {until:g}", (0.1, 30))
            axes.set(xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
            axes.label_outer()
    figure.colorbar(drawn, ax=panels, label="density / mean", shrink=0.6)
    figure.savefig(FIGURES / "filaments.png", dpi=85)


if __name__ == "__main__":
    set_up()
    main(__doc__, errors, filaments)
