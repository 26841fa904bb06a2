"""The short-range force: the figures of docs/softening.md.

Usage: python benchmarks/pairs.py FOLDER [PART ...]. The part `treepm` needs, as FOLDER/start.hdf5, the initial file of
the run whose numbers are below, and colossus. The part `warm` uses the results of haloes.py in FOLDER.
"""

import resource
from functools import partial
from pathlib import Path

import haloes
import jax
import jax.numpy as jnp
import numpy as np
import plain_particles as plain
from matplotlib.figure import Figure
from runs import FIGURES, Run, kept, main
from timing import best_seconds, set_up

import jcoldice as jc
from jcoldice.plot.ticks import space_logarithmic_ticks

#: The bands are between these shells of a box of 64 Mpc/h, and the haloes have at least so many members.
EDGES, MEMBERS = np.array([0, 2, 4, 6, 9, 13, 18, 24, 32, 42, 54]), np.array([20, 35, 50, 100, 200, 300, 500, 1000])
#: These are `measured` of GADGET-4's TreePM run of 64^3 particles at z = 0, with a softening of 0.03 spacings.
GADGET = {
    "power": [2359.5, 867.74, 540.92, 341.26, 252.97, 182.34, 132.76, 90.628, 58.231, 37.552],
    "friends": [737, 457, 342, 186, 90, 54, 28, 15],
    "m200m": [644, 412, 307, 175, 88, 50, 27, 16],
}


def measured(sheet: jc.Sheet) -> dict[str, np.ndarray]:
    k, power, modes = (
        np.array(each[: EDGES[-1]]) for each in jc.power_spectrum(jc.density(sheet, 128, band_limited=True), box=64.0)
    )
    k, power = (np.add.reduceat(each * modes, EDGES[:-1]) / np.add.reduceat(modes, EDGES[:-1]) for each in (k, power))
    found = jc.find_haloes(sheet)
    spherical = found.m200m * found.members[0] / found.mass[0]
    counts = {
        name: (each[:, None] >= MEMBERS).sum(0) for name, each in {"friends": found.members, "m200m": spherical}.items()
    }
    return {"k": k, "power": power} | counts


def treepm(folder: Path) -> None:
    from colossus.cosmology import cosmology
    from colossus.lss import mass_function

    set_up()
    start, results = '[initial]\nkind = "gadget"\nfile = "start.hdf5"\n[output]\nat = 1\n', {}
    for name, gravity in {"softening = 0.04": "[gravity]\nsoftening = 0.04\n", "no softening": ""}.items():
        file, before = folder.resolve() / f"{name.split()[0]}.toml", resource.getrusage(resource.RUSAGE_CHILDREN)
        file.write_text(start + gravity)
        run = Run(file.with_suffix(""), str(file.with_suffix("")))
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
        results[name] = found = measured(run.snapshot().state.sheet)
        print(f"{name}: {len(run.history) - 1} steps in {seconds:.0f} s; k = {found['k'].round(2)}")
        for key, theirs in GADGET.items():
            print(f"  {key} over GADGET-4's:", (found[key] / theirs).round(3))
    node = 2.77537e11 * 0.31
    cosmology.setCosmology("box", flat=True, H0=68, Om0=0.31, Ob0=0.048, sigma8=0.81, ns=0.96, persistence="")
    masses = np.geomspace(node * MEMBERS, 1e16, 200, axis=1)
    fit = mass_function.massFunction(masses.ravel(), 0.0, mdef="200m", model="tinker08", q_out="dndlnM")
    tinker = 64**3 * np.trapezoid(fit.reshape(masses.shape), np.log(masses))
    print(
        "M200m over Tinker's:",
        (results["softening = 0.04"]["m200m"] / tinker).round(2),
        "and GADGET-4's:",
        (GADGET["m200m"] / tinker).round(2),
    )
    pictures = {
        "power": (found["k"], "k [h/Mpc]", "power over GADGET-4's", 0.02),
        "m200m": (node * MEMBERS, "M200m [Msun/h]", "heavier haloes, over GADGET-4's", 0.05),
    }
    for key, (x, xlabel, ylabel, band) in pictures.items():
        figure = Figure(figsize=(6, 3.6), dpi=130, layout="constrained")
        axes = figure.subplots()
        axes.axhspan(1 - band, 1 + band, color="0.9", label=f"within {band:.0%}")
        for name, found in results.items():
            axes.semilogx(x, found[key] / GADGET[key], "o-", label=name)
        axes.set(xlabel=xlabel, ylabel=ylabel)
        space_logarithmic_ticks(axes)
        axes.legend()
        figure.savefig(FIGURES / f"treepm_{key}.png")


def costs(_: Path) -> None:
    """One whole force in float32, for nodes at random, and with half of them in one halo of 200 times the density."""
    set_up()
    cosmology, rng = jc.Cosmology(0.31), np.random.default_rng(1)
    for side, share in (32, 0), (64, 0), (128, 0), (64, 0.5):
        sheet, x = jc.sine_waves([0.1] * 3, side // 2, cosmology), rng.uniform(size=(side**3, 3))
        ways = rng.normal(size=(int(share * len(x)), 3))  # The halo is an isothermal sphere.
        x[: len(ways)] = 0.084 * x[: len(ways), :1] * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        sheet = sheet.replace(displacement=rng.permutation(x) - sheet.q)
        solvers = (jc.Solver(scheme="hybrid", softening=each, precision="float32") for each in (0.04, None))
        whole, grid = best_seconds(*(partial(jc.acceleration, sheet, each) for each in solvers), rounds=1, at_least=0)
        print(f"{side}^3 nodes, {share:.0%} in a halo: {whole / grid:.1f} times the grid's force alone", flush=True)


def chaos(_: Path) -> None:
    """The derivative of ln P by the log of the amplitude, at 2, 4, 8 and 16 waves. It is NaN where it is refused."""
    cosmology = jc.Cosmology(0.31)

    def log_power(start: jc.Sheet, solver: jc.Solver, amplitude: float) -> jax.Array:
        sheet = start.replace(displacement=amplitude * start.displacement, u=amplitude * start.u)
        return jnp.log(jc.power_spectrum(jc.evolve(sheet, solver, 1.0, throw=False))[1][np.array([1, 3, 7, 14])])

    for softening, boxes in (None, (32, 3)), (0.25, (32,)), (0.07, (32,)):
        solver = jc.Solver(softening=softening, precision="float32")
        both = jax.jit(lambda start, a, solver=solver: jax.jvp(partial(log_power, start, solver), (a,), (1.0,)))
        for box in boxes:
            start = jc.gaussian_sheet(jc.white_noise(1, (32,) * 3), jc.eisenstein_hu(cosmology), float(box), cosmology)
            differences = (both(start, 1.04)[0] - both(start, 0.96)[0]) / 0.08
            print(f"softening {softening}, {box} Mpc/h: exact", both(start, 1.0)[1].round(2), differences.round(2))


def warm(folder: Path) -> None:
    """The errors of the warm box, and the scatter along the warm filament, without pairs and with them."""
    truth, cosmology = np.mean(haloes.converged(folder, "warm"), 0), jc.Cosmology(haloes.OMEGA_M)
    spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=0.25)
    filament = jc.gaussian_sheet(jc.white_noise(1, (32,) * 3), spectrum, 7.0, cosmology, haloes.START)

    def finer() -> dict:
        many = plain.run(*map(np.float32, plain.particles_of(filament, 128)), haloes.rows(40), 128).astype(float)
        return {"density": jc.density(haloes.as_sheet(many, many).replace(hybrid=True), 128)}

    along = partial(haloes.scatter_along, truth=kept(folder / "filament.npz", finer)["density"])
    for softening in None, 0.04:
        solver = partial(jc.Solver, time_step=jc.TimeStep(steps=40), softening=softening, precision="float32")
        box = jc.density(jc.evolve(haloes.field(*haloes.BOXES["warm"]), solver(128), 1.0), haloes.MAP)
        scatter = along(jc.density(jc.evolve(filament, solver(128), 1.0), 128))
        print(
            f"softening {softening}: errors {np.round(haloes.errors(box, truth), 3)}, scatter {scatter:.3f}", flush=True
        )


if __name__ == "__main__":
    main(__doc__, treepm, costs, chaos, warm)
