"""Read one HDF5 particle file, as Gadget, AREPO and SWIFT lay it out."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from jcoldice.errors import InputError
from jcoldice.files import is_stored
from jcoldice.formats.gadget_binary import Header, Particles, given, scale_factor
from jcoldice.neutrinos import EV_OF_CRITICAL

_MEGAPARSEC = 3.0856775814913673e24  # This is in cm.
_BACKGROUND = {
    "w0": ("w_0", "w0"),
    "wa": ("w_a", "wa"),
    "omega_r": ("Omega_r", "OmegaRadiation", "Omega_Radiation"),
    "m_nu": ("M_nu_total_eV",),
}


def read_hdf5(path: Path) -> Particles:
    import hdf5plugin  # noqa: F401  This teaches HDF5 the filters of compressed snapshots, such as Quijote's Blosc.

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
    names = {"Coordinates": (3,), "IntCoordinates": (3,), "Velocities": (3,), "ParticleIDs": (), "Masses": ()}
    arrays = [_dataset(path, file, name, shape) for name, shape in names.items()]
    (positions, whole, velocities, ids, masses), header = arrays, _header(path, file)
    if positions is None and whole is not None:  # GADGET-4 counts these in the box over 2 to the number of bits.
        positions = whole * (
            (header.box or np.nan) / 256.0 ** file["PartType1/IntCoordinates"].id.get_type().get_size()
        )
    held = 0 if positions is None else len(positions)
    counts = [int(n) for n in np.ravel(file["Header"].attrs.get("NumPart_ThisFile", [0, held]))]
    if positions is None and counts[1]:
        raise InputError(f"{path}: has no PartType1/Coordinates; give a full snapshot, not one of selected fields")
    for array in arrays:
        if array is not None and len(array) != counts[1]:
            raise InputError(
                f"{path}: its header claims {counts[1]:,} particles of type 1, but a dataset holds {len(array):,}; "
                "the file is damaged, so write it again"
            )
    return Particles(header, counts, np.zeros((0, 3)) if positions is None else positions, velocities, ids, masses)


def _dataset(path: Path, file: h5py.File, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    dataset = file.get(f"PartType1/{name}")
    if dataset is None:
        return None
    kind = isinstance(dataset, h5py.Dataset) and dataset.shape and dataset.shape[1:] == shape and dataset.id.get_type()
    if not isinstance(kind, h5py.h5t.TypeIntegerID | h5py.h5t.TypeFloatID):
        raise InputError(f"{path}: PartType1/{name} is not an array of numbers of shape {('particles', *shape)}")
    # HDF5 would make up zeros for whatever is missing.
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not h5py.is_hdf5(path.parent / source.file_name):
            raise InputError(f"{path}: points to {source.file_name}, which is missing or cut off; put it beside it")
    if not dataset.is_virtual and not is_stored(dataset):
        raise InputError(
            f"{path}: PartType1/{name} claims {len(dataset):,} particles, more than the file holds; write it again"
        )
    layout = dataset.id.get_create_plist()
    for code, *_, label in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{path}: needs HDF5's filter {code} ({label.decode()}); unpack it with h5repack -f NONE")
    if 8 * dataset.size * kind.get_size() > psutil.virtual_memory().available:
        raise InputError(f"{path}: its {len(dataset):,} particles do not fit in the free memory; use a larger machine")
    # NumPy lacks some of HDF5's widths, such as GADGET-4's IDs of 48 bits.
    if isinstance(kind, h5py.h5t.TypeIntegerID) and not shape:
        values = np.empty(dataset.shape, np.int64 if kind.get_sign() else np.uint64)
    else:
        values = np.empty(
            dataset.shape, np.float32 if kind.get_size() <= 4 and name != "IntCoordinates" else np.float64
        )
    dataset.id.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return values


def _header(path: Path, file: h5py.File) -> Header:
    found: dict[str, Any] = {}
    for group in ("Parameters", "Units", "Cosmology", "Header"):
        found |= dict(file[group].attrs) if group in file else {}

    def number(*names: str, index: int = 0) -> float | None:
        return next((float(np.ravel(found[name])[index]) for name in names if name in found), None)

    if np.ptp(np.ravel(found.get("BoxSize", 0))) > 0:
        raise InputError(f"{path}: its box is not a cube, which the lattice needs")
    # SWIFT's layout is known by its names. Its lengths hold no h, and its velocities are peculiar.
    swift = "Unit length in cgs (U_L)" in found or ("Omega_lambda" in found and "UnitLength_in_cm" not in found)
    length = given(number("Unit length in cgs (U_L)", "UnitLength_in_cm"))
    if length is None and "UnitLength_In_CGS" in found:  # GIZMO has divided this unit by h.
        length = given((number("UnitLength_In_CGS") or 0) * (number("HubbleParam") or 1))
    time = given(number("Unit time in cgs (U_t)"))
    speed = (
        length / time if swift and length and time else given(number("UnitVelocity_in_cm_per_s", "UnitVelocity_In_CGS"))
    )
    omega_m = given(number("Omega0", "Omega_m", "Omega_Matter")) or given(
        (number("Omega_cdm") or 0) + (number("Omega_b") or 0)
    )
    omega_m = omega_m and omega_m + (number("Omega_nu_0") or 0)  # SWIFT's matter leaves out the massive neutrinos.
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
    background = {key: number(*names) for key, names in _BACKGROUND.items()}
    if h and number("Omega_nu_0"):
        background["m_nu"] = (number("Omega_nu_0") or 0) * EV_OF_CRITICAL * h**2
        # SWIFT's radiation leaves out the massive neutrinos, each of which has 0.23 of the photons' energy at first.
        hot = 0.2304 * (number("deg_nu_tot") or 0) * (number("Omega_g") or 0)
        background["omega_r"] = background["omega_r"] and background["omega_r"] + hot
    return Header(
        format=f"{'SWIFT' if swift else 'Gadget, AREPO or SWIFT' if in_mpc is None else 'Gadget or AREPO'} HDF5",
        a=a,
        box=given(number("BoxSize")),
        omega_m=omega_m,
        omega_lambda=number("OmegaLambda", "Omega_lambda", "Omega_Lambda") if omega_m else None,
        h=h,
        files=1 if number("Virtual") else max(1, int(number("NumFilesPerSnapshot") or 1)),
        total=int(total) or None,
        particle_mass=given(number("MassTable", index=1)),
        length_unit=None if in_mpc is None else "Mpc" if swift else "Mpc/h",
        without_h=swift,
        length_factor=in_mpc or 1.0,
        velocity_factor=in_km_s or 1.0,
        velocities="peculiar" if swift else None if length is None and hubble is None else "gadget",
        background={key: value for key, value in background.items() if value is not None},
    )


def _rounded(ratio: float) -> float:
    """Round a ratio of units to a power of ten if it is near one, since codes differ in the parsec's last digits."""
    power = 10.0 ** round(math.log10(ratio))
    return power if abs(ratio / power - 1) < 1e-3 else ratio
