"""The numbers of docs/refinement.md. Usage: python benchmarks/budget.py FOLDER [PART ...]"""

from pathlib import Path

import numpy as np
from runs import Run, main
from scipy.ndimage import binary_erosion

import jcoldice as jc


def quarter(folder: Path) -> None:
    """Two sine waves as a pure sheet, and with a quarter of the simplices that it needs."""
    changes, voxels = {"output.at": [0.07]}, 128
    pure = Run(folder / "pure", "paper/two_sine_waves", changes)
    budget = int(pure.history["simplices"][-1]) // 4
    frugal = Run(folder / "quarter", "paper/two_sine_waves", changes | {"refinement.budget": budget})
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


def today(folder: Path) -> None:
    run = Run(folder / "today", "paper/warm_dark_matter_today")
    rows = run.history
    print(f"{len(rows)} steps, at most {rows['simplices'].max():,.0f} simplices")
    print(f"first release at a = {rows['a'][rows['particles'] > 0][0]:.3f}, energy error {run.energy_error:.1e}")
    print(f"at the end, {rows['particles'][-1]:,.0f} particles, and {rows['sheet_share'][-1]:.1%} is sheet")


if __name__ == "__main__":
    main(__doc__, quarter, today)
