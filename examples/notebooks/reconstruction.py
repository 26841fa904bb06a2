# %% [markdown]
# # A reconstruction
#
# A fit goes from a noisy map of biased tracers in redshift space, at z = 1 in a cold box, back to the 64³ numbers of
# white noise that it grew from. The data are not the model's own: they are counts of eight times as many particles,
# with shorter waves, an earlier start, a finer force and more steps.

# %%
import os

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

small = "SMALL" in os.environ  # SMALL gives a quick trial, which is too coarse to trust.

cosmology, voxels, until, error = jc.Cosmology(0.31), 8 if small else 64, 0.5, 0.1
box, spectrum = 5.0 * voxels, jc.eisenstein_hu(cosmology)  # Mpc/h


def start_of(noise, a=0.1):
    return jc.gaussian_sheet(noise, spectrum, box, cosmology, a)


def solver_of(grid, steps):
    return jc.Solver(grid, cosmology, time_step=jc.TimeStep(steps=steps), scheme="hybrid", precision="float32")


def tracers(start):
    return jc.lagrangian_bias(start, until, b1=0.8, b2=0.1, b_tidal=-0.1, smoothing=5.0)


# On a grid no finer than its nodes, the hybrid scheme is a plain particle code.
finer = start_of(jc.white_noise(1, (2 * voxels,) * 3), 0.05)
x = np.asarray(jc.redshift_space(jc.evolve(finer, solver_of(2 * voxels, 20), until), cosmology).x)
# Each particle is counted at eight points, which fill its own share of the box.
places, masses = (x + (np.array(corner) - 0.5) / (4 * voxels) for corner in np.ndindex(2, 2, 2)), tracers(finer).ravel()
counts = sum(np.histogramdd(each % 1, voxels, [(0, 1)] * 3, weights=masses)[0] for each in places)
# The error is even in voids, and in proportion to the density in haloes.
observed = np.arcsinh(counts / 64) + error * jc.white_noise(2, (voxels,) * 3)

# %% [markdown]
# The most probable noise has the least sum of the misfit and of its own square. `fit` finds it by L-BFGS, with
# gradients through the run, the bias and the map. The data pin long waves down far more tightly than short ones, so
# each mode is counted in units of its error in linear theory, which the search would otherwise have to learn.

# %%
waves = 2 * np.pi * np.fft.fftfreq(voxels, box / voxels)
k = np.linalg.norm(np.meshgrid(waves, waves, waves[: voxels // 2 + 1], indexing="ij"), axis=0)
signal = 2 * spectrum(k) * (cosmology.growth(until).first / cosmology.growth(1.0).first) ** 2 * (voxels / box) ** 3


def noise_of(scaled):
    return jnp.fft.irfftn(jnp.fft.rfftn(scaled) / jnp.sqrt(1 + signal / error**2))


def model(scaled):
    return start_of(noise_of(scaled)), solver_of(voxels, 4)


def misfit(density, scaled):
    return (((jnp.arcsinh(density) - observed) / error) ** 2 + noise_of(scaled) ** 2).sum() / 2


def loss(state, scaled):
    weights = tracers(start_of(noise_of(scaled)))
    return misfit(jc.density(jc.redshift_space(state, cosmology), voxels, subdivisions=0.5, weights=weights), scaled)


guess = np.zeros((voxels,) * 3)
result = jc.fit(model, loss, guess, until, steps=15 if small else 120, on_step=print)
found = noise_of(result.parameters)

# %% [markdown]
# One seed gives the same long waves at every resolution, so the truth can be drawn again on the model's grid.


# %%
def correlation(noise):
    known = jc.white_noise(1, noise.shape)
    (k, cross, _), own, true = (jc.power_spectrum(*pair, box=box) for pair in [(noise, known), [noise], [known]])
    return k, cross / np.sqrt(own[1] * true[1])


figure, panels = plt.subplots(2, 2, figsize=(9.6, 7.6), layout="constrained")
fields = {"observed, at z = 1": (observed, "arcsinh(density / mean)", {"cmap": "magma", "vmin": 0})}
for name, noise in {"true": jc.white_noise(1, (voxels,) * 3), "recovered": found}.items():
    contrast = jc.lagrangian_bias(start_of(noise), 0.1, b1=1.0, smoothing=2.5) - 1
    fields[f"{name}, at z = 9"] = contrast, "linear contrast", {"cmap": "RdBu_r", "vmin": -0.4, "vmax": 0.4}
for axes, (title, (field, label, style)) in zip(panels.flat, fields.items(), strict=False):
    figure.colorbar(axes.imshow(field[..., 0].T, origin="lower", extent=(0, box) * 2, **style), label=label)
    axes.set(title=title, xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
panels[1, 1].plot(*correlation(found), "o-")
panels[1, 1].set(xlabel="k [h/Mpc]", ylabel="correlation with the truth", ylim=(0, 1.03))
figure.savefig("reconstruction.png", dpi=90)

# %% [markdown]
# ![The data, the true and the recovered start, and their correlation](../../docs/figures/reconstruction.png)
