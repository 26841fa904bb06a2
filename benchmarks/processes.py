"""The parts of speed.py that time and weigh whole `jcoldice run` processes, on the cores given."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

EXAMPLES = Path(__file__).parents[1] / "examples"


class Measured(NamedTuple):
    to_first_step: float
    seconds: float
    step: float  # the median time of one
    peak: int  # resident bytes


def peak_bytes(process: int) -> int:
    """So far. That of `getrusage` would count the parent's."""
    return sum(1024 * int(size) for size in re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text()))


def run(example: str, cores: list[int], cache: str, *changes: str, source: Path | str = EXAMPLES.parent) -> Measured:
    with TemporaryDirectory() as folder:
        options = ["--out", folder, *(f"--set={change}" for change in changes)]
        history, began, first, peak = Path(folder, "history.csv"), time.perf_counter(), None, 0
        own = os.sched_getaffinity(0)
        os.sched_setaffinity(0, cores)
        process = subprocess.Popen(
            [sys.executable, "-m", "jcoldice", "run", EXAMPLES / f"{example}.toml", *options],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
            stdout=subprocess.DEVNULL,
            cwd=source,
        )
        os.sched_setaffinity(0, own)
        while process.poll() is None:
            peak = max(peak, peak_bytes(process.pid))
            if first is None and history.exists() and history.read_text().count("\n") > 1:
                first = time.perf_counter() - began
            time.sleep(0.05)
        if process.returncode or first is None:
            sys.exit(f"the run of {example} failed")
        steps = np.genfromtxt(history, delimiter=",", names=True)["seconds"]
        return Measured(first, time.perf_counter() - began, float(np.median(steps)), peak)


def lattice(cells: int, grid: int, steps: int) -> list[str]:
    """So many short steps, in which nothing splits."""
    timing = "time_step.expansion=1e-3", f"output.at=[{0.01 * np.exp(1e-3 * (steps - 0.5))}]", "output.pictures=false"
    return [f"initial.cells={cells}", f"gravity.grid={grid}", "refinement.threshold=1", *timing]


def cores(both: list[int]) -> None:
    for example, *sizes in ("paper/two_sine_waves", 512, 1024, 24), ("paper/three_sine_waves", 40, 80, 10):
        with TemporaryDirectory() as cache:
            rounds = [[run(example, some, cache, *lattice(*sizes)).step for some in (both[:1], both)] for _ in range(5)]
        least, median, most = np.quantile([one / two for one, two in rounds], [0, 0.5, 1])
        print(f"{example}, {sizes[0]} cells, grid {sizes[1]}:", end=" ")
        print(f"two cores step {median:.2f} times as fast; the rounds give {least:.2f} to {most:.2f}", flush=True)


def memory(both: list[int]) -> None:
    with TemporaryDirectory() as cache:
        peaks = [
            run("paper/three_sine_waves", both, cache, *lattice(n, 256, 2), "run.memory_gb=6").peak for n in (16, 128)
        ]
    each = (peaks[1] - peaks[0]) / (6 * (128**3 - 16**3))
    print(f"128 cells on a grid of 256: {peaks[1] / 1e9:.2f} GB; {each:.0f} bytes a simplex more than 16 cells")


def start(both: list[int]) -> None:
    with TemporaryDirectory() as cache:
        cold, warm = (run("two_sine_waves", both, cache).seconds for _ in range(2))
        print(f"the README's run: {cold:.1f} s cold, {warm:.1f} s warm; compiling is {1 - warm / cold:.0%}", flush=True)
