"""The figures of docs/cosmology.md and docs/gradients.md. Usage: python benchmarks/inference.py FOLDER [PART ...]"""

import contextlib
import resource
import runpy
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain_particles as plain
from runs import FIGURES, ROOT, main, slope
from scipy.optimize import minimize
from timing import best_seconds, set_up

import jcoldice as jc


def transients(_: Path) -> None:
    """What is left at a = 1 of the error of each order's start, on one lattice and with short steps."""
    cosmology, starts, noise = (
        jc.Cosmology(0.3, w0=-0.9, wa=0.2),
        np.array([0.1, 0.2, 0.4]),
        jc.white_noise(3, (128, 128)),
    )
    solver = jc.Solver(128, cosmology, time_step=jc.TimeStep(expansion=0.015), scheme="accurate", refinement=None)

    def end(a_start: float, order: int) -> np.ndarray:
        sheet = jc.gaussian_sheet(noise, lambda k: 0.012 * (k < 14), 1.0, cosmology, a_start, order=order)
        return np.asarray(jc.evolve(sheet, solver, 1.0).sheet.displacement)

    truth = end(0.01, 3)
    for order in 1, 2, 3:
        misses = [np.linalg.norm(end(a, order) - truth) / np.linalg.norm(truth) for a in starts]
        print(
            f"| {order} |", *(f"{miss:.1e} |" for miss in misses), f"{slope(np.log(starts), misses):.2f} |", flush=True
        )


def series(_: Path) -> None:
    cosmology, times = jc.Cosmology(), np.linspace(0.016, 0.04, 5)
    solver = jc.Solver(128, cosmology, jc.Refinement(), scheme="accurate")

    def loss(amplitudes: jax.Array, times: np.ndarray) -> jax.Array:
        sheet = jc.sine_waves(amplitudes, 32, cosmology).with_capacity(20_000)
        return jc.evolve(sheet, solver, times, save=lambda state: (jc.density(state, 64) ** 2).mean())[1].sum()

    several, one = best_seconds(
        *(partial(jax.jit(jax.grad(loss)), jnp.array([0.4, 0.3]), t) for t in (times, times[-1:]))
    )
    print(f"a gradient from five times takes {several / one:.2f} of that from the last alone")


@jax.enable_x64(False)
def reconstruction(_: Path) -> None:
    """The notebook; and then JaxPM's particles as the model, for as much CPU time as its fit took."""
    from particles import redshift_space_density

    marks, plain_fit = [], jc.fit

    def timed_fit(*arguments: object, **options: object) -> jc.Fit:
        marks.append(time.process_time())
        result = plain_fit(*arguments, **options)
        marks.append(time.process_time())
        return result

    jc.fit = timed_fit
    with contextlib.chdir(FIGURES):
        case = runpy.run_path(str(ROOT / "examples" / "notebooks" / "reconstruction.py"))
    allowed, memory = marks[1] - marks[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"notebook: {time.process_time():.0f} s, of which the fit {allowed:.0f} s; {memory:.1f} GB")
    (k, found), cosmology, until = case["correlation"](case["found"]), case["cosmology"], case["until"]

    def report(name: str, steps: int, loss: float, correlation: np.ndarray) -> None:
        reach = [np.interp(-level, -np.minimum.accumulate(correlation[3:]), k[3:]) for level in (0.95, 0.9, 0.7)]
        print(
            f"{name}: {steps} steps, loss {loss:.0f}, above 0.95, 0.9 and 0.7 up to k =", np.round(reach, 3), flush=True
        )

    report("sheet", len(case["result"].history) - 1, case["result"].loss, np.asarray(found))
    factors = (
        plain.per_growth(cosmology, 0.1),
        plain.per_growth(cosmology, until) / (until**2 * cosmology.hubble(until)),
    )
    for count in 4, 8:
        steps, began = plain.bullfrog(cosmology, 0.1, until, count), time.process_time()

        @jax.jit
        @jax.value_and_grad
        def loss(flat: jax.Array, steps: np.ndarray = steps) -> jax.Array:
            start = case["model"](scaled := flat.reshape(case["guess"].shape))[0]
            return case["misfit"](redshift_space_density(start, case["tracers"](start), steps, factors), scaled)

        def stop_in_time(_: object, began: float = began) -> None:
            if time.process_time() > began + allowed:
                raise StopIteration

        ended = minimize(
            lambda flat, loss=loss: [np.asarray(each, float) for each in loss(flat.astype(np.float32))],
            np.ravel(case["guess"]),
            jac=True,
            method="L-BFGS-B",
            callback=stop_in_time,
            options={"ftol": 0, "gtol": 0},
        )
        correlation = case["correlation"](case["noise_of"](ended.x.reshape(case["guess"].shape)))[1]
        report(
            f"JaxPM, {count} steps, {time.process_time() - began:.0f} s", ended.nit, ended.fun, np.asarray(correlation)
        )


if __name__ == "__main__":
    set_up()
    main(__doc__, transients, series, reconstruction)
