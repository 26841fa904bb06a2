"""The authors' C++ code and jcoldice on one parameter file, each as a whole process on one core.

Usage: python benchmarks/original.py BINARY FILE.ini. The file is one like waves2d.ini or waves3d.ini: sine waves
in an Einstein-de Sitter universe, with a dump of the density near the end.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import tomli_w
from processes import peak_bytes
from timing import set_up

import jcoldice as jc
from jcoldice.runfile.text import read_run_file

#: By dimension: the voxels on which densities are compared, the accurate scheme's cells to try, and the reference's.
SIZES = {2: (64, (24, 32, 48, 64, 96), 128), 3: (16, (6, 8, 12, 16), 20)}


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def cost(folder: Path, *command: object) -> Cost:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "JAX_COMPILATION_CACHE_DIR": str(folder / "programs")}
    process = subprocess.Popen(list(map(str, command)), cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    peak = 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        time.sleep(0.05)
        peak = max(peak, peak_bytes(process.pid))
    _, status, used = ended
    if status:
        sys.exit(f"{command} failed")
    return Cost(used.ru_utime + used.ru_stime, peak / 1e6)


def ours(folder: Path, file: Path) -> tuple[Cost, np.ndarray]:
    options = "--out", "ours", "--overwrite", "--set=output.pictures=false"
    spent = cost(folder, sys.executable, "-m", "jcoldice", "run", file, *options)
    return spent, np.genfromtxt(folder / "ours" / "history.csv", delimiter=",", names=True)


def their_density(folder: Path, dim: int, grid: int, table: np.ndarray) -> tuple[np.ndarray, float]:
    """The last one, over its mean, and the scale factor in the middle of its step."""
    path = max(folder.glob("density_S*.vtr"))
    raw = path.read_bytes().split(b'<AppendedData encoding="raw">')[1].split(b"_", 1)[1]
    density, step = np.frombuffer(raw, "<f8", grid**dim, 8).reshape((grid,) * dim).T, int(path.stem[-6:])
    return density / density.mean(), float(np.mean(table[step : step + 2, 4] ** -0.5) ** -2)


def compare(folder: Path, binary: Path, file: Path) -> None:
    content = read_run_file(file, []).content
    dim, grid = len(content["initial"]["amplitudes"]), content["gravity"]["grid"]
    (voxels, choices, finest), theirs = SIZES[dim], cost(folder, binary, file)
    table = np.loadtxt(folder / "statistics.txt")
    print(f"C++: {theirs.seconds:.0f} s, {theirs.megabytes:.0f} MB; {len(table) - 1} steps to {table[-1, 3]:,.0f}")

    def report(name: str, file: Path, cold: Cost) -> None:
        warm, rows = ours(folder, file)
        gains = (theirs.seconds / seconds for seconds in (cold.seconds, warm.seconds, rows["seconds"].sum()))
        print(
            f"{name}: {warm.seconds:.1f} s, {warm.megabytes:.0f} MB; {len(rows)} steps to {rows['simplices'][-1]:,.0f};"
        )
        print(
            "  {:.1f} times as fast with a cold cache, {:.1f} with a warm one, {:.1f} in its steps".format(*gains),
            flush=True,
        )

    report("the paper's scheme", file, ours(folder, file)[0])
    density, a = their_density(folder, dim, grid, table)

    def accurate(cells: int) -> tuple[Cost, np.ndarray]:
        initial = content["initial"] | {"cells": cells}
        run = {"scheme": "accurate", "cosmology": content["cosmology"], "initial": initial, "output": {"at": [a]}}
        (folder / "accurate.toml").write_text(tomli_w.dumps(run))
        shutil.rmtree(folder / "programs")
        cold = ours(folder, folder / "accurate.toml")[0]
        return cold, np.asarray(jc.density(jc.read_snapshot(folder / "ours" / "snapshot_000.h5").state, voxels))

    truth, coarse = (
        accurate(finest)[1],
        density.reshape([voxels, grid // voxels] * dim).mean(tuple(range(1, 2 * dim, 2))),
    )
    # Its box is centred on the origin.
    wanted = min(abs(np.roll(coarse, shift, range(dim)) - truth).mean() for shift in (0, voxels // 2))
    print(f"at a = {a:.5f}, the C++'s density on {voxels} voxels a side is off by {wanted:.1e}", flush=True)
    for cells in choices:
        cold, found = accurate(cells)
        if (error := abs(found - truth).mean()) <= wanted:
            return report(f"the accurate scheme, off by {error:.1e} on {cells} cells", folder / "accurate.toml", cold)
    print("the accurate scheme does not reach that on these lattices")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    set_up()
    with TemporaryDirectory() as scratch:
        compare(Path(scratch), *(Path(name).resolve() for name in sys.argv[1:]))
