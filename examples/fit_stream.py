"""Disrupt a cold satellite in a galaxy's halo, and recover that halo's speed and flattening from the stream's density.

The units are kpc, km/s and solar masses, so that of time is 0.978 Gyr.
"""

import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.signal import convolve

import jcoldice as jc

jax.config.update("jax_enable_x64", True)
small = "SMALL" in os.environ  # SMALL gives a quick trial.

truth, guess, mass = np.array([200.0, 0.9]), np.array([192.0, 0.96]), 2e6
disrupted, today = 0.17, 0.9
satellite = jc.patch([25.0, 0.0, 0.0], [0.0, 80.0, 70.0], 1.0, 3 if small else 6, mass, shape="ball")
sky = jc.Grid((32, 32, 32), 64.0, -32.0, periodic=False)


def halo(parameters):
    speed, flattening = parameters * guess  # A fit does best with parameters of like size.
    return lambda x: speed**2 / 2 * jnp.log(1 + x[0] ** 2 + x[1] ** 2 + (x[2] / flattening) ** 2)


def model(parameters):
    """The satellite has its own gravity until its first pericentre has torn it apart, and then needs no grid."""
    bound = jc.Solver(
        jc.Grid((16 if small else 32,) * 3, 5.0, periodic=False),
        refinement=None,
        external=halo(parameters),
        gravitational_constant=4.30091e-6,
        follow_centre=True,
        conserve_momentum=True,
        scheme="accurate",
    )
    return jc.evolve(satellite, bound, disrupted).sheet, jc.Solver(refinement=None, external=halo(parameters))


def seen(state):
    """The share of the mass in each voxel, blurred by about 3 kpc along each axis in turn."""
    shares, blur = jc.density(state, sky) * sky.voxel_volume / mass, jnp.array([1.0, 6, 15, 20, 15, 6, 1]) / 64
    for shape in (7, 1, 1), (1, 7, 1), (1, 1, 7):
        shares = convolve(shares, blur.reshape(shape), "same")
    return shares


stream = jax.jit(lambda parameters: jc.evolve(*model(parameters), today))
clean = seen(stream(truth / guess))
noise = 0.02 * clean.max()
observed = clean + noise * jax.random.normal(jax.random.key(0), clean.shape)
result = jc.fit(
    model, lambda state, _: jnp.sum((seen(state) - observed) ** 2) / (2 * noise**2), np.ones(2), today, tolerance=1e-5
)
found = result.parameters * guess
print(f"speed and flattening: {found} after {len(result.history)} gradients; the truth is {truth}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
course = jc.evolve(satellite, model(truth / guess)[1], np.linspace(0, today, 200), save=lambda s: s.sheet.x.mean(0))[1]
left.plot(*course[:, :2].T, color="0.75", linewidth=1, label="orbit")
right.imshow(observed.sum(2).T, "Greys", origin="lower", extent=[-32, 32] * 2)
for label, parameters, colour in [("truth", truth, "k"), ("first guess", guess, "C1"), ("fit", found, "C0")]:
    x = stream(parameters / guess).sheet.x
    (left if label == "truth" else right).plot(*x[:, :2].T, ".", color=colour, markersize=1, label=label)
for axes, title in (left, f"the stream after {0.978 * today:.2f} Gyr"), (right, "its blurred, noisy density"):
    axes.set(xlabel="x [kpc]", ylabel="y [kpc]", aspect="equal", title=title, xlim=(-32, 32), ylim=(-32, 32))
    axes.legend(markerscale=8, loc="upper left")
figure.savefig("fit_stream.png", dpi=90)
