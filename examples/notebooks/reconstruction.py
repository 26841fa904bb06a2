# %% [markdown]
# # A reconstruction
#
# A fit goes from a noisy density in redshift space, with shell crossing in it, back to the 32³ numbers of white noise
# that it grew from. The data come from a finer run than the model's, with refinement and shorter steps.

# %%
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)
small = "SMALL" in os.environ  # SMALL gives a quick trial, which is too coarse to trust.

cosmology, cells, until, error = jc.Cosmology(0.276), 4 if small else 16, 1 / 3, 0.1
box, voxels = 0.875 * cells, 2 * cells  # Mpc/h
spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=0.25)


def observe(state):
    """The root of the density, whose errors are about even for counts of galaxies."""
    return (jc.density(jc.redshift_space(state, cosmology), voxels) + 1e-3) ** 0.5


truth = jc.white_noise(1, (3 * cells,) * 3)
finer = jc.Solver(3 * cells, cosmology, None if small else jc.Refinement(), scheme="accurate")
late = jc.simulate(jc.gaussian_sheet(truth, spectrum, box, cosmology, 0.05, order=3), finer, until)
observed = observe(late) + error * jc.white_noise(2, (voxels,) * 3)

# %% [markdown]
# The most probable noise has the least sum of the misfit and of its own square. `fit` finds it by L-BFGS, with
# gradients through the whole run. The data pin long waves down far more tightly than short ones, so each mode is
# counted in units of its error in linear theory, which the search would otherwise have to learn.

# %%
solver = jc.Solver(voxels, cosmology, time_step=jc.TimeStep(dynamical=1.2), scheme="accurate")
k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(voxels, box / voxels)] * 3), axis=0)
signal = spectrum(k) * (cosmology.growth(until).first / cosmology.growth(1.0).first) ** 2 * (voxels / box) ** 3 / 2


def noise_of(scaled):
    return jnp.fft.ifftn(jnp.fft.fftn(scaled) / jnp.sqrt(1 + signal / error**2)).real


def model(scaled):
    return jc.gaussian_sheet(noise_of(scaled), spectrum, box, cosmology, 0.1), solver


def loss(state, scaled):
    return (((observe(state) - observed) / error) ** 2).sum() / 2 + (noise_of(scaled) ** 2).sum() / 2


result = jc.fit(model, loss, np.zeros((voxels,) * 3), until, steps=10 if small else 50, on_step=print)
found = noise_of(result.parameters)

# %% [markdown]
# One seed gives the same long waves at every resolution, so the truth can be drawn again on the model's grid.


# %%
def correlation(noise):
    known = jc.white_noise(1, noise.shape)
    (k, cross, _), own, true = (jc.power_spectrum(*pair, box=box) for pair in [(noise, known), [noise], [known]])
    return k, cross / np.sqrt(own[1] * true[1])


figure, panels = plt.subplots(2, 2, figsize=(9, 7.4), layout="compressed")
fields = {"observed, at z = 2": observed**2}
for name, noise in {"true": jc.white_noise(1, (voxels,) * 3), "recovered": found}.items():
    start = jc.gaussian_sheet(noise, spectrum, box, cosmology, 0.1)
    fields[f"{name}, at z = 9"] = jc.density(start, voxels, jc.Projection(centred=False))
for axes, (title, field) in zip(panels.flat, fields.items(), strict=False):
    style = {"norm": "log", "cmap": "magma", "vmin": 0.1} if "observed" in title else {"vmin": 0.6, "vmax": 1.6}
    figure.colorbar(axes.imshow(field[..., 0].T, origin="lower", extent=(0, box) * 2, **style), label="density / mean")
    axes.set(title=title, xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
panels[1, 1].plot(*correlation(found), "o-")
panels[1, 1].set(xlabel="k [h/Mpc]", ylabel="correlation with the truth")
figure.savefig("reconstruction.png", dpi=85)

# %% [markdown]
# ![The data, the true and the recovered start, and their correlation](../../docs/figures/reconstruction.png)
