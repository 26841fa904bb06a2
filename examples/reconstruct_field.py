"""Reconstruct a random initial field from a noisy late density, as the most probable white noise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)

cosmology, cells, until, noise_level = jc.Cosmology(0.276), 32, 0.25, 0.1
spectrum = jc.eisenstein_hu(cosmology, wdm_mass_kev=0.25)
solver = jc.Solver(2 * cells, cosmology, jc.Refinement(), scheme="accurate")


def model(noise):
    return jc.gaussian_sheet(noise, spectrum, 20.0, cosmology, 0.02), solver


truth = jc.white_noise(1, (2 * cells,) * 2)
late = jc.density(jc.simulate(*model(truth), until), 2 * cells)
observed = jnp.log(late) + noise_level * jc.white_noise(2, late.shape)


def loss(state, noise):
    """Minus the log of the posterior: 10% errors on each voxel, and a prior of unit white noise."""
    return jnp.sum(((jnp.log(jc.density(state, 2 * cells)) - observed) / noise_level) ** 2 + noise**2) / 2


result = jc.fit(model, loss, jnp.zeros_like(truth), until, steps=120, on_step=print)

waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * cells, 1 / (2 * cells))] * 2)).round().astype(int).ravel()
true_modes, found_modes = (np.fft.fft2(field).ravel() for field in (truth, result.parameters))
cross, true_power, found_power = (
    np.bincount(waves, (a * b.conj()).real)[1:17]
    for a, b in [(true_modes, found_modes), (true_modes,) * 2, (found_modes,) * 2]
)
correlation, k = cross / np.sqrt(true_power * found_power), 2 * np.pi / 20 * np.arange(1, 17)
print(f"the correlation is at least {correlation[:6].min():.3f} in every shell up to k = {k[5]:.2f} h/Mpc")

figure, axes = plt.subplots(1, 4, figsize=(14, 3.5), layout="constrained")
first = [jc.density(model(noise)[0], 2 * cells, jc.Projection(centred=True)) for noise in (truth, result.parameters)]
scale = {"vmin": first[0].min(), "vmax": first[0].max(), "cmap": "viridis"}
panels = [
    ("observed late", np.exp(observed), {"norm": "log", "cmap": "magma"}),
    ("true initial", first[0], scale),
    ("recovered initial", first[1], scale),
]
for panel, (title, field, colours) in zip(axes, panels, strict=False):
    figure.colorbar(panel.imshow(field.T, origin="lower", extent=(0, 20, 0, 20), **colours))
    panel.set(title=f"{title} density / mean", xlabel="x [Mpc/h]", ylabel="y [Mpc/h]")
axes[3].plot(k, correlation, "o-")
axes[3].axhline(0.95, color="grey", linestyle=":")
axes[3].set(xlabel="k [h/Mpc]", ylabel="correlation with the true field")
figure.savefig("reconstruct_field.png", dpi=100)
