"""Write particles from the sheet as a Gadget HDF5 file, for yt, pynbody and halo finders."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np

from jcoldice.arguments import public, require_usual
from jcoldice.cosmology import CRITICAL_DENSITY, Cosmology
from jcoldice.dynamics.state import as_state
from jcoldice.errors import AccuracyWarning, InputError
from jcoldice.io.sheet_groups import write_rows
from jcoldice.io.snapshot import Snapshot
from jcoldice.io.stamps import facts_of, stamped_hdf5
from jcoldice.measure.sampling import lattice_particles, sample_particles
from jcoldice.mesh_arrays.integrals import total_mass

_UNITS = {"UnitLength_in_cm": 3.085678e21, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}
_GIGAYEAR = 3.15576e16  # This is in seconds.
#: The file's unit of time, a kpc over a km/s, is this many Gyr. The Hubble time is 10 / h of them.
_TIME_UNIT = _UNITS["UnitLength_in_cm"] / _UNITS["UnitVelocity_in_cm_per_s"] / _GIGAYEAR
_MADE_UP = {
    "box": "this sheet has no physical size, so it is exported as 1 Mpc/h a side; give `box`, or --box",
    "h": "this sheet has no h, so it is exported with h = 1, and is right only in units that hold h; give `h` to "
    "export_gadget, or set it under [cosmology] in the run file",
}


@public
def export_gadget(
    path: str | PathLike[str],
    snapshot: Snapshot,
    count: int | None,
    *,
    seed: int = 0,
    box: float | None = None,
    cosmology: Cosmology | None = None,
    h: float | None = None,
) -> None:
    """Write `count` particles from `sample_particles`, as Gadget's type 1. A 2D sheet lies in the plane z = 0.

    With a count of None, they are the nodes of a periodic sheet's lattice, with IDs that count through it from 1,
    z fastest. They have no shot noise, and `read_gadget` opens them as the same sheet, less any refinement.

    In an expanding universe the units are Gadget's: kpc/h, 1e10 Msun/h, and km/s over the root of a. Otherwise they are
    the run's own, and a free sheet is moved by the header's `Origin` into a box that holds it.

    Args:
        box: The side in Mpc/h. The default is the run's or the sheet's, or else 1, with a warning.
        cosmology: The universe. The default is the run's or the sheet's.
        h: The Hubble constant over 100 km/s/Mpc. The default is the cosmology's, or else 1, with a warning.
    """
    sheet = as_state(snapshot.state).sheet
    chosen = lattice_particles(sheet, "this export") if count is None else sample_particles(sheet, count, seed)
    (q, x, u), count = (np.asarray(part, np.float64) for part in chosen), len(chosen[0])
    time, side, origin = float(sheet.time), max(sheet.lattice.box), np.zeros(sheet.dim)
    if sheet.lattice.periodic:
        x = x % sheet.lattice.box
    else:
        origin, side = x.min(0), 1.001 * np.ptp(x, axis=0).max()
    length, speed, mass = 1.0, 1.0, float(total_mass(sheet))
    # pynbody ignores Time. Without Time_GYR, it takes the age of a universe with the header's omegas.
    facts = {"Redshift": 0.0, "Omega0": 0.0, "OmegaLambda": 0.0, "HubbleParam": 1.0, "Time_GYR": time * _TIME_UNIT}
    if snapshot.expanding:
        cosmology, box, h = _scales(snapshot, cosmology, box, h)
        # yt takes a file with an OmegaLambda of exactly zero for one without expansion.
        omega_m, omega_lambda = float(cosmology.omega_m), float(cosmology.omega_lambda) or 1e-12
        length, speed = 1000 * box / side, 100 * box / side / time**1.5
        mass = CRITICAL_DENSITY * float(cosmology.omega_cold) * box**3
        facts = {"Redshift": 1 / time - 1, "Omega0": omega_m, "OmegaLambda": omega_lambda, "HubbleParam": h}
        facts |= {"w_0": float(cosmology.w0), "w_a": float(cosmology.wa), "Omega_r": float(cosmology.omega_r)}
        optional = {"OmegaBaryon": cosmology.omega_b, "M_nu_total_eV": cosmology.m_nu}
        facts |= {name: float(value) for name, value in optional.items() if value is not None}
        facts["Time_GYR"] = _age(cosmology, time) * 10 / h * _TIME_UNIT
    of_type = np.eye(6, dtype=np.uint32)[1]
    # Rounding must not put a particle on the far face, even for a reader in float32.
    places = np.minimum(length * (x - origin), length * side * (1 - 2**-23))
    vectors = {"Coordinates": places, "Velocities": speed * u, "LagrangianCoordinates": length * q}
    with stamped_hdf5(Path(path), facts_of(snapshot) | {"export.count": count, "export.seed": seed}) as file:
        header, particles = file.create_group("Header").attrs, file.create_group("PartType1")
        header.update(facts, Time=time, BoxSize=length * side, Origin=origin, NumFilesPerSnapshot=1, **_UNITS)
        header.update(NumPart_ThisFile=count * of_type, NumPart_Total=count * of_type, MassTable=mass / count * of_type)
        header.update(NumPart_Total_HighWord=0 * of_type, Flag_DoublePrecision=1)
        header.update({f"Flag_{name}": 0 for name in ("Sfr", "Cooling", "StellarAge", "Metals", "Feedback")})
        file.create_group("Units").attrs.update(_UNITS)
        write_rows(particles, {name: np.pad(values, [(0, 0), (0, 3 - sheet.dim)]) for name, values in vectors.items()})
        write_rows(particles, {"ParticleIDs": np.arange(1, count + 1, dtype=np.uint32)})


def _scales(
    snapshot: Snapshot, cosmology: Cosmology | None, box: float | None, h: float | None
) -> tuple[Cosmology, float, float]:
    """The cosmology, the box in Mpc/h and h: each as given, or else from the run's settings, or else from the sheet."""
    known, universe = snapshot.settings.get("cosmology") or {}, as_state(snapshot.state).sheet.universe
    if cosmology is None and known:
        cosmology = Cosmology.of(known)
    if cosmology is None:
        if universe is None:
            raise InputError(
                "this snapshot does not name its cosmology; give one, or export a snapshot of `jcoldice run`"
            )
        cosmology = universe.cosmology
    cosmology = cosmology.completed("the export", h=require_usual("h", h))
    sources = {"box": (box, snapshot.units.get("box_mpc_h")), "h": (h, known.get("h"), cosmology.h)}
    found = {}
    for name, values in sources.items():
        value = next((value for value in (*values, getattr(universe, name, None)) if value is not None), None)
        found[name] = 1.0 if value is None else float(require_usual(name, value))
        if value is None:
            warnings.warn(_MADE_UP[name], AccuracyWarning, stacklevel=4)
    return cosmology, found["box"], found["h"]


def _age(cosmology: Cosmology, a: float) -> float:
    """The time since the Big Bang, in units of 1 / H0. The integrand is smooth in the root of the scale factor."""
    roots, weights = np.polynomial.legendre.leggauss(256)
    y = (1 + roots) / 2
    return float(np.sum(weights / (y * np.asarray(cosmology.hubble(a * y**2)))))
