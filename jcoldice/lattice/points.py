"""A hybrid sheet as its spectra see it: as points, each spread by a cubic spline.

Up to the nodes' Nyquist frequency, a sum over the nodes themselves gives the waves of the sheet best. Shorter waves
would show the pattern of the lattice. So for those, the mass of the smooth cells is divided among finer points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jcoldice.lattice import cells
from jcoldice.lattice.cells import Field
from jcoldice.lattice.clouds import Clouds
from jcoldice.lattice.nodes import node_lattice, on_lattice
from jcoldice.lattice.source import sheet_weight, surroundings
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet


def spline_masses(sheet: Sheet, grid: Grid, points_a_side: int) -> Field:
    """Return the masses on a periodic grid, with so many points on the side of a smooth cell. Each device gets all."""
    nodes, psi, dtype = node_lattice(sheet.lattice), cells.displacements(sheet), sheet.u.dtype
    mass = sheet.node_mass * on_lattice(sheet, sheet.node_fields.get(WEIGHT, jnp.ones_like(sheet.u[:, 0])))
    clouds, index = Clouds(grid, nodes, (3,) * grid.dim), cells.indices(mass, sheet.devices)

    def added(total: Field, psi: list[Field], mass: Field) -> Field:
        planes = jax.checkpoint(lambda total, plane: (clouds.add(total, *plane), None), prevent_cse=False)
        return jax.lax.scan(planes, total, (jax.tree.map(jnp.add, index, psi), mass))[0]

    smooth = mass * sheet_weight(surroundings(sheet)) if points_a_side > 1 else jnp.zeros_like(mass)
    total = added(clouds.empty(dtype), list(psi), mass - smooth)
    if points_a_side > 1:
        whole = (sheet.devices.gather(field).reshape(nodes.shape) for field in (smooth, *psi))
        modes = [jnp.fft.rfftn(field) for field in whole]

        def add_finer(total: Field, offset: Field) -> tuple[Field, None]:
            mass, *psi = (
                _between(each, nodes, offset).reshape(-1, *smooth.shape)[sheet.devices.rank()] for each in modes
            )
            return added(total, list(map(jnp.add, psi, offset)), mass / points_a_side**grid.dim), None

        offsets = np.indices((points_a_side,) * grid.dim, dtype).reshape(grid.dim, -1).T / dtype.type(points_a_side)
        total = jax.lax.scan(jax.checkpoint(add_finer, prevent_cse=False), total, offsets)[0]
    return sheet.devices.sum(clouds.without_rim(total))


def _between(modes: Complex[Array, "..."], nodes: Grid, offset: Field) -> Field:
    """Return a field's Fourier series at this offset from every node."""
    waves = np.ix_(*map(np.fft.fftfreq, nodes.shape[:-1]), np.fft.rfftfreq(nodes.shape[-1]))
    for wave, by in zip(waves, offset, strict=True):
        angle = 2 * np.pi * by * wave.astype(by.dtype)
        modes *= jnp.where(abs(wave) == 0.5, jnp.cos(angle), jnp.exp(1j * angle))
    return jnp.fft.irfftn(modes, nodes.shape)
