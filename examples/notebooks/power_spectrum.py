# %% [markdown]
# # From a spectrum to a measured P(k)
#
# Warm dark matter grows from third-order initial conditions, in a universe with radiation and evolving dark energy.
# Arrays `(k, P)` from CAMB, CLASS or an emulator can stand in for the built-in spectrum.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)
small = "SMALL" in os.environ  # SMALL gives a quick trial, which is too coarse to trust.

cosmology, cells = jc.Cosmology(0.31, w0=-0.8, wa=-0.6, omega_r=9e-5), 8 if small else 24
box, grid, redshifts = 2.5 * cells, 2 * cells, np.array([5.0, 2.0, 1.0])  # Mpc/h
spectrum = jc.eisenstein_hu(cosmology, A_s=2.1e-9, h=0.68, omega_b=0.049, wdm_mass_kev=0.09)
noise = jc.white_noise(1, (2 * cells,) * 3)
sheet = jc.gaussian_sheet(noise, spectrum, box, cosmology, a_start=0.08, order=3, fixed=True)

# %% [markdown]
# One call runs through all the redshifts, and measures at each. `redshift_space` gives a sheet too, so its density
# is as exact as any other.


# %%
def measure(state):
    real, seen = (jc.density(source, grid) for source in (state, jc.redshift_space(state, cosmology, axis=2)))
    k, power, _ = jc.power_spectrum(real, box=box)
    return k, power, [jc.power_spectrum(seen, box=box, multipole=order, axis=2)[1] for order in (0, 2)]


solver = jc.Solver(grid, cosmology, scheme="accurate")
state, (k, power, multipoles) = jc.evolve(sheet, solver, 1 / (1 + redshifts), save=measure)

# %% [markdown]
# Early on and in long waves, the power is linear theory's and its multipoles are Kaiser's. Later, collapse fills in the
# cut-off. A shell has few modes, so `binned_spectrum` averages the theory over those very modes.

# %%
growth, today = cosmology.growth(1 / (1 + redshifts)), cosmology.growth(1.0).first
shape, f, gain = (grid,) * 3, growth.first_rate[0], (growth.first / today) ** 2
linear = gain[:, None] * jc.binned_spectrum(spectrum, shape, box=box)[1][None]


def kaiser(k, mu):
    return (1 + f * mu**2) ** 2 * gain[0] * spectrum(k)


expected = [jc.binned_spectrum(kaiser, shape, box=box, with_mu=True, multipole=order, axis=2)[1] for order in (0, 2)]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for i, z in enumerate(redshifts):
    left.loglog(k[i], power[i], "o", color=f"C{i}", markersize=4, label=f"z = {z:g}")
    left.loglog(k[i], linear[i], color=f"C{i}")
left.set(xlabel="k [h/Mpc]", ylabel="P [(Mpc/h)³]; lines: linear theory", ylim=(1e-2, None))
for name, found, theory, colour in zip(("monopole", "quadrupole"), multipoles, expected, "km", strict=True):
    right.plot(k[0, :6], (found / power)[0, :6], f"{colour}o", label=name)
    right.plot(k[0, :6], (theory / linear[0])[:6], colour)
right.set(xlabel="k [h/Mpc]", ylabel="over P at z = 5; lines: Kaiser", ylim=(0, 4))
left.set_xticks([0.2, 0.5, 1, 2], ["0.2", "0.5", "1", "2"])
left.tick_params(which="minor", labelbottom=False)
left.legend()
right.legend()
figure.savefig("power_spectrum.png", dpi=85)

# %% [markdown]
# ![The spectrum at three redshifts, and its multipoles](../../docs/figures/power_spectrum.png)
