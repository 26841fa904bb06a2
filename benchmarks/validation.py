"""The numbers and figures of docs/validation.md. Usage: python benchmarks/validation.py FOLDER [PART ...]"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from runs import FIGURES, Run, main, show, slope

import jcoldice as jc

#: Saga, Taruya and Colombi (2022): the scale factor at the first crossing, from perturbation theory.
CROSSINGS = {(18, 3): 0.05279, (18, 12): 0.04534, (18, 18): 0.0407}
CROSSINGS |= {(24, 4, 3): 0.03814, (24, 18, 12): 0.0289, (18, 18, 18): 0.0313}


def surface_from_orbits(times: np.ndarray, side: int = 256, dt: float = 5e-3) -> np.ndarray:
    """The patch's surface with no mesh: the mean stretching along separate orbits, from their derivatives."""
    force = jax.grad(jc.ChaoticPotential())

    def leapfrog(_: int, z: jax.Array) -> jax.Array:
        u = z[2:] - dt * force(z[:2] + dt / 2 * z[2:])
        return jnp.concatenate([z[:2] + dt / 2 * (z[2:] + u), u])

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, None))
    def advance(z: jax.Array, tangents: jax.Array, steps: int) -> tuple:
        push = partial(jax.jvp, partial(jax.lax.fori_loop, 0, steps, leapfrog), (z,))
        return jax.vmap(lambda tangent: push((tangent,)), out_axes=(None, 0))(tangents)

    x = 0.01 * ((np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5)
    z, tangents = np.hstack([x, 0 * x]) + np.array([1, 0, 0, 0.4]), np.tile(0.01 * np.eye(2, 4), (len(x), 1, 1))
    surfaces = []
    for span in np.diff(times, prepend=0):
        z, tangents = advance(z, tangents, round(span / dt))
        surfaces.append(np.linalg.svd(tangents, compute_uv=False).prod(1).mean())
    return np.array(surfaces)


def chaos(folder: Path) -> None:
    figure, looser = Figure((10, 3.6), layout="constrained"), None
    counts, surfaces = figure.subplots(1, 2)
    for threshold, end in (5e-6, 30), (5e-7, 25), (5e-8, 20):
        times = np.arange(15, end + 1, 2.5)
        changes = {"refinement.threshold": threshold, "output.at": times.tolist()}
        run = Run(folder / f"chaos_{threshold}", "paper/chaos", changes)
        t, count = run.history["t"], run.history["simplices"]
        surface = np.array([jc.phase_space_surface(run.snapshot(i).state.sheet) for i in range(len(times))])
        print(f"threshold {threshold}: {count[-1]:,.0f} simplices at t = {end}; surfaces {surface.round(3)}")
        for start in range(15, min(end, 25), 5):
            rates = slope(t[t > start], count[t > start]), slope(times[times >= start], surface[times >= start])
            print(f"  rates of count and surface from t = {start}: {np.round(rates, 3)}")
        if looser is not None:
            print(f"  {count[-1] / np.interp(end, looser['t'], looser['simplices']):.2f} times the last count")
        counts.semilogy(t, count, label=f"threshold {threshold}")
        surfaces.semilogy(times, surface, "o")
        looser = run.history
    exact = surface_from_orbits(times := np.arange(15, 36, 2.5))
    print(f"surfaces from orbits {exact.round(3)}; rate from t = 15 to 35: {slope(times, exact):.3f}")
    counts.semilogy(times[:-2], count[-1] * np.exp(0.37 * (times[:-2] - 19)), "k:", label="the paper's rates")
    surfaces.semilogy(times, exact, "0.5", label="from separate orbits")
    surfaces.semilogy(times, 2 * exact[4] * np.exp(0.27 * (times - 25)), "k:")
    counts.set(xlabel="t", ylabel="simplices")
    surfaces.set(xlabel="t", ylabel="phase-space surface")
    counts.legend()
    surfaces.legend()
    figure.savefig(FIGURES / "chaos.png", dpi=90)


def sine_waves(folder: Path) -> None:
    run, figure = Run(folder / "sine_waves", "paper/sine_waves"), Figure((11, 6.6), layout="compressed")
    window, panels = jc.Grid((512, 512), 3 / 8, 5 / 16, periodic=False), figure.subplots(2, 3, sharex=True, sharey=True)
    for index, axes in enumerate(panels.flat):
        sheet = run.snapshot(index).state.sheet
        image = show(
            axes, np.asarray(jc.density(sheet, window)), [5 / 16, 11 / 16] * 2, f"a = {sheet.time:g}", (0.3, 300)
        )
        axes.set(xlabel="x / box", ylabel="y / box")
        axes.label_outer()
    figure.colorbar(image, ax=panels, label="density / mean")
    figure.savefig(FIGURES / "sine_waves.jpg", dpi=110)

    a, count = run.history["a"], run.history["simplices"]
    for low, high in (0.04, 0.1), (0.1, 0.255), (0.04, 0.255):
        grid = np.geomspace(low, high)
        print(f"exponent of the count from a = {low} to {high}: {slope(np.log(grid), np.interp(grid, a, count)):.2f}")
    print(f"{len(a)} steps, {count[-1]:,.0f} simplices, {run.history['seconds'].sum() / 60:.0f} minutes")


def thresholds(folder: Path) -> None:
    values, small = [1e-6, 1e-7, 1e-8], {"initial.cells": 64, "gravity.grid": 256, "output.at": [0.048]}
    runs = [Run(folder / f"threshold_{v}", "paper/sine_waves", small | {"refinement.threshold": v}) for v in values]
    counts = [int(run.history["simplices"][-1]) for run in runs]
    print(f"simplices at a = 0.048: {counts}; exponent {slope(np.log(values), counts):.3f}")


def energy(folder: Path) -> None:
    """The paper divides by the energies at the end of a run, which the long run gives for a = 0.255."""
    long = Run(folder / "sine_waves", "paper/sine_waves")
    scale = long.history["kinetic"][-1] - long.history["potential"][-1]
    for run in Run(folder / "sine_waves_energy", "paper/sine_waves_energy"), long:
        rows = run.history
        change = abs(rows["energy_error"] * (rows["kinetic"] - rows["potential"]))
        print(
            f"{run.folder.name} to a = {rows['a'][-1]}: largest change over the energies at its end "
            f"{change.max() / (rows['kinetic'] - rows['potential'])[-1]:.2e}, over those at a = 0.255 "
            f"{change.max() / scale:.2e}, over those of the moment {run.energy_error:.2e}"
        )


def warm_dark_matter(folder: Path) -> None:
    """The energy at the paper's last time, and the count in a smaller box that is followed until a halo forms."""
    figure = Figure((10, 3.6), layout="constrained")
    errors, exponents = figure.subplots(1, 2)
    for cells, threshold in (16, 6.4e-5), (24, 2e-5), (32, 8e-6):
        changes = {"initial.cells": cells, "gravity.grid": 4 * cells, "refinement.threshold": threshold}
        rows = Run(folder / f"wdm_{cells}", "paper/warm_dark_matter", changes | {"output.at": [0.31]}).history
        scale = rows["kinetic"] - rows["potential"]
        change = rows["energy_error"] * scale / scale[-1]
        print(f"| {cells} | {4 * cells} | {threshold:g} | {abs(change).max():.2%} |")
        errors.plot(rows["a"], 100 * change, label=f"{cells} cells")
    a = np.arange(0.3, 0.81, 0.05)
    for grid in 32, 64:
        changes = {"gravity.grid": grid, "refinement.budget": 10**7, "output.at": [0.8]}
        rows = Run(folder / f"halo_{grid}", "paper/warm_dark_matter_today", changes).history
        local = np.diff(np.interp(a, rows["a"], np.log(rows["simplices"]))) / np.diff(np.log(a))
        print(f"grid {grid}: {rows['simplices'][-1]:,.0f} simplices, exponents {local.round(1)}")
        exponents.plot(a[1:] - 0.025, local, "o-", label=f"grid {grid}")
    exponents.axhline(12, color="k", linestyle=":", label="the paper, grid 1024")
    errors.set(xlabel="a", ylabel="change of energy [% of the last K + |W|]")
    exponents.set(xlabel="a", ylabel="d ln(simplices) / d ln a")
    errors.legend()
    exponents.legend()
    figure.savefig(FIGURES / "warm_dark_matter.png", dpi=90)


def crossings(_: Path) -> None:
    """Each lattice is twice the last, and Aitken's rule finds the limit without assuming an order."""
    cosmology, start = jc.Cosmology(1.0), 0.0005
    for strengths, expected in CROSSINGS.items():
        times = []
        for cells in (32, 64, 128) if len(strengths) == 2 else (12, 24, 48):
            sheet = jc.sine_waves(-start * np.array(strengths), cells, cosmology, start)
            solver = jc.Solver(2 * cells, cosmology, time_step=jc.TimeStep(expansion=0.05), scheme="paper")
            times.append(float(jc.first_shell_crossing(sheet, solver, 0.1).time))
        limit = times[2] - (times[2] - times[1]) ** 2 / np.diff(times, 2)[0]
        found = ", ".join(f"{time:.5f}" for time in times)
        print(
            f"| {str(strengths)[1:-1]} | {expected} | {found} | {limit:.5f} | {limit / expected - 1:+.1%} |", flush=True
        )


if __name__ == "__main__":
    main(__doc__, chaos, sine_waves, thresholds, energy, warm_dark_matter, crossings)
