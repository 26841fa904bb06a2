"""CAMB, as the outside reference for spectra and growth."""

from functools import cache

import camb
import numpy as np

import jcoldice as jc

FIDUCIAL = {
    "omega_m": 0.31,
    "omega_b": 0.049,
    "h": 0.68,
    "m_nu": 0.15,
    "w0": -1.0,
    "wa": 0.0,
    "n_s": 0.965,
    "A_s": 2.1e-9,
}
REDSHIFTS = 2, 1, 0
COLD, TOTAL = 8, 7  # These are columns of CAMB's transfer table.


def ours(**changes):
    """Return jcoldice's cosmology and spectrum."""
    values = FIDUCIAL | changes
    amplitude = {key: values.pop(key) for key in ("n_s", "A_s")}
    cosmology = jc.Cosmology(omega_r=4.18e-5 / values["h"] ** 2, **values)
    return cosmology, jc.boltzmann_spectrum(cosmology, **amplitude)


@cache
def solved(**changes):
    omega_m, omega_b, h, m_nu, w0, wa, *_ = (FIDUCIAL | changes).values()
    neutrinos = {"mnu": m_nu, "num_massive_neutrinos": 3 if m_nu else 0}
    densities = {"H0": 100 * h, "ombh2": omega_b * h**2, "omch2": (omega_m - omega_b) * h**2 - m_nu / 93.14}
    given = camb.set_params(**densities, **neutrinos, w=w0, wa=wa, dark_energy_model="ppf", WantCls=False)
    given.set_matter_power(redshifts=REDSHIFTS, kmax=1.5, silent=True)
    return camb.get_transfer_functions(given)


def contrast(k, z=0, column=COLD, **changes):
    """The linear contrast for each unit of primordial curvature."""
    from scipy.interpolate import CubicSpline

    given = {key: value for key, value in changes.items() if key not in ("n_s", "A_s")}
    table = solved(**given).get_matter_transfer_data().transfer_data[..., REDSHIFTS.index(z)].astype(float)
    return (
        np.exp(CubicSpline(np.log(table[0]), np.log(table[column - 1]))(np.log(k)))
        * (k * (FIDUCIAL | changes)["h"]) ** 2
    )


def curvature_power(k, **changes):
    values = FIDUCIAL | changes
    return 2 * np.pi**2 * values["A_s"] * (k * values["h"] / 0.05) ** (values["n_s"] - 1) / k**3


def power(k, z=0, column=COLD, **changes):
    k = np.asarray(k)
    return curvature_power(k, **changes) * contrast(k, z, column, **changes) ** 2
