"""Recover the amplitudes of two sine waves from their density after shell crossing."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jcoldice as jc

jax.config.update("jax_enable_x64", True)

cosmology, until, truth = jc.Cosmology(1.0), 0.035, jnp.array([0.4, 0.3])
solver = jc.Solver(64, cosmology, jc.Refinement(), scheme="accurate")


def model(amplitudes):
    return jc.sine_waves(amplitudes, 32, cosmology), solver


observed = jc.density(jc.simulate(*model(truth), until), 64)


def loss(state, amplitudes):
    return jnp.mean(jnp.log(jc.density(state, 64) / observed) ** 2)


result = jc.fit(model, loss, truth * jnp.array([0.8, 1.2]), until, steps=40, on_step=print)
error = abs(result.parameters / truth - 1).max()
print(f"amplitudes {result.parameters}, off by {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(left.imshow(observed.T, origin="lower", extent=(0, 1, 0, 1), norm="log", cmap="magma"))
left.set(title="observed density / mean", xlabel="x", ylabel="y")
right.semilogy([row["loss"] for row in result.history], "o-")
right.set(title=f"from 20% off to {error:.0e} off", xlabel="L-BFGS step", ylabel="loss")
figure.savefig("fit_amplitudes.png", dpi=110)
