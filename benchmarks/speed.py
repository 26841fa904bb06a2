"""The table of speed and memory in docs/measurements.md. Usage: python benchmarks/speed.py [PART ...]"""

import os
import sys
from functools import partial

import gradients
import jax
import numpy as np
import processes
from timing import best_seconds, set_up

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.stepper.loop import Stepper
from jcoldice.stepper.programs import compiled_adapt, compiled_move

#: By dimension: the cells and voxels a side of a smooth lattice, and of one about ten times as large.
SIDES = {2: (256, 800), 3: (32, 70)}
#: The cells and the threshold of sine waves, and the time to which they are evolved.
EVOLVED = {2: (128, 1e-6, 0.06), 3: (16, 5e-5, 0.036)}


def bent_sheet(dim: int, cells: int) -> jc.Sheet:
    """A smoothly bent lattice, moving slowly."""
    sheet = jc.sine_waves([0.0] * dim, cells)
    q, axis = np.asarray(sheet.q), np.arange(1, dim + 1)
    wave = np.sin(2 * np.pi * q) + 0.3 * np.sin(2 * np.pi * (q.sum(1, keepdims=True) - q + 0.13 * axis))
    displacement = jax.device_put(0.4 / (2 * np.pi) * wave + 0.00123 * axis)
    return sheet.replace(displacement=displacement, u=1e-3 * displacement, time=sheet.time + 0.01)


def stepper_of(sheet: jc.Sheet, grid: int, room: int = 1, refines: bool = True) -> Stepper:
    """Its steps are short and split nothing, and its capacity is so many times what it needs."""
    solver = jc.Solver(
        grid, jc.Cosmology(), jc.Refinement(1.0) if refines else None, jc.TimeStep(expansion=1e-5), scheme="paper"
    )
    stepper = Stepper(as_state(sheet), solver)
    stepper.state = stepper.state.replace(sheet=stepper.state.sheet.with_capacity(room * sheet.least_capacity()))
    stepper.begin()
    return stepper


def step_seconds(*steppers: Stepper) -> list[float]:
    return best_seconds(*(partial(stepper.advance, 1.0) for stepper in steppers), at_least=10)


def compiled_halves(stepper: Stepper) -> list[jax.stages.Compiled]:
    """It takes a step, to learn what the second half is given."""
    rest = stepper.dynamics, np.float64(1)
    first = compiled_move.lower(stepper.state, *rest).compile()
    stepper.state, _, pending = first(stepper.state, *rest)
    return [first, compiled_adapt.lower(stepper.state, stepper.dynamics, pending).compile()]


def step_bytes(halves: list[jax.stages.Compiled]) -> int:
    return max(
        used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
        for used in (half.memory_analysis() for half in halves)
    )


def steps() -> None:
    for dim, (side, larger) in SIDES.items():
        sheet, tenfold = bent_sheet(dim, side), 10 * (side / larger) ** dim
        small, large = stepper_of(sheet, side), stepper_of(bent_sheet(dim, larger), larger)
        plain, bare, roomy, longer = step_seconds(
            small, stepper_of(sheet, side, refines=False), stepper_of(sheet, side, room=4), large
        )
        print(f"{dim}D: refinement's share {1 - bare / plain:.0%}; a quarter of the capacity {roomy / plain:.2f}")
        memory = step_bytes(compiled_halves(large)) / step_bytes(compiled_halves(small))
        print(f"ten times the size: time {tenfold * longer / plain:.1f}, memory {tenfold * memory:.1f}", flush=True)


def evolved() -> None:
    for dim, (cells, threshold, until) in EVOLVED.items():
        side, start = SIDES[dim][0], jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, jc.Cosmology())
        solver = jc.Solver(side, jc.Cosmology(), jc.Refinement(threshold), scheme="paper")
        sheet = jc.simulate(start.with_capacity(2**19), solver, until).sheet
        steppers = stepper_of(bent_sheet(dim, side), side), stepper_of(sheet, side)
        smooth, folded = np.divide(step_seconds(*steppers), [stepper.report.simplices for stepper in steppers])
        print(f"{dim}D: {steppers[1].report.simplices:,} evolved simplices take {folded / smooth:.2f} of the time each")
        corners = np.vstack([np.ones(dim), 1e-4 * np.eye(dim)]) + np.linspace(0, 0.1, 256)[:, None, None]
        corners[:, 0] *= 0.9
        project = jax.jit(lambda x: jc.project_simplices(x, np.ones(len(x)), 256 if x.shape[2] == 3 else 1024))
        short, long, none = best_seconds(*(partial(project, scale * corners) for scale in (1 / 8, 1, 0)))
        print(f"diagonal slivers 8 times as long: {(long - none) / (short - none):.1f} times the time", flush=True)


def gradient() -> None:
    for case in (2, 64, 128, 1e-6, 0.033, 25_000), (3, 12, 12, 2e-4, 0.028, 30_000), (3, 12, 24, 2e-4, 0.028, 30_000):
        print(f"{case[0]}D, {case[1]} cells, grid {case[2]}: {gradients.cost(*case):.1f} forward runs", flush=True)


if __name__ == "__main__":
    own, whole = [steps, evolved, gradient], [processes.cores, processes.sweep, processes.memory, processes.start]
    parts, cores = {part.__name__: part for part in own + whole}, os.sched_getaffinity(0)
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(parts)}.")
    set_up()
    for name in sys.argv[1:] or parts:
        print(f"\n## {name}", flush=True)
        parts[name](*[sorted(cores)[:2]] * (parts[name] in whole))
