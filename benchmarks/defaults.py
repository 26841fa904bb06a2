"""The measurements behind the defaults: two sine waves, 64 cells, grid 128, threshold 1e-6, to a = 0.048."""

import numpy as np
from scipy.optimize import newton
from timing import set_up

import jcoldice as jc


def zeldovich_error(profile: str, amplitude: float, cells: int = 64, grid: int = 128) -> float:
    """The mean absolute error of the density of x = q + A / (2 pi) sin(2 pi q), along both axes."""
    walls = np.linspace(0, 1, grid + 1)
    q = newton(lambda q: q + amplitude / (2 * np.pi) * np.sin(2 * np.pi * q) - walls, walls, tol=1e-13, maxiter=500)
    exact = np.outer(np.diff(q), np.diff(q)) * grid**2
    return float(
        abs(jc.density(jc.sine_waves([amplitude] * 2, cells), grid, jc.Projection(profile=profile)) - exact).mean()
    )


def collapse(
    grid: int = 128, threshold: float = 1e-6, profile: str = "linear", edge: str = "invariant", dynamical: float = 0.1
) -> str:
    cosmology, rows = jc.Cosmology(), []
    solver = jc.Solver(
        grid,
        cosmology,
        jc.Refinement(threshold, edge),
        jc.TimeStep(dynamical=dynamical),
        projection=jc.Projection(profile=profile),
    )
    jc.simulate(jc.sine_waves([0.4, 0.3], 64, cosmology), solver, 0.048, on_step=rows.append)
    return f"{len(rows)} | {rows[-1]['simplices']:,} | {max(abs(row['energy_error']) for row in rows):.2e}"


if __name__ == "__main__":
    set_up(one_core=False)
    print("| Profile | Density error at A = 0.4 | At A = 0.8 |\n| --- | --- | --- |")
    for name in ("linear", "rescaled", "constant"):
        print(f"| {name} | {zeldovich_error(name, 0.4):.1e} | {zeldovich_error(name, 0.8):.1e} |", flush=True)
    print("\n| Change from the defaults | Steps | Simplices | Largest energy error |\n| --- | --- | --- | --- |")
    changes: list[dict] = [
        {},
        {"profile": "rescaled"},
        {"profile": "constant"},
        {"edge": "longest"},
        {"dynamical": 0.01},
    ]
    for change in [*changes, {"grid": 64, "threshold": 4e-6}, {"grid": 256}, {"grid": 256, "threshold": 2.5e-7}]:
        label = ", ".join(f"{key} {value}" for key, value in change.items()) or "none"
        print(f"| {label} | {collapse(**change)} |", flush=True)
