"""The projection and the whole step against the yardstick, on one core.

Usage: python benchmarks/speed.py FOLDER, where FOLDER holds yardstick.py and projection_sketch.py.
"""

import importlib
import sys

import jax
import numpy as np
from timing import best_seconds, set_up

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.run.stepper import Stepper


def bent_sheet(dim: int, cells: int) -> jc.Sheet:
    """The yardstick's geometry, moving slowly."""
    sheet = jc.sine_waves([0.0] * dim, cells)
    q, axis = np.asarray(sheet.q), np.arange(1, dim + 1)
    wave = np.sin(2 * np.pi * q) + 0.3 * np.sin(2 * np.pi * (q.sum(1, keepdims=True) - q + 0.13 * axis))
    displacement = jax.device_put(0.4 / (2 * np.pi) * wave + 0.00123 * axis)
    return sheet.replace(displacement=displacement, u=1e-3 * displacement, time=sheet.time + 0.01)


def compare(dim: int, cells: int, grid: int) -> str:
    yardstick = importlib.import_module("yardstick")
    x = yardstick.bent_lattice(dim, cells)
    points, in_voxels, weights = jax.device_put((x, x * grid, np.ones(x.shape[:2])))
    solver = jc.Solver(grid, jc.Cosmology(), jc.Refinement(1.0), jc.TimeStep(expansion=1e-5))
    stepper = Stepper(as_state(bent_sheet(dim, cells)), solver)
    stepper.state = stepper.state.replace(sheet=stepper.state.sheet.with_capacity(len(x)))
    stepper.begin()
    project = jax.jit(lambda points, weights: jc.project_simplices(points, weights, grid))
    sketch, ours, step = best_seconds(
        lambda: yardstick.project(in_voxels, weights, grid),
        lambda: project(points, weights),
        lambda: stepper.advance(1.0),
    )
    return f"| {dim}, {cells}, {grid} | {sketch / ours:.2f} | {step / ours:.2f} | {step / sketch:.2f} |"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.path.insert(0, sys.argv[1])
    set_up()
    print("| Dimension, cells, grid | Projection's speed over the sketch's | Step over projection | Step over sketch |")
    print("| --- | --- | --- | --- |")
    for case in importlib.import_module("yardstick").CASES:
        print(compare(*case), flush=True)
