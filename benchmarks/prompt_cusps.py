"""The prompt cusps of docs/validation.md. Usage: python benchmarks/prompt_cusps.py FOLDER [PART ...]"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from runs import FIGURES, ROOT, Run, kept, main, show, slope
from scipy import ndimage, optimize

import jcoldice as jc
from jcoldice.runfile.setup import prepare
from jcoldice.runfile.text import read_run_file

#: Shells in units of the cusp's radius, five to a factor of three, and those of them that are fitted.
EDGES, FITTED = 3 ** (np.arange(-9, 13) / 5), slice(4, 9)
RADII = np.sqrt(EDGES[1:] * EDGES[:-1])
#: A profile is the mean over these multiples of its scale factor, at fixed physical radii.
AROUND = 1 + np.arange(-3, 4) / 100
#: The density times r^1.5 in those shells, from GADGET-4 (Springel et al. 2021). docs/validation.md has its settings.
TREE_CODE = {
    0.045: "1.96 2.26 2.2 2.22 2.07 1.85 1.87 1.88 1.89 1.66 1.47 1.34 1.36 1.01 0.42 0.27 0.25 0.25 0.24 0.24 0.22",
    0.07: "4.61 4.53 4.28 4.68 4.28 4.15 4.41 4.57 4.54 4.1 3.25 2.89 2.56 2.13 1.96 1.56 1.42 0.81 0.93 0.76 0.18",
}


class Peak(NamedTuple):
    """A peak of the linear density at q, and the cusp that Delos and White (2023) expect of it."""

    q: np.ndarray
    size: float
    collapse: float

    @classmethod
    def of(cls, q: np.ndarray, tides: np.ndarray, laplacian: float, cosmology: jc.Cosmology) -> "Peak":
        """The tides are the eigenvalues of the tidal tensor at a = 1, which add up to the contrast."""
        (low, middle, high), height = np.sort(tides), tides.sum()
        e, p, delay = (high - low) / (2 * height), (high + low - 2 * middle) / (2 * height), 1.0
        for _ in range(200):
            delay = min(1 + 0.47 * (5 * (e**2 - p * abs(p)) * delay**2) ** 0.615, 100)

        def excess(a: float) -> float:
            return float(height * cosmology.growth(a).first / cosmology.growth(1.0).first - 1.686 * delay)

        return cls(q, (-height / laplacian) ** 0.5, optimize.brentq(excess, 0.01, 1) if excess(1.0) > 0 else np.inf)

    def radius(self, a: float) -> float:
        return 0.11 * self.collapse * self.size / a

    def amplitude(self, a: float) -> float:
        """The density over the mean, times the comoving r^1.5."""
        return 24 * (a * self.size / self.collapse) ** 1.5


def densest(x: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    """Shrink a sphere on the centre of the particles in it, until it holds 300 of them."""
    while True:
        offset = (x - centre + 0.5) % 1 - 0.5
        if (inside := np.linalg.norm(offset, axis=1) < radius).sum() < 300:
            return centre
        x, centre, radius = x[inside], centre + offset[inside].mean(0), 0.9 * radius


def cusp_of(sheet: jc.Sheet, peak: Peak) -> np.ndarray:
    """Return the densest point of the matter that began within a peak's size of it."""
    q, x = np.asarray(sheet.q), np.asarray(sheet.x)
    own = x[np.linalg.norm((q - peak.q + 0.5) % 1 - 0.5, axis=1) < peak.size]
    return densest(x, densest(own, own[0], 1.0), peak.radius(float(sheet.time)))


def profile(run: Run, peak: Peak, a: float) -> tuple[np.ndarray, float]:
    """Return the density times r^1.5 around the cusp of a peak, and the trusted radius in units of the cusp's."""
    scaled, trusted = [], []
    for snapshot in run.snapshots_near(a, 0.031):
        sheet, now = snapshot.state.sheet, float(snapshot.state.sheet.time)
        centre, edges = cusp_of(sheet, peak), EDGES * peak.radius(now)
        density = np.asarray(jc.radial_profile(sheet, centre, edges))
        scaled.append(density * np.diff(edges**3) / (2 * np.diff(edges**1.5)) * (a / now) ** 1.5)
        trusted.append(jc.trusted_radius(sheet, snapshot.solver, centre) / peak.radius(now))
    return np.mean(scaled, 0), np.median(trusted)


def fitted(scaled: np.ndarray, shells: slice | np.ndarray = FITTED) -> str:
    amplitude = np.exp(np.log(scaled[shells]).mean())
    return f"slope {slope(np.log(RADII[shells]), scaled[shells]) - 1.5:.3f}, amplitude {amplitude:.4g}"


def draw(axes, radius: float, scaled: np.ndarray, trusted: float, label: str) -> None:
    (line,) = axes.loglog(radius * RADII, scaled, ":")
    axes.plot(radius * RADII[trusted <= RADII], scaled[trusted <= RADII], color=line.get_color(), label=label)


def cost(run: Run) -> str:
    rows = run.history
    return f"{len(rows)} steps, {rows['seconds'].sum() / 60:.1f} minutes, energy error {run.energy_error:.1e}"


def three_waves(folder: Path) -> None:
    strengths, times, runs = np.array([24.0, 18, 12]), (0.045, 0.07), {}
    peak = Peak.of(np.full(3, 0.5), strengths, -((2 * np.pi) ** 2) * strengths.sum(), jc.Cosmology())
    for nodes in 128, 160:
        sizes = {"initial.cells": nodes // 2, "gravity.grid": nodes, "zoom.grid": 3 * nodes // 8}
        outputs = {"output.at": np.outer(times, AROUND).ravel().tolist(), "output.pictures": False, "measure.take": []}
        runs[nodes] = Run(folder / f"waves_{nodes}", "cusp_3d", sizes | outputs | {"time_step.steps": 3 * nodes // 2})
        print(f"{nodes}^3 nodes: {cost(runs[nodes])}", flush=True)
    figure = Figure((10, 3.8), layout="constrained")
    for axes, a in zip(figure.subplots(1, 2), times, strict=True):
        radius, tree = peak.radius(a), np.array(TREE_CODE[a].split(), float)
        print(f"a = {a}: expected radius {radius:.4f}, amplitude {peak.amplitude(a):.2f}; tree code {fitted(tree)}")
        for nodes, run in runs.items():
            scaled, trusted = profile(run, peak, a)
            apart = abs(scaled / tree - 1)[FITTED].max()
            print(f"  {nodes}^3: {fitted(scaled)}, trusted from {trusted:.2f} of it, shells within {apart:.0%}")
            draw(axes, radius, scaled, trusted, f"{nodes}$^3$ nodes")
        axes.plot(radius * RADII, tree, "ko", markersize=3, label="GADGET-4, 64$^3$ particles")
        axes.plot(radius * EDGES[[0, FITTED.stop]], [peak.amplitude(a)] * 2, "k--", label="expected of the peak")
        axes.axvspan(radius / 3, radius, color="0.92", zorder=0, label="fitted")
        axes.set(title=f"a = {a}", xlabel="r / box", ylabel="density / mean, times $r^{1.5}$", yscale="linear")
        axes.set_ylim(0, 1.3 * peak.amplitude(a))
    axes.legend(loc="lower left")
    figure.savefig(FIGURES / "cusp_3d.png", dpi=90)


def peaks_of(sheet: jc.Sheet, cosmology: jc.Cosmology) -> list[Peak]:
    """Return the peaks of a sheet of the first order, the earliest to collapse first."""
    n = 2 * sheet.lattice.shape[0]
    today = np.asarray(sheet.displacement) * float(cosmology.growth(1.0).first / cosmology.growth(sheet.time).first)
    modes = np.fft.fftn(today.reshape(n, n, n, 3), axes=(0, 1, 2))
    k = np.stack(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n, 1 / n)] * 3, indexing="ij"), -1)
    tides = np.fft.ifftn(-1j * k[..., None] * modes[..., None, :], axes=(0, 1, 2)).real
    contrast = np.trace(tides, axis1=3, axis2=4)
    laplacian = np.fft.ifftn(-(k**2).sum(-1) * np.fft.fftn(contrast)).real
    sites = np.argwhere((contrast == ndimage.maximum_filter(contrast, 3, mode="wrap")) & (contrast > 1.686))
    peaks = [Peak.of(site / n, np.linalg.eigvalsh(tides[*site]), laplacian[*site], cosmology) for site in sites]
    return sorted(peaks, key=lambda peak: peak.collapse)


def warm_haloes(folder: Path) -> None:
    """Each of the three earliest peaks is measured at 1.4 times the scale factor of its collapse."""
    linear = prepare(read_run_file(ROOT / "examples" / "warm_halo.toml", ["initial.order=1"]))
    peaks, box = peaks_of(linear.sheet(), linear.start.cosmology)[:3], linear.settings.initial.box
    times = [round(1.4 * peak.collapse, 2) for peak in peaks]
    outputs = np.unique(np.outer(times, AROUND[::2]).round(3)).tolist()
    run = Run(folder / "warm", "warm_halo", {"output.at": outputs, "output.pictures": False, "measure.take": []})
    print(cost(run))
    figure = Figure((13, 3.8), layout="constrained")
    whole, close, axes = figure.subplots(1, 3)
    for number, (peak, a) in enumerate(zip(peaks, times, strict=True), 1):
        scaled, trusted = profile(run, peak, a)
        shells = (min(trusted, 0.8) <= EDGES[:-1]) & (EDGES[1:] <= 1)
        print(
            f"peak {number}: size {box * peak.size:.2f} Mpc/h, collapse at {peak.collapse:.2f}; at a = {a}, in Mpc/h: "
            f"radius {box * peak.radius(a):.3f}, expected amplitude {box**1.5 * peak.amplitude(a):.1f}; trusted from "
            f"{trusted:.2f} of that radius, and from there {fitted(box**1.5 * scaled, shells)}"
        )
        sheet = next(run.snapshots_near(a, 0.015)).state.sheet
        others = [cusp_of(sheet, other) - cusp_of(sheet, peak) for other in peaks if other is not peak]
        print(
            f"  the next of the three is {box * np.linalg.norm((np.add(others, 0.5)) % 1 - 0.5, axis=1).min():.2f} away"
        )
        draw(axes, 1, scaled / peak.amplitude(a), trusted, f"peak {number}")
    axes.axhline(1, color="k", linestyle="--")
    axes.set(xlabel="r over the cusp's expected radius", ylabel="density over the expected cusp's", yscale="linear")
    axes.set_ylim(0, None)
    axes.legend()
    sheet = next(run.snapshots_near(times[0], 0.015)).state.sheet
    centres = [cusp_of(sheet, peak) for peak in peaks]
    title = f"density / mean at a = {sheet.time:.2f}, through the box"
    image = jc.density(sheet, (384, 384, 1))[..., 0]
    figure.colorbar(show(whole, image, [0, box] * 2, title, (0.2, 100)))
    for number, centre in enumerate(centres, 1):
        whole.annotate(number, box * (centre[:2] % 1), (9, 9), textcoords="offset points", color="c", size=13)
    sides = np.array([0.12, 0.12, 0.12])
    image = jc.density(sheet, jc.Grid((96, 96, 1), sides, centres[0] - sides / 2, periodic=False))[..., 0]
    figure.colorbar(show(close, image, [-box * sides[0] / 2, box * sides[0] / 2] * 2, "in a cube on peak 1"))
    for panel in whole, close:
        panel.set(xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
    figure.savefig(FIGURES / "warm_halo.png", dpi=85)


def infall(folder: Path) -> None:
    """The self-similar infall of Bertschinger (1985), as a shell's radius against its Lagrangian one."""
    sys.path.append(str(ROOT / "tests"))
    from infall import caustics, orbit_of_a_run, similarity_orbit

    print("the similarity solution:", caustics(similarity_orbit()).round(3))
    for nodes in 96, 128:
        orbit = kept(folder / f"infall_{nodes}.npz", lambda nodes=nodes: {"r": orbit_of_a_run(nodes, nodes)})["r"]
        print(f"{nodes}^3 nodes:", caustics(orbit).round(3), flush=True)


if __name__ == "__main__":
    main(__doc__, three_waves, warm_haloes, infall)
