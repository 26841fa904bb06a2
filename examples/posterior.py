"""The posterior of two amplitudes and of omega_m, from a noisy density after shell crossing. It needs BlackJAX."""

import os

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)
small = "SMALL" in os.environ  # SMALL gives a quick trial, with a short chain.

names, truth = ["first amplitude", "second amplitude", "omega_m"], np.array([0.4, 0.3, 0.3])
until, error, guess, prior = 0.9, 0.05, np.array([0.42, 0.28, 0.35]), np.array([0.1, 0.1, 0.1])


def model(p):
    cosmology = jc.Cosmology(p[2])
    return jc.sine_waves(p[:2], 8, cosmology, a_start=0.25), jc.Solver(
        16, cosmology, jc.Refinement(), scheme="accurate"
    )


def observe(state, p):
    return jnp.log(jc.density(jc.redshift_space(state, jc.Cosmology(p[2])), 8))


observed = observe(jc.simulate(*model(truth), until), truth) + error * jc.white_noise(1, (8, 8))


def loss(state, p):
    return jnp.sum(((observe(state, p) - observed) / error) ** 2) / 2 + jnp.sum(((p - guess) / prior) ** 2) / 2


log_density = jc.log_density(model, loss, guess, until)
warm_key, key = jax.random.split(jax.random.key(0))
warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False, max_num_doublings=5)
(start, settings), _ = warm_up.run(warm_key, jnp.asarray(guess), 60 if small else 150)
sampler = blackjax.nuts(log_density, **settings)
_, (chain, info) = blackjax.util.run_inference_algorithm(key, sampler, 100 if small else 400, initial_state=start)

samples = np.asarray(chain.position)
low, high = np.quantile(samples, [0.025, 0.975], axis=0)
effective = np.asarray(blackjax.diagnostics.effective_sample_size(samples[None]))
print(f"{info.is_divergent.sum()} divergences")
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for i, axes in enumerate(panels):
    print(
        f"{names[i]}: {truth[i]}, and 95% lie from {low[i]:.4f} to {high[i]:.4f}; {effective[i]:.0f} effective samples"
    )
    axes.hist(samples[:, i], 25)
    axes.axvline(truth[i], color="k")
    axes.set(xlabel=names[i], yticks=[])
figure.savefig("posterior.png", dpi=100)
