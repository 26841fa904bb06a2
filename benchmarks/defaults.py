"""The measurements behind the defaults, on one core: error against cost, for two sine waves."""

import time
from functools import partial

import jax
import numpy as np
from scipy.optimize import newton
from timing import best_seconds, set_up

import jcoldice as jc


def zeldovich(amplitude: float, grid: int) -> np.ndarray:
    """The density of x = q + A / (2 pi) sin(2 pi q), along both axes."""
    walls = np.linspace(0, 1, grid + 1)
    q = newton(lambda q: q + amplitude / (2 * np.pi) * np.sin(2 * np.pi * q) - walls, walls, tol=1e-13, maxiter=500)
    return np.outer(np.diff(q), np.diff(q)) * grid**2


def profiles(grid: int = 128) -> None:
    print("| Cells | Profile | Density error at A = 0.4 | At A = 0.8 | Time |")
    cases, errors, calls = [(64, "linear", 1), (64, "rescaled", 1), (64, "constant", 1), (64, "constant", 2)], [], []
    for cells, profile, parts in (cases := [*cases, (32, "constant", 2), (32, "linear", 1)]):
        project = jax.jit(partial(jc.density, grid=grid, projection=jc.Projection(profile=profile), subdivisions=parts))
        errors.append([abs(project(jc.sine_waves([a] * 2, cells)) - zeldovich(a, grid)).mean() for a in (0.4, 0.8)])
        calls.append(partial(project, jc.sine_waves([0.8] * 2, cells)))
    seconds = np.array(best_seconds(*calls))
    for (cells, profile, parts), (mild, strong), cost in zip(cases, errors, seconds / seconds[0], strict=True):
        print(f"| {cells} | {profile if parts == 1 else '4 children'} | {mild:.1e} | {strong:.1e} | {cost:.1f} |")


def collapse(
    grid: int = 128, threshold: float = 1e-6, profile: str = "linear", edge: str = "invariant", **limits: float
) -> tuple[np.ndarray, list[dict], float]:
    """The density at the end on 128 voxels a side, the history, and the time without compiling."""
    cosmology, rows, rules = jc.Cosmology(), [], (jc.Refinement(threshold, edge), jc.TimeStep(**limits))
    solver = jc.Solver(grid, cosmology, *rules, projection=jc.Projection(profile=profile), scheme="paper")
    sheet = jc.sine_waves([0.4, 0.3], 64, cosmology).with_capacity(2**17 if threshold >= 1e-6 else 2**18)
    jc.simulate(sheet, solver, 0.048)  # Refinement compiles only when a simplex first splits.
    began = time.process_time()
    state = jc.simulate(sheet, solver, 0.048, on_step=rows.append)
    seconds = time.process_time() - began
    return np.asarray(jc.density(state, 128)), rows, seconds


def collapses() -> None:
    print("\n| Change from the defaults | Steps | Simplices | Time | Density error | Largest energy error |")
    changes: list[dict] = [{}, {"cfl": 0.5}, {"expansion": 0.025}, {"dynamical": 0.01}]
    changes += [{"profile": "rescaled"}, {"profile": "constant"}, {"edge": "longest"}, {"threshold": 4e-6}]
    changes += [{"threshold": 2.5e-7}, {"threshold": 2.5e-7, "cfl": 0.5}]
    reference, unit = collapse(threshold=2.5e-7, cfl=0.06, expansion=0.0125)[0], None
    for change in changes:
        label = ", ".join(f"{key} {value}" for key, value in change.items()) or "none"
        density, rows, seconds = collapse(**change)
        unit, drift = unit or seconds, max(abs(row["energy_error"]) for row in rows)
        cost = f"{len(rows)} | {rows[-1]['simplices']:,} | {seconds / unit:.1f}"
        print(f"| {label} | {cost} | {abs(density - reference).mean():.1e} | {drift:.1e} |", flush=True)


if __name__ == "__main__":
    set_up()
    profiles()
    collapses()
