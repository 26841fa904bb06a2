"""Sweep the ratio of two sine waves' amplitudes with one vmap. sweep_ratio.toml does it from the command line."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jcoldice as jc

jax.config.update("jax_enable_x64", True)

cosmology, ratios = jc.Cosmology(1.0), jnp.linspace(0, 1, 6)


def run(ratio):
    sheet = jc.sine_waves([0.4, 0.4 * ratio], 32, cosmology).with_capacity(50_000)
    state = jc.evolve(sheet, jc.Solver(128, cosmology, jc.Refinement(), scheme="accurate"), 0.04, throw=False)
    return jc.density(state, 128), state.status, state.steps, state.sheet.simplex_count


densities, status, steps, simplices = jax.jit(jax.vmap(run))(ratios)
print(f"status {status}, steps {steps}, simplices {simplices}")

figure, axes = plt.subplots(1, len(ratios), figsize=(14, 2.9), layout="constrained", sharey=True)
for panel, ratio, density, count in zip(axes, ratios, densities, simplices, strict=True):
    image = panel.imshow(density.T, origin="lower", extent=(0, 1, 0, 1), norm="log", vmin=0.2, vmax=200, cmap="magma")
    panel.set(title=f"ratio {ratio:.1f}\n{count:,} simplices", xlabel="x", xlim=(0.3, 0.7), ylim=(0.3, 0.7))
axes[0].set_ylabel("y")
figure.colorbar(image, label="density / mean")
figure.savefig("sweep_ratio.png", dpi=100)
