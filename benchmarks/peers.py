"""A box from jcoldice, DISCO-DJ and JaxPM: the error against the seconds that a user waits, compiling included.

Usage: python benchmarks/peers.py FOLDER box. A code that is not installed is left out. All start from the same
particles, 8 Mpc/h apart, and take 20 BullFrog steps from z = 49 to 0 in float32, on a grid twice as fine. JaxPM needs a
particle for each voxel, so its grid is half as fine. There are 64^3 particles on one core, or 256^3 on an accelerator.
DISCO-DJ at commit 7f14006 takes JAX 0.10 for 0.1, so the test of the version in its `is_jax_object` must be removed.
"""

import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain_particles as plain
from runs import kept, main
from timing import set_up

import jcoldice as jc

ON_CPU = find_spec("jax_plugins") is None  # To ask JAX would start its threads on all cores.
SIDE, STEPS, START, OMEGA_M = 64 if ON_CPU else 256, 20, 0.02, 0.31
BOX, GRID = 8.0 * SIDE, 2 * SIDE


def start(side: int) -> jc.Sheet:
    cosmology = jc.Cosmology(OMEGA_M)
    return jc.gaussian_sheet(jc.white_noise(1, (side,) * 3), jc.eisenstein_hu(cosmology), BOX, cosmology, START)


def solver(grid: int, steps: int) -> jc.Solver:
    return jc.Solver(grid, time_step=jc.TimeStep(steps=steps), precision="float32")


def ours() -> Callable:
    sheet, speed = start(SIDE), plain.per_growth(jc.Cosmology(OMEGA_M), START)

    def run(displacement: jax.Array, velocity: jax.Array) -> jax.Array:
        given = sheet.replace(displacement=displacement.reshape(-1, 3), u=speed * velocity.reshape(-1, 3))
        return jc.evolve(given, solver(GRID, STEPS), 1.0, throw=False).sheet.displacement

    return run


def disco_dj() -> Callable:
    from discodj import DiscoDJ

    universe = {"Omega_c": OMEGA_M - 0.045, "Omega_b": 0.045, "h": 0.703, "sigma8": 0.811, "n_s": 0.96}
    code, today = DiscoDJ(3, SIDE, boxsize=BOX, cosmo=universe).with_timetables(), jc.Cosmology(OMEGA_M).growth(1.0)
    # Its growth factor is 1 today.
    speed = float(code.cosmo.Fplus(START) * today.first)

    def run(displacement: jax.Array, velocity: jax.Array) -> jax.Array:
        x, p = (BOX * each.reshape(-1, 3) for each in (plain.sites(velocity) + displacement, speed * velocity))
        options = {"res_pm": GRID, "return_displacement": True}
        return code.with_external_ics(pos=x, vel=p).run_nbody(START, 1.0, STEPS, **options)[0] / BOX

    return run


def jaxpm() -> Callable:
    from jaxpm.pm import pm_forces

    def force(x: jax.Array, grid: int) -> jax.Array:
        return pm_forces((x * grid - 0.5).reshape(grid, grid, grid, 3), (grid,) * 3) / grid

    steps = plain.bullfrog(jc.Cosmology(OMEGA_M), START, 1.0, STEPS)
    return lambda displacement, velocity: plain.run(displacement, velocity, steps, SIDE, force)


def seconds(function: Callable, *arguments: jax.Array) -> tuple:
    """Return the result, and the seconds of the first call and of the second."""
    clock = time.process_time if ON_CPU else time.perf_counter
    compiled, marks = jax.jit(function), [clock()]
    for _ in range(2):
        result = jax.block_until_ready(compiled(*arguments))
        marks.append(clock())
    return result, *np.diff(marks)


def box(folder: Path) -> None:
    """The error is the largest in the power, against jcoldice with eight times the nodes and twice the steps."""
    set_up(one_core=ON_CPU)
    jax.config.update("jax_enable_compilation_cache", False)

    def finer() -> dict:
        return {"power": jc.power_spectrum(jc.evolve(start(2 * SIDE), solver(2 * GRID, 2 * STEPS), 1.0), box=BOX)[1]}

    truth, sheet = kept(folder / "finer.npz", finer)["power"], start(SIDE)
    arrays = [jnp.float32(each) for each in plain.particles_of(sheet, SIDE)]
    print(
        "code: error to a quarter and to half of the Nyquist frequency; first and later run; the same with a gradient"
    )
    for name, module, make in (
        ("jcoldice", "jcoldice", ours),
        ("DISCO-DJ", "discodj", disco_dj),
        ("JaxPM", "jaxpm", jaxpm),
    ):
        if find_spec(module) is None:
            continue
        with jax.enable_x64(False):
            run = make()
            end, *of_run = seconds(run, *arrays)
            of_gradient = seconds(jax.value_and_grad(lambda *given, run=run: (run(*given) ** 2).mean(), 1), *arrays)[1:]
        power = jc.power_spectrum(
            sheet.replace(displacement=jnp.asarray(end, float).reshape(-1, 3), hybrid=True), box=BOX
        )[1]
        errors = [abs(power[:shells] / truth[:shells] - 1).max() for shells in (SIDE // 8, SIDE // 4)]
        print(f"{name}:", *(f"{error:.1%}" for error in errors), np.round([*of_run, *of_gradient], 2), flush=True)


if __name__ == "__main__":
    main(__doc__, box)
