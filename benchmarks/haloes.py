"""The hybrid scheme beside particle codes, on random fields from z = 49 to 0: the figures of docs/haloes.md.

Usage: python benchmarks/haloes.py FOLDER [PART ...]. FOLDER keeps each result for the next call. The parts `warm` and
`cold` need JaxPM, and `spectrum` needs CAMB.
"""

import resource
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain_particles as plain
from matplotlib.figure import Figure
from runs import FIGURES, Run, kept, main, show
from timing import best_seconds, set_up

import jcoldice as jc
from jcoldice.mesh_arrays.kuhn import flat_sheet

OMEGA_M, START, MAP = 0.31, 0.02, 64
#: The side in Mpc/h, and the particle's mass in keV.
BOXES = {"warm": (14.0, 0.25), "cold": (100.0, None)}
REGIONS = {"voids": (0, 0.5), "filaments": (0.5, 10), "haloes": (10, np.inf)}
#: The nodes a side, the grid and the steps.
SIZES = {
    "hybrid": [(64, 64, 20), (64, 128, 40), (64, 128, 52), (128, 128, 40), (128, 128, 52)],
    "plain particles": [(64, 64, 20), (64, 128, 40), (128, 128, 40), (128, 128, 52)],
    "JaxPM": [(64, 64, 20), (128, 128, 40)],
}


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


def jaxpm_force(x: jax.Array, grid: int) -> jax.Array:
    from jaxpm.pm import pm_forces

    return pm_forces((x * grid - 0.5).reshape(grid, grid, grid, 3), (grid,) * 3) / grid


def timed(function: Callable, *arguments: object) -> tuple:
    """The result, and the CPU seconds of compiling and of running."""
    began = time.process_time()
    program = jax.jit(function).lower(*arguments).compile()
    compiled = time.process_time()
    return jax.block_until_ready(program(*arguments)), compiled - began, time.process_time() - compiled


def errors(density: np.ndarray, truth: np.ndarray) -> list[float]:
    squared = np.log(np.maximum(density, 1e-3) / truth) ** 2
    return [np.sqrt(squared[(low <= truth) & (truth < high)].mean()) for low, high in REGIONS.values()]


def converged(folder: Path, name: str) -> list[np.ndarray]:
    """Two runs of 256^3 particles, whose lattices lie a quarter of a voxel apart."""

    def compute(shift: float) -> dict:
        start = [each.astype(np.float32) for each in plain.particles_of(field(*BOXES[name]), 256, shift)]
        return {"density": plain.sheet_map(plain.run(*start, rows(64), 128), MAP, 48)}

    return [kept(folder / f"{name}_converged_{i}.npz", partial(compute, i / 512))["density"] for i in (0, 1)]


def rival(name: str, code: str, side: int, grid: int, steps: int) -> dict:
    start = plain.particles_of(field(*BOXES[name]), side)
    if code == "hybrid":
        state, *seconds = timed(lambda sheet: jc.evolve(sheet, hybrid(grid, steps), 1.0), as_sheet(*start))
        return {"density": jc.density(state, MAP), "seconds": seconds}
    force = jaxpm_force if code == "JaxPM" else plain.acceleration
    psi, *seconds = timed(lambda *start: plain.run(*start, grid, force), *start, rows(steps))
    return {"density": plain.sheet_map(psi, MAP, 2**27 // side**3), "seconds": seconds}


def error_and_time(folder: Path, name: str) -> None:
    set_up()
    pair, figure = converged(folder, name), Figure(figsize=(11, 3.4), dpi=130, layout="constrained")
    print(f"The two converged runs differ by {np.round(errors(*pair), 3)}.")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for (colour, code), (side, marker) in product(enumerate(SIZES), [(64, "o"), (128, "s")]):
        points = []
        for size in (size for size in SIZES[code] if size[0] == side):
            found = kept(folder / f"{name} {code} {size}.npz", partial(rival, name, code, *size))
            points.append([found["seconds"][1], *errors(found["density"], np.mean(pair, 0))])
            print(code, size, "compiling, running:", found["seconds"].round(1), np.round(points[-1][1:], 3), flush=True)
        seconds, *misses = np.transpose(sorted(points))
        for axes, miss, region in zip(panels, misses, REGIONS, strict=True):
            axes.loglog(seconds, miss, marker=marker, color=f"C{colour}", label=f"{code}, {side}³")
            axes.set(xlabel="CPU seconds", title=f"{region} of the {name} box")
    panels[0].set(ylabel="rms error of ln density")
    panels[0].set_yticks(ticks := [0.03, 0.05, 0.1, 0.2, 0.3, 0.5], map(str, ticks))
    panels[0].tick_params(which="minor", labelleft=False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(FIGURES / f"{name}_box.png")


def warm(folder: Path) -> None:
    error_and_time(folder, "warm")


def cold(folder: Path) -> None:
    error_and_time(folder, "cold")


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


def costs(_: Path) -> None:
    """Ten further steps, early and late, over ten of plain particles; and a value with its gradient, over a value."""
    set_up()
    first = field(*BOXES["warm"])
    for sheet, end in (first, 0.1), (jc.evolve(first, hybrid(64, 20), 0.8).sheet, 1.0):
        start = jax.device_put([*plain.particles_of(sheet, 64), rows(10, float(sheet.time), end)])
        for grid in 64, 128:
            ours = [partial(jc.evolve, sheet, hybrid(grid, steps), end) for steps in (11, 1)]
            long, short, theirs = best_seconds(*ours, partial(plain.run, *start, grid), rounds=2, at_least=0)
            print(f"to a = {end}, on a grid of {grid}: a step takes {(long - short) / theirs:.2f} of plain particles'")

    def loss(u: jax.Array, steps: float) -> jax.Array:
        return (jc.evolve(first.replace(u=u), hybrid(128, steps), 1.0).sheet.displacement ** 2).mean()

    both, value = (jax.jit(each).lower(first.u, 10.0).compile() for each in (jax.value_and_grad(loss), loss))
    slow, quick = best_seconds(partial(both, first.u, 10.0), partial(value, first.u, 10.0), rounds=1, at_least=0)
    print(f"value and gradient: {slow / quick:.1f} runs, {both.memory_analysis().temp_size_in_bytes / 1e9:.2f} GB")


def spectrum(folder: Path) -> None:
    """examples/cold_box.toml from a CAMB table, beside eight times as many particles and CAMB's nonlinear spectrum."""
    import camb

    universe = {"H0": 68, "ombh2": 0.048 * 0.68**2, "omch2": (OMEGA_M - 0.048) * 0.68**2, "mnu": 0, "ns": 0.96}
    results = camb.get_results(
        camb.set_params(**universe, As=1.95e-9, redshifts=[0], kmax=10, NonLinear="NonLinear_pk")
    )
    linear, nonlinear = (results.get_matter_power_interpolator(nonlinear=choice) for choice in (False, True))
    folder.mkdir(parents=True, exist_ok=True)
    k, table, sigma8 = np.geomspace(1e-4, 10, 400), folder.resolve() / "camb.dat", float(results.get_sigma8_0())
    np.savetxt(table, np.stack([k, linear.P(0, k)], 1))
    began = time.perf_counter()
    ours = Run(folder / "cold_box", "cold_box", {"initial.file": str(table), "initial.sigma8": sigma8})
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"the command: {time.perf_counter() - began:.0f} s, {peak:.1f} GB, energy error {ours.energy_error:.3f}")

    def particles() -> dict:
        cosmology, noise = jc.Cosmology(OMEGA_M), jc.white_noise(1, (128,) * 3)
        sheet = jc.gaussian_sheet(noise, jc.read_spectrum(table, cosmology), 256.0, cosmology)
        psi = plain.run(*(each.astype(np.float32) for each in plain.particles_of(sheet, 256)), rows(40), 256)
        x = np.asarray((plain.sites(psi) + psi) * 256).reshape(-1, 3)
        voxels = np.ravel_multi_index(np.floor(x).astype(np.int32).T, (256,) * 3, "wrap")
        return {"density": np.bincount(voxels, minlength=256**3).reshape((256,) * 3).astype(float)}

    k, power, _ = jc.power_spectrum(ours.snapshot().density, box=256.0)
    theirs = jc.power_spectrum(kept(folder / "particles.npz", particles)["density"], box=256.0)[1]
    finer = jc.power_spectrum(jc.density(ours.snapshot().state, 384), box=256.0)[1][: len(k)]
    for name, other in ("256^3 particles", theirs), ("its own map on 384^3 voxels", finer):
        ratio = (power / other)[:32]
        print(f"over {name}, up to k = {k[31]:.2f}: from {ratio.min():.3f} to {ratio.max():.3f}")
    figure = Figure(figsize=(6.4, 5.2), dpi=130, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.loglog(k[:64], power[:64], "o", markersize=3, label="hybrid, 128³ nodes")
    top.loglog(k[:64], theirs[:64], label="256³ particles")
    top.loglog(k[:64], nonlinear.P(0, k[:64]), "k", label="CAMB, nonlinear")
    top.loglog(k[:64], linear.P(0, k[:64]), "k--", label="CAMB, linear")
    top.set(ylabel="P(k) [(Mpc/h)³]")
    top.legend()
    bottom.plot(k[:64], (power / theirs)[:64], "o", markersize=3)
    bottom.axhline(1, color="0.6")
    bottom.set(xlabel="k [h/Mpc]", ylabel="hybrid / particles")
    figure.savefig(FIGURES / "cold_spectrum.png")


if __name__ == "__main__":
    main(__doc__, costs, warm, cold, beads, spectrum)
