"""Small particle files with known content, in each format that the package reads."""

import struct

import h5py
import numpy as np
from scipy.special import hyp2f1

N, BOX, A, OMEGA_M, H = 8, 50.0, 0.02, 0.3, 0.7
HUBBLE = np.sqrt(OMEGA_M / A**3 + 1 - OMEGA_M)
_X = (1 - 1 / OMEGA_M) * A**3
GROWTH_RATE = 1 + 6 / 11 * _X * hyp2f1(4 / 3, 2, 17 / 6, _X) / hyp2f1(1 / 3, 1, 11 / 6, _X)


def displacement(q, amplitude=0.3):
    """In units of the box."""
    return (
        amplitude / (2 * np.pi) * (np.sin(2 * np.pi * q) * [1, 0.7, 0.4] + 0.5 * np.cos(2 * np.pi * np.roll(q, 1, -1)))
    )


def particles(offset=0.5, amplitude=0.3, n=N):
    """Positions in Mpc/h, Gadget's velocities in km/s, and IDs with z fastest."""
    q = (np.indices((n,) * 3).reshape(3, -1).T + offset) / n
    moved = displacement(q, amplitude)
    return (q + moved) % 1 * BOX, moved * BOX * 100 * np.sqrt(A) * HUBBLE * GROWTH_RATE, np.arange(n**3)


def write_binary(path, x, v, ids, *, version=1, order="<", real="f4", integer="u4", unit=1.0, gas=0, **header):
    head = {
        "count": len(x),
        "total": len(x),
        "files": 1,
        "a": A,
        "box": BOX * unit,
        "omega_m": OMEGA_M,
        "mass": 0.0,
    } | header
    known = bool(head["omega_m"])
    packed = struct.pack(
        f"{order}6I6d2d2i6I2i4d",
        *(gas, head["count"], 0, 0, 0, 0),
        *(1.0, head["mass"], 0, 0, 0, 0),
        *(head["a"], 1 / head["a"] - 1, 0, 0),
        *(gas, head["total"], 0, 0, 0, 0),
        *(0, head["files"], head["box"], head["omega_m"], known * (1 - OMEGA_M), known * H),
    )
    blocks = {"HEAD": packed.ljust(256, b"\0")}
    if types := head.get("gadget4_types"):
        counts = [0, len(x), *[0] * (types - 2)]
        facts = A, 1 / A - 1, head["box"], 1, 0, 0
        blocks["HEAD"] = struct.pack(f"{order}{2 * types}q{types + 3}di4x2q", *counts, *counts, *[0] * types, *facts)
    for name, array, kind in (("POS ", x * unit, real), ("VEL ", v, real), ("ID  ", ids, integer)):
        if array is not None:
            blocks[name] = np.r_[np.ones((gas, *array.shape[1:]), array.dtype), array].astype(order + kind).tobytes()
    with path.open("wb") as file:
        for name, block in blocks.items():
            label = [name.encode() + struct.pack(f"{order}I", len(block) + 8)] * (version == 2)
            for record in [*label, block]:
                marker = struct.pack(f"{order}I", len(record))
                file.write(marker + record + marker)
    return path


def write_hdf5(path, x, v, ids, *, code="gadget", unit=1.0, **header):
    with h5py.File(path, "w") as file:
        cosmology = {"Omega0": OMEGA_M, "OmegaLambda": 1 - OMEGA_M, "HubbleParam": H}
        if code == "swift":
            unit, v, cosmology = unit / H, v * np.sqrt(A), {}
            file.create_group("Cosmology").attrs.update(Omega_cdm=[0.25], Omega_b=[0.05], Omega_lambda=[0.7], h=[H])
            length = 3.08567758e24 / (unit * H)
            file.create_group("Units").attrs.update(
                {"Unit length in cgs (U_L)": length, "Unit time in cgs (U_t)": length / 1e5}
            )
        if code == "gadget4":
            units = {"UnitLength_in_cm": 3.085678e24 / unit, "UnitVelocity_in_cm_per_s": 100.0}
            file.create_group("Parameters").attrs.update(cosmology | units)
            v, cosmology = v * 1000, {}
        counts = {"NumPart_ThisFile": [0, len(x)], "NumPart_Total": [0, len(x)], "NumFilesPerSnapshot": 1}
        time = {"Time": 1e-5 if code == "swift" else A, "Redshift": 1 / A - 1}
        file.create_group("Header").attrs.update(counts | cosmology | time | {"BoxSize": BOX * unit} | header)
        for name, array in (("Coordinates", x * unit), ("Velocities", v), ("ParticleIDs", ids)):
            if array is not None:
                file.create_dataset(f"PartType1/{name}", data=array, compression="gzip" if code == "swift" else None)
    return path
