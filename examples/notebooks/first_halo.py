# %% [markdown]
# # A first halo
#
# Two crossed waves collapse. The sheet folds, winds up into a spiral, and leaves a cusp that is far smaller than a
# voxel of the gravity grid. Patches open on it by themselves.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np

import jcoldice as jc

jax.config.update("jax_enable_x64", True)
small = "SMALL" in os.environ  # SMALL gives a quick trial, which is too coarse to trust.

cosmology = jc.Cosmology(1.0)
sheet = jc.sine_waves([0.4, 0.3], cells=8 if small else 48, cosmology=cosmology)
solver = jc.Solver(
    32 if small else 64, cosmology, jc.Refinement(), scheme="accurate", zoom=jc.Zoom(levels=3, contrast=24)
)
rows = []
state = jc.simulate(sheet, solver, until=0.06, on_step=rows.append)
print(f"{len(rows)} steps, {rows[-1]['simplices']} triangles, energy error {rows[-1]['energy_error']:.1e}")

# %% [markdown]
# A state holds the sheet itself, so any window on it is exact at any resolution: the density, the number of streams,
# and the vorticity, which is zero wherever there is only one.

# %%
window = jc.Grid((32 if small else 400,) * 2, box=0.24, origin=0.38, periodic=False)
maps = {
    "density / mean": (jc.density(state, window), {"norm": "log", "cmap": "magma"}),
    "streams": (jc.stream_count(state, window), {"norm": "log"}),
    "vorticity": (jc.vorticity(state, window), {"cmap": "RdBu_r", "vmin": -20, "vmax": 20}),
}
edges = np.geomspace(0.002, 0.3, 24)
profile = jc.radial_profile(state, [0.5, 0.5], edges)

figure, panels = plt.subplots(2, 2, figsize=(9, 7.4), layout="constrained")
for axes, (title, (field, style)) in zip(panels.flat, maps.items(), strict=False):
    figure.colorbar(axes.imshow(field.T, origin="lower", extent=(0.38, 0.62) * 2, **style))
    axes.set(title=title, xlabel="x / box", ylabel="y / box")
panels[1, 1].loglog(np.sqrt(edges[1:] * edges[:-1]), profile, "o-")
panels[1, 1].set(xlabel="r / box", ylabel="density / mean")
figure.savefig("first_halo.png", dpi=85)

# %% [markdown]
# ![The halo's density, streams, vorticity and profile](../../docs/figures/first_halo.png)
