"""Read one HDF5 particle file, as Gadget, AREPO and SWIFT lay it out."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from jcoldice.errors import InputError
from jcoldice.io.files import is_stored
from jcoldice.io.gadget_binary import Header, Particles, given, scale_factor

_MEGAPARSEC = 3.0856775814913673e24  # This is in cm.
_BACKGROUND = {"w0": ("w_0", "w0"), "wa": ("w_a", "wa"), "omega_r": ("Omega_r", "OmegaRadiation", "Omega_Radiation")}


def read_hdf5(path: Path) -> Particles:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "Header" not in file:
                raise InputError(f"{path}: this HDF5 file has no Header group, so it is no Gadget, AREPO or SWIFT file")
            return _particles(path, file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path}: this HDF5 file is cut off or damaged ({error}); copy it again") from None


def _particles(path: Path, file: h5py.File) -> Particles:
    positions, velocities, ids = (
        _dataset(path, file, name, shape)
        for name, shape in (("Coordinates", (3,)), ("Velocities", (3,)), ("ParticleIDs", ()))
    )
    positions = np.zeros((0, 3)) if positions is None else positions
    counts = [int(n) for n in np.ravel(file["Header"].attrs.get("NumPart_ThisFile", [0, len(positions)]))]
    for array in (positions, velocities, ids):
        if array is not None and len(array) != counts[1]:
            raise InputError(
                f"{path}: its header claims {counts[1]:,} particles of type 1, but a dataset holds {len(array):,}; "
                "the file is damaged, so write it again"
            )
    return Particles(_header(path, file), counts, positions, velocities, ids)


def _dataset(path: Path, file: h5py.File, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if (dataset := file.get(f"PartType1/{name}")) is None:
        return None
    if (
        not isinstance(dataset, h5py.Dataset)
        or not dataset.shape
        or dataset.shape[1:] != shape
        or dataset.dtype.kind not in "fiu"
    ):
        raise InputError(f"{path}: PartType1/{name} is not an array of numbers of shape {('particles', *shape)}")
    if not is_stored(dataset):
        raise InputError(
            f"{path}: PartType1/{name} claims {len(dataset):,} particles, more than the file holds; "
            "write it again, or if it only points to other files, name the first of those"
        )
    if 8 * dataset.nbytes > psutil.virtual_memory().available:
        raise InputError(f"{path}: its {len(dataset):,} particles do not fit in the free memory; use a larger machine")
    return dataset[()]


def _header(path: Path, file: h5py.File) -> Header:
    found: dict[str, Any] = {}
    for group in ("Parameters", "Units", "Cosmology", "Header"):
        found |= dict(file[group].attrs) if group in file else {}

    def number(*names: str, index: int = 0) -> float | None:
        return next((float(np.ravel(found[name])[index]) for name in names if name in found), None)

    if np.ptp(np.ravel(found.get("BoxSize", 0))) > 0:
        raise InputError(f"{path}: its box is not a cube, which the lattice needs")
    swift = "Unit length in cgs (U_L)" in found
    length = given(number("Unit length in cgs (U_L)", "UnitLength_in_cm"))
    time = given(number("Unit time in cgs (U_t)"))
    speed = length / time if swift and length and time else given(number("UnitVelocity_in_cm_per_s"))
    omega_m = given(number("Omega0", "Omega_m")) or given((number("Omega_cdm") or 0) + (number("Omega_b") or 0))
    # SWIFT's Time may be in its own unit, and writers confuse its Scale-factor with the redshift.
    redshift = number("Redshift")
    a = (
        1 / (1 + redshift)
        if swift and redshift is not None and redshift > -1
        else scale_factor(number("Time"), redshift)
    )
    if length is None and a and (z := given(redshift)) and abs(a * (1 + z) - 1) > 1e-3:
        a = 1 / (1 + z)  # A Time that contradicts the redshift is SWIFT's too, in a file that states no units.
    total = (number("NumPart_Total", index=1) or 0) + 2**32 * (number("NumPart_Total_HighWord", index=1) or 0)
    h, hubble = given(number("HubbleParam", "h")), None if swift else given(number("Hubble"))
    in_mpc, in_km_s = (None if x is None else _rounded(x / unit) for x, unit in ((length, _MEGAPARSEC), (speed, 1e5)))
    if hubble is not None:
        # GADGET-4 gives H0 / HubbleParam in its own units, which therefore need not hold h.
        in_mpc_h = _rounded(hubble * (in_km_s or 1) / 100)
        h, in_mpc = h and h * in_mpc_h / (in_mpc or 10.0 ** round(math.log10(in_mpc_h))), in_mpc_h
    return Header(
        format=f"{'SWIFT' if swift else 'Gadget, AREPO or SWIFT' if in_mpc is None else 'Gadget or AREPO'} HDF5",
        a=a,
        box=given(number("BoxSize")),
        omega_m=omega_m,
        omega_lambda=number("OmegaLambda", "Omega_lambda") if omega_m else None,
        h=h,
        files=max(1, int(number("NumFilesPerSnapshot") or 1)),
        total=int(total) or None,
        particle_mass=given(number("MassTable", index=1)),
        length_unit=None if in_mpc is None else "Mpc" if swift else "Mpc/h",
        length_factor=in_mpc or 1.0,
        velocity_factor=in_km_s or 1.0,
        velocities="peculiar" if swift else None if length is None and hubble is None else "gadget",
        background={key: value for key, names in _BACKGROUND.items() if (value := number(*names)) is not None},
    )


def _rounded(ratio: float) -> float:
    """Round a ratio of units to a power of ten if it is near one, since codes differ in the parsec's last digits."""
    power = 10.0 ** round(math.log10(ratio))
    return power if abs(ratio / power - 1) < 1e-3 else ratio
