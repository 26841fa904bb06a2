# %% [markdown]
# # The derivatives of a cusp
#
# A halo that forms from a smooth peak is born with a cusp, whose density is A r^-1.5. Delos and White (2023) find that
# A grows as the 1.5th power of the peak's size, and falls as the 1.5th power of the scale factor at which it collapses.
# While matter dominates, that is the 1.5th power of the peak's height. One gradient of one run gives both exponents.

# %%
import math
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)
small = "SMALL" in os.environ  # SMALL gives a quick trial, which is too coarse to trust.

cosmology, box = jc.Cosmology(0.276), 5.0
spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=0.25)
nodes, levels, steps = (16, 1, 12) if small else (64, 2, 60)
noise = jc.white_noise(1, (nodes,) * 3)

# %% [markdown]
# The peak is imposed on a warm random field. It has the linear contrast 9 today and a size of 0.7 Mpc/h, and the usual
# ellipticity. It collapses at a = 0.18. At a = 0.25, where the run ends, the cusp should reach out to 0.06 Mpc/h.

# %%
peak, end, radius = jnp.array([9.0, 0.7]), 0.25, 0.06
times = np.linspace(0.21, end, 2 if small else 11)
width = (0.3 if small else radius) / box


def start(peak):
    peaked = jc.with_peaks(noise, spectrum, box, [box / 2] * 3, heights=peak[0], sizes=peak[1], ellipticities=0.15)
    return jc.gaussian_sheet(peaked, spectrum, box, cosmology)


# %% [markdown]
# The patches stand where the Zel'dovich approximation puts the halo. Patches that search for it would move with the
# peak's numbers, and a derivative holds them fixed.

# %%
first = start(peak)
middle = jnp.argmin(((first.q - 0.5) ** 2).sum(1))
place = 0.5 + first.displacement[middle] * cosmology.growth(0.23).first / cosmology.growth(first.time).first
solver = jc.Solver(
    nodes, cosmology, None, jc.TimeStep(steps=steps), scheme="hybrid", zoom=jc.Zoom(levels, place, grid=min(nodes, 48))
)

# %% [markdown]
# The amplitude is measured by the mass under a Gaussian, which is smooth in the nodes' positions. The Gaussian starts
# wide on the peak's own matter, and shrinks as it climbs to the densest point. A young cusp rings, so the amplitude is
# a mean over several times, at one physical radius.


# %%
def under_gaussian(state):
    x, scaled = state.sheet.x, width * end / state.sheet.time
    centre = x[middle]
    for wider in 4, 2, 1.4, 1, 1, 1, 1:
        weights = jnp.exp(-((x - centre[None]) ** 2).sum(1) / (2 * (wider * scaled) ** 2))
        centre = weights @ x / weights.sum()
    return weights.mean(), centre


def log_amplitude(peak):
    state, (masses, centres) = jc.evolve(start(peak), solver, times, save=under_gaussian)
    of_unit_cusp = 4 * np.pi * 2**-0.25 * math.gamma(0.75) * width**1.5
    return jnp.log(masses.mean() / of_unit_cusp * box**1.5), (state.sheet, centres[-1])


with_gradient = jax.jit(jax.value_and_grad(log_amplitude, has_aux=True))
(value, (sheet, centre)), gradient = with_gradient(peak)
exponents = gradient * peak

# %% [markdown]
# Separate runs, with the height or the size changed by 0.01%, check the derivatives. Larger changes show how far they
# hold.

# %%
changes, plain = np.array([-0.04, -0.02, -1e-4, 1e-4, 0.02, 0.04]), jax.jit(lambda peak: log_amplitude(peak)[0])
others = np.array([[plain(peak.at[which].multiply(np.exp(by))) - value for by in changes] for which in (0, 1)])
differences = (others[:, 3] - others[:, 2]) / 2e-4
print(f"amplitude {np.exp(value):.1f}; exponents {exponents.round(3)}, by differences {differences.round(3)}")

figure, (left, *right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
edges = np.geomspace(0.012, 0.5, 16)
left.loglog(middles := np.sqrt(edges[1:] * edges[:-1]), jc.radial_profile(sheet, box * centre, edges, units="Mpc/h"))
left.plot(middles, np.exp(value) * middles**-1.5, "k:", label="$A r^{-1.5}$")
left.axvspan(edges[0], box * jc.trusted_radius(sheet, solver, centre), color="0.9", label="not to be trusted")
left.set(xlabel="r [Mpc/h]", ylabel="density / mean")
left.set_xticks([0.02, 0.05, 0.1, 0.2], [0.02, 0.05, 0.1, 0.2])
left.set_xticks([], minor=True)
left.legend()
for axes, name, exponent, runs in zip(right, ("height", "size"), exponents, others, strict=True):
    axes.plot(changes, exponent * changes, label=f"the gradient: {exponent:.2f}")
    axes.plot(changes, runs, "o", label="separate runs")
    axes.plot(changes, 1.5 * changes, "k--", label="Delos and White: 1.5")
    axes.set(xlabel=f"change of ln {name}", ylabel="change of ln A", xticks=[-0.04, -0.02, 0, 0.02, 0.04])
    axes.legend()
figure.savefig("cusp_derivatives.png", dpi=85)

# %% [markdown]
# ![The cusp, and its amplitude against the peak's height and size](../../docs/figures/cusp_derivatives.png)
