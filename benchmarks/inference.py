"""The figures of docs/cosmology.md and docs/gradients.md. Usage: python benchmarks/inference.py FOLDER [PART ...]"""

import contextlib
import resource
import runpy
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from runs import FIGURES, ROOT, main, slope
from timing import best_seconds, set_up

import jcoldice as jc
from jcoldice.dynamics.integrators import BullFrog


def transients(_: Path) -> None:
    """What is left at a = 1 of the error of each order's start, on one lattice and with short steps."""
    cosmology, starts, noise = (
        jc.Cosmology(0.3, w0=-0.9, wa=0.2),
        np.array([0.1, 0.2, 0.4]),
        jc.white_noise(3, (128, 128)),
    )
    solver = jc.Solver(128, cosmology, time_step=jc.TimeStep(expansion=0.015), scheme="accurate")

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


@partial(jax.jit, static_argnums=0)
def improved(loss: Callable, noise: jax.Array, state: optax.OptState) -> tuple:
    value, gradient = optax.value_and_grad_from_state(loss)(noise, state=state)
    change, state = optax.lbfgs().update(gradient, state, noise, value=value, grad=gradient, value_fn=loss)
    return noise + change, state, value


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
    seen, voxels = jc.redshift_space(case["late"], case["cosmology"]), case["voxels"]
    for name, sheet in {"real": case["late"], "redshift": seen}.items():
        streams, mass = jc.stream_count(sheet, voxels), jc.density(sheet, voxels)
        print(f"{name} space: {(mass * (streams > 1.01)).mean():.0%} of the mass is in voxels with shell crossing")
    k, found = case["correlation"](case["found"])
    print("k", k.round(2), f"\nsheet: loss {case['result'].loss:.0f}", found.round(3), flush=True)
    times = jnp.geomspace(0.1, case["until"], 11)
    steps = jax.vmap(BullFrog(case["cosmology"], None, None).coefficients)(times[:-1], times[1:])
    for finer in 1, 2:

        def loss(noise: jax.Array, finer: int = finer) -> jax.Array:
            density = redshift_space_density(case["model"](noise)[0], steps, case["cosmology"], finer)
            return (
                (((density + 1e-3) ** 0.5 - case["observed"]) / case["error"]) ** 2 + case["noise_of"](noise) ** 2
            ).sum() / 2

        began, values = time.process_time(), [np.inf] * 20
        noise = 1e-3 * jc.white_noise(3, (voxels,) * 3)  # on the lattice itself, the clouds have a kink
        state = optax.lbfgs().init(noise)
        while time.process_time() < began + allowed and not values[-20] - values[-1] < 1e-3 * values[-1]:
            noise, state, value = improved(loss, noise, state)
            values.append(float(value))
        print(f"JaxPM on {finer * voxels}^3: {len(values) - 20} steps in {time.process_time() - began:.0f} s,", end=" ")
        print(f"loss {values[-1]:.0f}", case["correlation"](case["noise_of"](noise))[1].round(3), flush=True)


if __name__ == "__main__":
    set_up()
    main(__doc__, transients, series, reconstruction)
