"""What gradients and sweeps cost; speed.py prints `cost`. Usage: python benchmarks/gradients.py [memory] [sweep]."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
from timing import best_seconds, set_up

import jcoldice as jc


def loss(amplitudes, cells, grid, threshold, until, capacity, fixed=None, **options):
    cosmology = jc.Cosmology()
    sheet = jc.sine_waves(amplitudes, cells, cosmology).with_capacity(capacity)
    solver = jc.Solver(
        grid, cosmology, jc.Refinement(threshold), jc.TimeStep(fixed=fixed), **{"scheme": "paper"} | options
    )
    state = jc.evolve(sheet, solver, until)
    return jnp.mean(jnp.log(jc.density(state, grid)) ** 2)


def cost(dim: int, *case: float, **options: str) -> float:
    amplitudes = jnp.array([0.4, 0.3, 0.2][:dim])
    forward, both = (jax.jit(wrap(lambda a: loss(a, *case, **options))) for wrap in (lambda f: f, jax.value_and_grad))
    plain, differentiated = best_seconds(lambda: forward(amplitudes), lambda: both(amplitudes), rounds=3)
    return differentiated / plain


def peak_megabytes(steps: int) -> tuple[float, float]:
    """Of the compiled gradient, and of a whole process that runs it."""
    jax.config.update("jax_enable_x64", True)
    amplitudes, whole = jnp.array([0.4, 0.3]), 2 / 0.01**0.5 - 2 / 0.03**0.5
    compiled = (
        jax.jit(jax.grad(lambda a: loss(a, 64, 128, 1e-6, 0.03, 20_000, whole / steps))).lower(amplitudes).compile()
    )
    jax.block_until_ready(compiled(amplitudes))
    return compiled.memory_analysis().temp_size_in_bytes / 1e6, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def sweep_gains(cells: int, threshold: float, capacity: int) -> str:
    amplitudes = jnp.stack([jnp.full(16, 0.4), jnp.linspace(0.1, 0.4, 16)], 1)
    single, members = jax.jit(lambda a: loss(a, cells, 2 * cells, threshold, 0.03, capacity)), list(amplitudes)
    batch, spread = jax.jit(jax.vmap(single)), jc.vmap_over_devices(single)
    looped, *swept = best_seconds(
        lambda: [single(a) for a in members], lambda: batch(amplitudes), lambda: spread(amplitudes)
    )
    return f"vmap {looped / swept[0]:.2f}, vmap_over_devices {looped / swept[1]:.2f}"


if __name__ == "__main__":
    parts = sys.argv[1:] or ["memory", "sweep"]
    set_up(one_core=False)
    jax.config.update("jax_num_cpu_devices", 2)
    if "memory" in parts:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            for steps, (arrays, process) in zip((100, 1000), pool.map(peak_megabytes, (100, 1000)), strict=True):
                print(f"a gradient of {steps} steps: {arrays:.1f} MB of arrays, {process:.0f} MB process", flush=True)
    if "sweep" in parts:
        print(f"speed of 16 runs of 16 cells, over a loop's: {sweep_gains(16, 2e-5, 3000)}", flush=True)
