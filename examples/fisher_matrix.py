"""The Fisher matrix of sigma8, n_s and the warm dark matter mass, for a density with 10% errors, by jacfwd."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)

cosmology, noise = jc.Cosmology(0.276), jc.white_noise(1, (64, 64))
solver = jc.Solver(64, cosmology, jc.Refinement(), scheme="accurate")
names, fiducial = ["sigma8", "n_s", "wdm_mass_kev"], jnp.array([0.811, 0.96, 0.25])


def log_density(parameters):
    spectrum = jc.eisenstein_hu(cosmology, **dict(zip(names, parameters, strict=True)))
    sheet = jc.gaussian_sheet(noise, spectrum, 20.0, cosmology, 0.02).with_capacity(30_000)
    return jnp.log(jc.density(jc.evolve(sheet, solver, 0.25), 64)).ravel()


response = jax.jit(jax.jacfwd(log_density))(fiducial) / 0.1
covariance = np.linalg.inv(response.T @ response)
for name, value, error in zip(names, fiducial, np.sqrt(np.diag(covariance)), strict=True):
    print(f"{name} = {value:.3f} +- {error:.4f}, with the phases known")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
circle = np.array([f(np.linspace(0, 2 * np.pi, 200)) for f in (np.cos, np.sin)])
for panel, pair in zip(axes, [[0, 1], [0, 2], [1, 2]], strict=True):
    for radius, label in [(1.515, "68%"), (2.486, "95%")]:
        ellipse = radius * np.linalg.cholesky(covariance[np.ix_(pair, pair)]) @ circle
        panel.plot(*(np.array(fiducial)[pair, None] + ellipse), label=label)
    panel.set(xlabel=names[pair[0]], ylabel=names[pair[1]])
axes[0].legend()
figure.savefig("fisher_matrix.png", dpi=100)
