"""The sheet and cloud-in-cell particles against the exact plane wave, at equal node count along the wave.

Usage: python benchmarks/particles.py FIGURE.png. The particles are JaxPM's: pip install jaxpm.
Both take the same leapfrog steps on 128 voxels, from a = 0.01 to 0.8 of the way to shell crossing.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxpm.painting import cic_paint
from jaxpm.pm import pm_forces
from scipy.optimize import newton

import jcoldice as jc

VOXELS, START, END, AMPLITUDE, STEPS = 128, 0.01, 0.08, 0.1, 200
DT = (2 / START**0.5 - 2 / END**0.5) / STEPS


def exact() -> tuple[np.ndarray, np.ndarray]:
    """The voxel means of the density, and their derivatives in the initial amplitude."""
    walls, grown = np.linspace(0, 1, VOXELS + 1), AMPLITUDE * END / START
    q = newton(lambda q: q + grown / (2 * np.pi) * np.sin(2 * np.pi * q) - walls, walls, tol=1e-13, maxiter=500)
    moves = -END / START * np.sin(2 * np.pi * q) / (2 * np.pi) / (1 + grown * np.cos(2 * np.pi * q))
    return VOXELS * np.diff(q), VOXELS * np.diff(moves)


def sheet(amplitude: jax.Array, nodes: int) -> jax.Array:
    cosmology = jc.Cosmology()
    solver = jc.Solver((VOXELS, 3), cosmology, time_step=jc.TimeStep(fixed=DT))
    state = jc.evolve(jc.sine_waves([amplitude, 0], (nodes // 2, 3), cosmology, START), solver, END)
    return jc.density(state, (VOXELS, 3)).mean(1)


def particles(amplitude: jax.Array, nodes: int) -> jax.Array:
    """In voxel units, where JaxPM has voxel i centred on i. It takes one particle a voxel, so they come in sets."""
    shape = VOXELS, 4, 4
    index, *across = np.indices((max(nodes, VOXELS), 4, 4)).reshape(3, -1, *shape)
    q, weights = jnp.stack([(index + 0.5) / nodes, *across], -1), (index < nodes) * VOXELS / nodes

    def paint(x: jax.Array) -> jax.Array:
        return sum(cic_paint(jnp.zeros(shape), part, weight) for part, weight in zip(x, weights, strict=True))

    moved = VOXELS * amplitude / (2 * np.pi) * jnp.sin(2 * np.pi * q) * jnp.array([1, 0, 0])

    def step(phase: tuple, index: jax.Array) -> tuple:
        x, u = phase
        a, x = (START**-0.5 - (index + 0.5) * DT / 2) ** -2, x + DT / 2 * u
        u = u + DT * 1.5 * a * jnp.stack([pm_forces(part, shape, paint(x)) for part in x])
        return (x + DT / 2 * u, u), None

    x = q * jnp.array([VOXELS, 1, 1]) - jnp.array([0.5, 0, 0]) + moved
    x = jax.lax.scan(step, (x, START**0.5 * moved), jnp.arange(STEPS))[0][0]
    return paint(x).mean((1, 2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    counts, truth = [32, 64, 128, 256, 512], exact()
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    for label, method in [("sheet", sheet), ("cloud-in-cell particles", particles)]:
        errors = []
        for nodes in counts:
            found = jax.jvp(lambda a, nodes=nodes, method=method: method(a, nodes), (AMPLITUDE,), (1.0,))
            errors.append([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, truth, strict=True)])
            print(f"{label}, {nodes} nodes: density {errors[-1][0]:.4f}, gradient {errors[-1][1]:.4f}", flush=True)
        for panel, column in zip(axes, np.transpose(errors), strict=True):
            panel.loglog(counts, column, "o-", label=label)
    for panel, title in zip(axes, ["density", "its derivative in the amplitude"], strict=True):
        panel.set(title=title, xlabel="nodes or particles along the wave (128 voxels)")
        panel.set_xticks(counts, map(str, counts))
        panel.set_xticks([], minor=True)
    axes[0].set_ylabel("relative rms error")
    axes[0].legend()
    figure.savefig(sys.argv[1], dpi=110)
