"""The numbers and the figure of docs/refinement.md. Usage: python benchmarks/budget.py FOLDER [PART ...]"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from runs import FIGURES, Run, main, show
from scipy.ndimage import binary_erosion

import jcoldice as jc


def quarter(folder: Path) -> None:
    """Two sine waves as a pure sheet, and with a quarter of the simplices that it needs."""
    changes, voxels = {"output.at": [0.07]}, 128
    pure = Run(folder / "pure", "two_sine_waves", changes)
    budget = int(pure.history["simplices"][-1]) // 4
    frugal = Run(folder / "quarter", "two_sine_waves", changes | {"refinement.budget": budget})
    snapshots, edges = [run.snapshot() for run in (pure, frugal)], np.geomspace(2 / voxels, 0.5, 16)
    profiles = [jc.radial_profile(snapshot.state, [0.5, 0.5], edges) for snapshot in snapshots]
    single = np.asarray(jc.stream_count(snapshots[0].state, voxels)) < 1 + 1e-9
    differences = abs(snapshots[1].density / snapshots[0].density - 1)
    print(f"budget {budget:,}; {frugal.history['sheet_share'][-1]:.1%} of the mass is still sheet")
    print("profile, relative difference in each shell:", np.round(profiles[1] / profiles[0] - 1, 4))
    print(f"{single.mean():.0%} of the box has one stream")
    for name, where in ("there", single), ("a voxel or more inside it", binary_erosion(single, border_value=1)):
        some = differences[where]
        print(f"relative difference of the density {name}: mean {some.mean():.1e}, largest {some.max():.1e}, ", end="")
        print(f"under 1e-3 in {np.mean(some < 1e-3):.1%}")
    print(f"largest energy error: {frugal.energy_error:.2e} against {pure.energy_error:.2e}")


def filaments(folder: Path) -> None:
    """The plain particle run releases every cell at the start, with as many particles as the sheet has nodes."""
    at_once = {"threshold": 1e-30, "max_level": 0, "particles": 2}
    runs = {
        "sheet, with a budget": Run(folder / "today", "warm_dark_matter_today"),
        "particles": Run(
            folder / "particles", "warm_dark_matter_today", {f"refinement.{k}": v for k, v in at_once.items()}
        ),
    }
    figure = Figure((10, 9), layout="compressed")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, (name, run) in zip(panels.T, runs.items(), strict=True):
        rows = run.history
        print(f"{name}: {len(rows)} steps, at most {rows['simplices'].max():,.0f} simplices")
        print(f"first release at a = {rows['a'][rows['particles'] > 0][0]:.3f}, energy error {run.energy_error:.1e}")
        print(f"at the end, {rows['particles'][-1]:,.0f} particles, and {rows['sheet_share'][-1]:.1%} is sheet")
        for axes, snapshot in zip(column, map(run.snapshot, (1, 2)), strict=True):
            side, title = snapshot.units["box_mpc_h"], f"{name}, a = {snapshot.state.sheet.time:g}"
            image = show(axes, snapshot.density[:, :, :32].mean(2), [0, side] * 2, title, (0.1, 30))
            axes.set(xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
            axes.label_outer()
    figure.colorbar(image, ax=panels, label="density / mean, in half of the box's depth", shrink=0.6)
    figure.savefig(FIGURES / "filaments.png", dpi=80)


if __name__ == "__main__":
    main(__doc__, quarter, filaments)
