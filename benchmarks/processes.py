"""The parts of speed.py that time and weigh whole `jcoldice run` processes, on the cores given."""

import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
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


def run(
    example: str,
    cores: list[int],
    cache: str,
    *changes: str,
    source: Path | str = EXAMPLES.parent,
    command: str = "run",
) -> Measured:
    with TemporaryDirectory() as folder:
        options = ["--out", folder, *(f"--set={change}" for change in changes)]
        history = Path(folder, "member_000" * (command == "sweep"), "history.csv")
        began, first, peak = time.perf_counter(), None, 0
        own = os.sched_getaffinity(0)
        os.sched_setaffinity(0, cores)
        process = subprocess.Popen(
            [sys.executable, "-m", "jcoldice", command, EXAMPLES / f"{example}.toml", *options],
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


def gain(name: str, both: list[int], measure: str, *changes: str, rounds: int = 3, **options: str) -> None:
    """Compare two cores with one. The machine's own limit is what two separate processes gain, one on each core."""
    with TemporaryDirectory() as cache, ThreadPoolExecutor(2) as pool:

        def seconds(cores: list[int]) -> float:
            return getattr(run(name, cores, cache, *changes, **options), measure)

        found = []
        for _ in range(rounds + (measure == "seconds")):  # The first round of whole runs fills the cache.
            one, two, apart = seconds(both[:1]), seconds(both), list(pool.map(seconds, [[core] for core in both]))
            found.append([one / two, one / apart[0] + one / apart[1]])
    for label, gains in zip((name, "  two separate processes"), np.transpose(found[-rounds:]), strict=True):
        print("{}: {:.2f}, from {:.2f} to {:.2f}".format(label, *np.quantile(gains, [0.5, 0, 1])), flush=True)


def cores(both: list[int]) -> None:
    gain("paper/two_sine_waves", both, "step", *lattice(512, 1024, 24))
    gain("paper/three_sine_waves", both, "step", *lattice(40, 80, 10))
    gain("../benchmarks/grid_box", both, "step", "time_step.steps=6", "output.pictures=false")


def sweep(both: list[int]) -> None:
    members = f"initial.amplitudes={[[0.4, (i + 8) / 60] for i in range(16)]}", "refinement.threshold=1e-5"
    gain("sweep_ratio", both, "seconds", *members, "output.pictures=false", command="sweep", rounds=2)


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
