"""Small sheets and solvers for the tests of the hybrid scheme. All have 16 nodes a side."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad

import jcoldice as jc
from jcoldice.mesh_arrays.kuhn import flat_sheet

COSMOLOGY = jc.Cosmology(0.3)


def hubble(a):
    return np.sqrt(0.3 / a**3 + 0.7)


def growth(a):
    """The integral of Heath (1977)."""
    return hubble(a) * quad(lambda x: (x * hubble(x)) ** -3, 0, a, epsabs=0, epsrel=1e-12)[0]


def hybrid(steps=None):
    return jc.Solver(32, COSMOLOGY, None, jc.TimeStep(steps=steps), scheme="hybrid")


def random_sheet(dim=2, cosmology=COSMOLOGY, sigma8=0.8):
    spectrum = jc.eisenstein_hu(cosmology, sigma8=sigma8)
    return jc.gaussian_sheet(jc.white_noise(1, (16,) * dim), spectrum, 60.0, cosmology)


def wave(k, amplitude):
    """A plane wave in the growing mode at a = 0.02."""
    sheet, k = flat_sheet(jc.Grid((8,) * len(k))), np.array([k])
    psi = amplitude * k * jnp.sin(2 * np.pi * (sheet.q * k).sum(1, keepdims=True))
    rate = np.log(growth(0.020002) / growth(0.02)) / np.log(1.0001)
    return sheet.replace(displacement=psi, u=rate * 0.02**2 * hubble(0.02) * psi, time=jnp.array(0.02))
