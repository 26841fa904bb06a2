"""The hybrid scheme's gravity on the grid."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from jcoldice.aliases import Scalar
from jcoldice.fft_poisson.potential import without_margin
from jcoldice.forces.grid import potential_on, reach_status
from jcoldice.forces.patches.correction import Gravity
from jcoldice.forces.terms import Force, Term
from jcoldice.lattice.cells import displacements, indices
from jcoldice.lattice.clouds import Clouds
from jcoldice.lattice.nodes import node_lattice
from jcoldice.lattice.source import on_grid, sheet_weight, surroundings
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import Each
from jcoldice.project.clouds import PointMasses
from jcoldice.project.on_grid import Deposit, summed
from jcoldice.project.options import Projection


class LatticeGravity(Term):
    """The hybrid scheme's gravity. Deposit and force both use cloud in cell, so that no node pulls on itself."""

    strength: Scalar
    green: Each
    grid: Grid = eqx.field(static=True)
    zoomed: bool = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        wide = surroundings(sheet)
        return self.pull_of(sheet, on_grid(sheet, self.grid, wide, sheet_weight(wide)))

    def pull_of(self, sheet: Sheet, deposit: Deposit) -> Force:
        """Return the force of the deposited mass on the nodes."""
        grid, devices, (own, _, window) = self.grid, sheet.devices, deposit
        mass, source = summed(deposit, grid, devices), self.for_substeps(sheet)
        potential = potential_on(source.coupling * mass, grid, self.green, window, devices)
        psi = displacements(sheet)
        x = jax.tree.map(jnp.add, indices(psi[0], devices), list(psi))
        pull = Clouds.in_cell(grid, node_lattice(sheet.lattice), window).pull(potential, x)
        energy = sheet.node_mass * devices.sum((own * without_margin(potential)).sum()) / 2  # equation F.19
        force = Force(pull, energy, None, source.coupling * devices.max(mass.max()), status=reach_status(window))
        return force._replace(voxel_masses=mass, source=source) if self.zoomed else force

    def for_substeps(self, sheet: Sheet) -> Gravity:
        """Return the nodes alone as the mass, in units of one node's."""
        voxels_a_node = math.prod(self.grid.shape) / math.prod(node_lattice(sheet.lattice).shape)
        coupling = self.strength * sheet.time * voxels_a_node
        return Gravity(sheet, PointMasses(), coupling, (None, None), Projection(), False, unit=sheet.node_mass)
