"""Recover the chaotic potential's parameters from stars along a stream that it has stretched."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jcoldice as jc

jax.config.update("jax_enable_x64", True)

truth, until = jnp.array([0.2, 0.9, 2.0]), 5.0
progenitor = jc.patch([1.0, 0.0], [0.0, 0.4], 0.1, 8)
stars = len(progenitor.q)  # The stars are the first nodes, which refinement leaves in their rows.


def model(logarithms):
    potential = jc.ChaoticPotential(*jnp.exp(logarithms))
    rules = {"refinement": jc.Refinement(1e-5), "time_step": jc.TimeStep(fixed=0.01)}
    return progenitor, jc.Solver(external=potential, **rules, scheme="accurate")


def phase_space(state):
    return jnp.concatenate([state.sheet.x[:stars], state.sheet.u[:stars]], axis=1)


observed = phase_space(jc.simulate(*model(jnp.log(truth)), until)) + 0.01 * jax.random.normal(
    jax.random.key(0), (stars, 4)
)
guess = jnp.log(jnp.array([0.26, 0.8, 2.6]))
result = jc.fit(
    model, lambda state, _: jnp.mean((phase_space(state) - observed) ** 2), guess, until, steps=40, on_step=print
)
print(f"core radius, flattening and chaos radius: {jnp.exp(result.parameters)}; the truth is {truth}")

figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
for label, logarithms in [("first guess", guess), ("fit", result.parameters)]:
    sheet = jc.simulate(*model(logarithms), until).sheet
    axes.plot(*sheet.x[sheet.node_mask].T, ".", markersize=4, label=label)
axes.plot(*observed[:, :2].T, "k+", markersize=3, alpha=0.6, label="observed stars")
axes.set(xlabel="x", ylabel="y", aspect="equal", title=f"the stream at t = {until:g}")
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("fit_potential.png", dpi=110)
