"""The figures of docs/surveys.md. Usage: python benchmarks/surveys.py FOLDER [PART ...]

It needs the test extra, and for its haloes: pip install kdcount.
"""

import os
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from runs import FIGURES, Run, kept, main

import jcoldice as jc

COSMOLOGY = jc.Cosmology(0.31)
BOX, NODES, SHELLS, HUBBLE = 400.0, 96, 12, 2997.92458


def start(seed: int, cosmology: jc.Cosmology = COSMOLOGY, sigma8: float = 0.81, nodes: int = NODES) -> jc.Sheet:
    spectrum = jc.eisenstein_hu(cosmology, sigma8=sigma8)
    return jc.gaussian_sheet(jc.white_noise(seed, (nodes,) * 3), spectrum, BOX, cosmology)


def limber(ell: np.ndarray, distances: np.ndarray, k: np.ndarray, power: np.ndarray) -> np.ndarray:
    """For sources at z = 1, from the spectra at a few distances. Its distances are its own."""
    a = np.linspace(1, 0.5, 2001)
    r = np.cumsum(HUBBLE * (0.5 / 2000) / (a**2 * np.sqrt(0.31 / a**3 + 0.69)))
    kernel = (1.5 * 0.31 / HUBBLE**2 * (1 - r / r[-1]) / a) ** 2
    logs = np.array([np.interp(r, distances, column) for column in np.log(power).T]).T
    along = [np.interp(np.log((ell + 0.5) / d), np.log(k), row, right=-99) for d, row in zip(r, logs, strict=True)]
    return np.trapezoid(kernel[:, None] * np.exp(along), r, axis=0)


def lensing(folder: Path) -> None:
    """The convergence of sources at z = 1, flat from four fields and on the sphere from the first, beside Limber's."""
    import healpy

    far, degrees, pixels = float(COSMOLOGY.distance(0.5)), 40.0, 1024

    def cone_of(seed: int, nside: int | None) -> dict:
        cone = jc.LightCone(COSMOLOGY, BOX, far, SHELLS, 2 * NODES, nside=nside)
        solver = jc.Solver(2 * NODES, COSMOLOGY, scheme="hybrid", precision="float32", observer=cone)
        if nside:
            return {"kappa": cone.convergence(jc.evolve(start(seed), solver, 1.0), 1.0)}
        times = np.linspace(0.5, 1, 5)
        state, (k, power, _) = jc.evolve(
            start(seed), solver, times, save=lambda now: jc.power_spectrum(jc.density(now, 2 * NODES), box=BOX)
        )
        kappa = cone.convergence(state, 1.0, degrees=degrees, pixels=pixels)
        return {"kappa": kappa, "r": COSMOLOGY.distance(times)[::-1], "k": k[0], "power": power[::-1]}

    runs = [kept(folder / f"flat_{seed}.npz", lambda seed=seed: cone_of(seed, None)) for seed in range(1, 5)]
    taper = np.outer(*[np.sin(np.pi * (np.arange(pixels) + 0.5) / pixels) ** 0.5] * 2)
    taper /= np.sqrt((taper**2).mean())
    spectra = [jc.power_spectrum(run["kappa"] * taper, box=np.radians(degrees)) for run in runs]
    ell, modes = np.asarray(spectra[0][0]), np.asarray(spectra[0][2])
    theory = np.mean([limber(ell, run["r"], run["k"], run["power"]) for run in runs], 0)
    sky = healpy.anafast(kept(folder / "sphere.npz", lambda: cone_of(1, 256))["kappa"], lmax=512)
    degree = np.arange(513)
    window = np.exp(-(degree**2) / (12 * 256**2))  # A disc of the pixel's area has this.
    cases = {
        "flat planes": (ell, np.mean([each[1] for each in spectra], 0), theory, modes),
        "HEALPix shells": (
            degree,
            sky / window,
            limber(degree, *map(runs[0].get, ("r", "k", "power"))),
            2 * degree + 1,
        ),
    }
    figure = Figure(figsize=(10.5, 4.3), dpi=120, layout="constrained")
    left, right = figure.subplots(1, 2)
    part = runs[0]["kappa"][384:640, 384:640].T
    image = left.imshow(part, "RdBu_r", vmin=-0.03, vmax=0.03, origin="lower", extent=(-5, 5, -5, 5))
    figure.colorbar(image, label="convergence")
    left.set(xlabel="x [degrees]", ylabel="y [degrees]")
    edges = np.array([20, 50, 100, 150, 225, 340, 512, 750, 1000, 1400, 2000])
    for name, (ell, measured, theory, count) in cases.items():
        bands = [(low <= ell) & (ell < high) for low, high in pairwise(edges) if high <= ell[-1]]
        ratios = [np.average((measured / theory)[band], weights=count[band]) for band in bands]
        print(name, edges, np.round(ratios, 3))
        right.plot([ell[band].mean() for band in bands], ratios, "o-", label=name)
    right.axhspan(0.95, 1.05, color="0.9", zorder=0, label="within 5%")
    right.set(xscale="log", xlabel="multipole", ylabel="power of the convergence / Limber's integral")
    right.legend()
    figure.savefig(FIGURES / "lensing.png")


def gradient(_: Path) -> None:
    """The variance of the convergence from 32^3 nodes. The differences let the 40 steps move with omega_m."""

    @jax.jit
    @jax.value_and_grad
    def variance(parameters: jax.Array) -> jax.Array:
        cone = jc.LightCone(cosmology := jc.Cosmology(parameters[0]), BOX, 2400.0, 6, 64)
        solver = jc.Solver(32, cosmology, scheme="hybrid", observer=cone)
        return jnp.log(jnp.var(cone.convergence(jc.evolve(start(1, cosmology, parameters[1], 32), solver, 1.0), 1.0)))

    at = np.array([0.31, 0.81])
    differences = [float(variance(at + step)[0] - variance(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    print("by omega_m and sigma8:", variance(at)[1], "differences:", differences)


def haloes(folder: Path) -> None:
    """The mass function of the cold box, and its groups beside those of nbodykit's kdcount."""
    from colossus.cosmology import cosmology
    from colossus.lss import mass_function
    from kdcount import cluster

    cosmology.setCosmology("own", flat=True, H0=68, Om0=0.31, Ob0=0.045, sigma8=0.81, ns=0.96, persistence="")
    edges = 2.0 ** np.arange(-2, 7) * 80
    for box in 256.0, 128.0:
        state = Run(folder / f"cold_{box:g}", "../benchmarks/grid_box", {"initial.box": box}).snapshot().state
        began, found = time.process_time(), jc.find_haloes(state)
        print(f"{box:g} Mpc/h: {len(found.mass):,} haloes in {time.process_time() - began:.0f} s")
        theirs = cluster.fof(cluster.dataset(np.asarray(state.sheet.x) % 1, boxsize=1.0), 0.2 / 128, np=0).labels
        theirs, ours = np.where(np.bincount(theirs)[theirs] >= 20, theirs, -1), found.regions.ravel()
        print(
            "  groups here, in kdcount, and pairs of both:",
            *(len(np.unique(x)) - 1 for x in (ours, theirs, theirs * 2**31 + ours)),
        )
        each, counts = found.mass[0] / found.members[0], np.histogram(found.members, edges - 0.5)[0]
        members = np.geomspace(edges[:-1] - 0.5, edges[1:] - 0.5, 33, axis=1)
        masses = each * members * (1 - members**-0.6)  # The fit is of masses with Warren et al.'s (2006) correction.
        fit = mass_function.massFunction(masses.ravel(), 0.0, mdef="fof", model="watson13", q_out="dndlnM")
        expected = box**3 * np.trapezoid(fit.reshape(masses.shape), np.log(masses))
        print(f"  a node has {each:.2g}; from members", edges, counts, "over the fit", (counts / expected).round(2))


def pictures(folder: Path) -> None:
    """Three of the pictures that the example's run file gives."""
    from PIL import Image

    stem, sheet = Run(folder / "survey", "survey").files[-1], Image.new("RGB", (2160, 1250), "white")
    for kind, corner in {"power": (200, 0), "bispectrum": (1100, 0), "velocity": (0, 625)}.items():
        sheet.paste(Image.open(stem.with_suffix(f".{kind}.png")), corner)
    sheet.resize((1296, 750), Image.Resampling.LANCZOS).save(FIGURES / "survey.png")


def snapshot(folder: Path) -> None:
    """The command's time and memory for a map of 256^3 shuffled particles in float32, which have crossed shells."""
    if not (file := folder / "particles.hdf5").exists():
        subprocess.run([sys.executable, __file__, folder, "particles"], check=True)
    (run := folder / "map.toml").write_text('[measure]\ntake = "density"\n')
    for command in ["measure", run, file], ["plot", file]:
        began, child = time.monotonic(), subprocess.Popen([sys.executable, "-m", "jcoldice", *command])
        _, status, used = os.wait4(child.pid, 0)
        print(f"{command[0]}: status {status}, {time.monotonic() - began:.0f} s, {used.ru_maxrss * 1024 / 1e9:.2f} GB")


def particles(folder: Path) -> None:
    """The file for `snapshot`, from Zel'dovich's approximation at z = 0."""
    import h5py

    spectrum, noise = jc.eisenstein_hu(COSMOLOGY), jc.white_noise(1, (256,) * 3)
    sheet = jc.gaussian_sheet(noise, spectrum, 256.0, COSMOLOGY, 1.0, order=1)
    folder.mkdir(parents=True, exist_ok=True)
    jc.export_gadget(folder / "particles.hdf5", jc.Snapshot(sheet, expanding=True), None)
    with h5py.File(folder / "particles.hdf5", "r+") as file:
        rows, group = np.random.default_rng(0).permutation(256**3), file["PartType1"]
        for name, kind in {"Coordinates": "f4", "Velocities": "f4", "ParticleIDs": "u4"}.items():
            group[name] = group.pop(name)[()].astype(kind)[rows]
        del group["LagrangianCoordinates"]


if __name__ == "__main__":
    main(__doc__, lensing, gradient, haloes, pictures, particles, snapshot)
