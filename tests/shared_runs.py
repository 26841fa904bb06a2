"""Refining runs past shell crossing, on any devices. As a script: CASE DEVICES FOLDER [gradient]."""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jcoldice as jc
from jcoldice.machine.process import collect_garbage_seldom


def waves(dim):
    """With no symmetry, so that no two edges tie. No size divides by 2, 3, 4 or 8 on every axis."""
    cells, grid = ((9, 7), (19, 14)) if dim == 2 else ((4, 3, 5), (7, 8, 9))

    def start(parameters, devices):
        def flow(q):
            phase = 2 * jnp.pi * q
            wave = jnp.sin(phase + 0.3) * jnp.array([1.0, 0.7, 0.5])[:dim] + 0.2 * jnp.cos(phase + jnp.roll(phase, 1))
            return q + 0.01 * wave, parameters[0] * wave / (2 * jnp.pi)

        return jc.sheet_from_function(flow, jc.Grid(cells), devices=devices)

    def solver(parameters):
        return jc.Solver(
            grid, None, jc.Refinement(3e-5 if dim == 2 else 6e-4), gravitational_constant=parameters[1], scheme="paper"
        )

    return start, solver, grid, 1.0


def free(scheme):
    options = {"scheme": scheme} | dict.fromkeys(["follow_centre", "conserve_momentum"], scheme == "accurate")
    grid = jc.Grid((21, 17), box=2.0, origin=-1.0, periodic=False)

    def start(parameters, devices):
        def flow(q):
            return q, -parameters[0] * (q + 0.3 * jnp.sin(3 * q[::-1] + 0.4) + 0.1)

        lattice = jc.Grid((7, 5), box=(1.0, 0.9), origin=-0.47, periodic=False)
        return jc.sheet_from_function(flow, lattice, density=lambda q: 1 + 0.4 * q[0], devices=devices)

    def solver(parameters):
        well = lambda x: parameters[1] * (x @ x + x[0] ** 3 / 3)  # noqa: E731
        return jc.Solver(
            grid, None, jc.Refinement(2e-5), external=well, gravitational_constant=0.03, **{"scheme": "paper"} | options
        )

    return start, solver, grid, 1.0


def expanding():
    """The accurate scheme, with its own threshold, and with patches."""
    flat, grid = waves(2)[0], (19, 18)

    def start(parameters, devices):
        sheet = flat(parameters, devices)
        return sheet.replace(u=0.3 * sheet.u, time=sheet.time + 0.1)

    def solver(parameters):
        zoom = jc.Zoom(1, contrast=2, patches=8)
        return jc.Solver(grid, jc.Cosmology(6 * parameters[1]), jc.Refinement(), scheme="accurate", zoom=zoom)

    return start, solver, grid, 1.0


def released():
    """With patches that open and move, and particles in them."""
    start, grid = waves(2)[0], (19, 18)

    def solver(parameters):
        rule, zoom = jc.Refinement(3e-5, budget=300, coarsen=0.5, particles=3), jc.Zoom(2, contrast=1.5, patches=16)
        return jc.Solver(grid, None, rule, gravitational_constant=parameters[1], zoom=zoom, scheme="paper")

    return start, solver, grid, 1.0


def hybrid(dim, softening=None):
    """A random field, with patches in 2D. Its 6 or 24 cells divide among 2 or 3 devices, and need small windows."""
    cells = {2: 24, 3: 6}[dim]

    def start(parameters, devices):
        cosmology, noise = jc.Cosmology(6 * parameters[1]), jc.white_noise(1, (2 * cells,) * dim)
        spectrum = jc.eisenstein_hu(cosmology, sigma8=parameters[0])
        return jc.gaussian_sheet(noise, spectrum, 6.0 * cells, cosmology, devices=devices)

    def solver(parameters):
        zoom, steps = jc.Zoom(1, contrast=3, patches=32) if dim == 2 and not softening else None, jc.TimeStep(steps=10)
        return jc.Solver(
            4 * cells, jc.Cosmology(6 * parameters[1]), None, steps, scheme="hybrid", zoom=zoom, softening=softening
        )

    return start, solver, 2 * cells, 1.0


CASES = {
    "hybrid 2d": hybrid(2),
    "hybrid 3d": hybrid(3),
    "hybrid pairs": hybrid(2, 0.1),
    "2d": waves(2),
    "3d": waves(3),
    "free": free("paper"),
    "released": released(),
    "accurate": expanding(),
    "accurate free": free("accurate"),
}
PARAMETERS = np.array([1.0, 0.05])


def run(case, devices, gradient=False):
    """The density, the centre of each simplex in Lagrangian space, and perhaps a gradient."""
    start, solver, grid, until = CASES[case]

    def loss(parameters):
        sheet = start(parameters, devices).with_capacity(12_000)
        state = jc.evolve(sheet, solver(parameters), until, max_steps=200)
        density = jc.density(state, grid)
        return jnp.sum(density**2 * jnp.cos(jnp.arange(density.size).reshape(density.shape))), state

    found = {}
    if gradient:
        found["gradient"], state = jax.jit(jax.grad(loss, has_aux=True))(PARAMETERS)
    else:
        state = jc.simulate(start(PARAMETERS, devices), solver(PARAMETERS), until)
    whole = jc.distribute(state, 1).sheet
    density = jc.density(state if jax.process_count() == 1 else whole, grid)
    centres = np.asarray(whole.q)[np.asarray(whole.simplices)[: whole.simplex_count]].mean(1).round(9)
    found |= {"density": density, "mesh": centres[np.lexsort(centres.T)], "nodes": whole.node_count}
    found["patches"] = 0.0 if whole.patches is None else whole.patches.strength.sum()
    return jax.tree.map(
        np.asarray, found | {"steps": state.steps, "deepest": whole.level.max(), "particles": (whole.level < 0).sum()}
    )


if __name__ == "__main__":
    case, devices, folder, *wanted = sys.argv[1:]
    collect_garbage_seldom()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if "JAX_COORDINATOR_ADDRESS" in os.environ:
        jax.distributed.initialize(num_processes=int(devices), process_id=int(os.environ["JAX_PROCESS_ID"]))
    elif devices != "mpi":
        jax.config.update("jax_num_cpu_devices", int(devices))
    found = run(case, devices if devices == "mpi" else int(devices), bool(wanted))
    np.savez(Path(folder) / f"{os.getpid()}.npz", **found)
