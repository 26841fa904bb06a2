"""Three massive neutrinos of one mass, in NumPy or JAX. `mass` is their sum in eV."""

from typing import Any

import numpy as np

#: Neutrinos of so many eV have Omega h^2 = 1, and their temperature today is so many eV.
EV_OF_CRITICAL, _TEMPERATURE = 93.14, 1.6819e-4
#: This is the mean of (T / p)^2 over Fermi and Dirac's distribution, 2 ln 2 / (3 zeta(3)).
_SLOWNESS = 0.38442
_MOMENTA, _WEIGHTS = np.polynomial.laguerre.laggauss(5)
_WEIGHTS = _WEIGHTS * _MOMENTA**2 / (1 + np.exp(-_MOMENTA))


def energy_of_mass(mass: Any, a: Any) -> tuple[Any, Any]:
    """Return the energy that their mass adds in a comoving volume, over its value today, and its slope by ln a.

    A neutrino of momentum p has the energy E, of which p counts as radiation. The rest is m^2 / (E + p).
    """

    def sums(a: Any) -> tuple[Any, Any]:
        value = slope = 0
        for p, weight in zip(_MOMENTA.tolist(), _WEIGHTS.tolist(), strict=True):
            energy = (p**2 + (mass * a / (3 * _TEMPERATURE)) ** 2) ** 0.5
            added = weight * a / (energy + p)
            value, slope = value + added, slope + added * p / energy
        return value, slope

    (value, slope), today = sums(a), sums(1)[0]
    return value / today, slope / today


def response(mass: Any, omega_m: Any, a: Any, k: Any) -> Any:
    """Return their density contrast over that of all matter, for k in units of H0 / c.

    This is the linear response of Chen, Upadhye and Wong (2021). It is 1 in waves that are much longer than the
    distance that they stream, and falls as 1 / k^2 in shorter ones.
    """
    streaming = (1.5 * _SLOWNESS * omega_m * a) ** 0.5 * mass / (3 * _TEMPERATURE)
    return (streaming / (streaming + k + (k == 0))) ** 2
