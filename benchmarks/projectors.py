"""The projectors, the adaptive grid and single precision against the default, on one core."""

from functools import partial

import numpy as np
from timing import best_seconds, set_up

import jcoldice as jc

VARIANTS = [jc.Projection(compensated=True), jc.Projection("franklin"), jc.Projection(adaptive=True)]


def sheets(dim: int, cells: int, threshold: float) -> dict[str, jc.Sheet]:
    """Sine waves at their start, and refined after shell crossing."""
    cosmology = jc.Cosmology(1.0)
    first = jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, cosmology)
    last = jc.simulate(first, jc.Solver(2 * cells, cosmology, jc.Refinement(threshold), scheme="paper"), 0.028).sheet
    return {"smooth": first.with_capacity(last.capacity), "caustics": last}


def compare(sheet: jc.Sheet, grid: int) -> str:
    single = jc.Solver(precision="float32", grid=None, scheme="paper").rounded(sheet)
    rivals = [*(partial(jc.density, sheet, grid, variant) for variant in VARIANTS), partial(jc.density, single, grid)]
    default, *seconds = best_seconds(partial(jc.density, sheet, grid), *rivals, rounds=2, at_least=1)
    exact = np.asarray(jc.density(sheet, grid))
    misses = [abs(np.asarray(rival(), float) / exact - 1) for rival in rivals]
    pairs = zip(seconds, misses, strict=True)
    return " | ".join(f"{taken / default:.2f}; {miss.mean():.0e}, {miss.max():.0e}" for taken, miss in pairs)


if __name__ == "__main__":
    set_up()
    print("Time over the default's; mean and largest relative difference from it\n")
    print("| Dimension, cells, grid | Sheet | Compensated | Franklin | Adaptive | float32 |\n" + "| --- " * 6 + "|")
    for dim, cells, threshold in [(2, 128, 1e-6), (3, 16, 2e-4)]:
        for name, sheet in sheets(dim, cells, threshold).items():
            for grid in (2 * cells, 8 * cells):
                print(f"| {dim}, {cells}, {grid} | {name} | {compare(sheet, grid)} |", flush=True)
