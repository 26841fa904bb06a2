"""From a run file to a mock of galaxies and its multipoles. It needs halotools: pip install 'jcoldice[mock]'."""

import os
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.cosmology import Planck18
from halotools.empirical_models import PrebuiltHodModelFactory
from halotools.sim_manager import UserSuppliedHaloCatalog

import jcoldice as jc

small = ["--set=initial.nodes=32", "--set=initial.box=64.0"] if os.environ.get("SMALL") else []
command = "jcoldice", "run", Path(__file__).with_suffix(".toml"), "--out", "galaxy_mock_output", "--resume"
subprocess.run([sys.executable, "-m", *command, *small], check=True)

state = jc.read_snapshot("galaxy_mock_output/snapshot_000.h5").state
cosmology, box, a = state.sheet.universe.cosmology, float(state.sheet.universe.box), float(state.sheet.time)
haloes = jc.find_haloes(state)
kept = haloes.m200m > 0
count, z = np.count_nonzero(kept), 1 / a - 1

columns = {"id": np.arange(count), "hostid": np.arange(count), "upid": np.full(count, -1)}
mass, radius = haloes.m200m[kept], haloes.r200m[kept]
columns |= {"m200m": mass, "r200m": radius, "mvir": mass, "rvir": radius}  # halotools wants the last two in any case.
columns |= dict(zip("xyz", haloes.peak[kept].T, strict=True))
columns |= dict(zip(["vx", "vy", "vz"], haloes.velocity[kept].T, strict=True))
catalogue = UserSuppliedHaloCatalog(
    redshift=z,
    Lbox=box,
    particle_mass=haloes.mass[0] / haloes.members[0],
    **{f"halo_{name}": values for name, values in columns.items()},
)

# These are the galaxies of Zheng et al. (2007) that are brighter than a magnitude of -21.5.
model = PrebuiltHodModelFactory(
    "zheng07",
    threshold=-21.5,
    redshift=z,
    cosmology=Planck18,
    mdef="200m",
    prim_haloprop_key="halo_m200m",
    conc_mass_model="dutton_maccio14",
)
model.populate_mock(catalogue, Num_ptcl_requirement=0, halo_mass_column_key="halo_m200m", seed=1)
galaxies = model.mock.galaxy_table

shift = galaxies["vz"] / (100 * a * float(cosmology.hubble(a)))
field = jc.density_of_points(np.stack([galaxies["x"], galaxies["y"], galaxies["z"] + shift], 1), 32, box=box)
k, monopole, _ = jc.power_spectrum(field, box=box)
monopole -= box**3 / len(galaxies)
quadrupole = jc.power_spectrum(field, box=box, multipole=2, axis=2)[1]
matter = jc.power_spectrum(state, box=box)[1][: len(k)]
print(f"{len(galaxies):,} galaxies in {count:,} haloes")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(k, k * monopole, "o-", label="monopole, less shot noise")
axes.plot(k, k * quadrupole, "s-", label="quadrupole")
axes.plot(k, k * matter, "k:", label="matter in real space")
axes.set(xlabel="k [h/Mpc]", ylabel="k P(k) [(Mpc/h)^2]", title=f"{len(galaxies):,} galaxies at z = {z:.2g}")
axes.legend()
figure.savefig("galaxy_mock.png", dpi=100)
