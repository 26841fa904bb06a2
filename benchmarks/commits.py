"""This checkout against an earlier commit: the time of a step, a gradient and a start, and how far results differ.

Usage: python benchmarks/commits.py COMMIT [compare | starts]. Each version has its own process, and they take turns.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import gradients
import jax
import jax.numpy as jnp
import numpy as np
import processes
from timing import set_up

import jcoldice as jc

ROOT = Path(__file__).parents[1]


def steps(dim: int, cells: int, grid: int, room: int) -> tuple[float, float]:
    sheet, rows = jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, jc.Cosmology()), []
    solver = jc.Solver(grid, jc.Cosmology(), jc.Refinement(1.0), jc.TimeStep(expansion=1e-3), scheme="paper")
    jc.simulate(sheet.with_capacity(room * sheet.capacity + 8), solver, 0.01003, on_step=rows.append)
    return min(row["seconds"] for row in rows), rows[-1]["kinetic"]


@partial(jax.jit, static_argnums=1)
def _gradient(amplitudes: jax.Array, case: tuple) -> jax.Array:
    return jax.grad(gradients.loss)(amplitudes, *case)


def gradient(dim: int, *case: float) -> tuple[float, float]:
    began = time.perf_counter()
    slope = float(_gradient(jnp.array([0.4, 0.3, 0.2][:dim]), case)[0])
    return time.perf_counter() - began, slope


CASES = {
    "2D step: 256 cells, grid 256": partial(steps, 2, 256, 256, 1),
    "2D step: 256 cells, grid 1024": partial(steps, 2, 256, 1024, 1),
    "3D step: 32 cells, grid 64": partial(steps, 3, 32, 64, 1),
    "3D step: 32 cells, grid 128": partial(steps, 3, 32, 128, 1),
    "2D step: 64 cells, grid 128, a sixteenth full": partial(steps, 2, 64, 128, 16),
    "2D gradient: 64 cells, grid 128": partial(gradient, 2, 64, 128, 1e-6, 0.028, 25_000),
    "3D gradient: 12 cells, grid 24": partial(gradient, 3, 12, 24, 2e-4, 0.018, 30_000),
}


def ask(rival: subprocess.Popen, case: str) -> list[float]:
    print(case, file=rival.stdin, flush=True)
    return json.loads(rival.stdout.readline())


def compare(earlier: str) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    rivals = [subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(p)}, **pipes) for p in (earlier, ROOT)]
    for case in CASES:
        rounds = np.array([[ask(rival, case) for rival in rivals] for _ in range(5)])
        (old, old_value), (new, value) = rounds.min(0)
        print(f"{case}: {new / old:.2f} of the time; results differ by {abs(value / old_value - 1):.0e}", flush=True)
    for rival in rivals:
        rival.communicate()


def starts(earlier: str) -> None:
    """On two cores."""
    cores, rounds = sorted(os.sched_getaffinity(0))[:2], []
    for source in [earlier, ROOT] * 2:
        with TemporaryDirectory() as cache:
            case = "paper/three_sine_waves", cores, cache, "output.at=[0.011]"
            rounds.append([processes.run(*case, source=source).to_first_step for _ in range(3)])
    old, new = np.reshape(rounds, (2, 2, 3)).min(0)
    for name, before, now in ("cold", old[0], new[0]), ("warm", min(old[1:]), min(new[1:])):
        print(f"to the first 3D step, {name}: {now:.1f} s, {now / before:.2f} of the time", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= {"compare", "starts"}:
        sys.exit(__doc__)
    if sys.argv[1] == "--serve":
        set_up()
        for line in sys.stdin:
            print(json.dumps(CASES[line.strip()]()), flush=True)
    else:
        with TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", sys.argv[1], "jcoldice"])
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            for part in sys.argv[2:] or ("compare", "starts"):
                {"compare": compare, "starts": starts}[part](folder)
