"""The sheet's own gravity (section 4.4), as the force term of a mesh."""

import math
from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.aliases import Count, Scalar
from jcoldice.fft_poisson.force import acceleration_at, with_far_field
from jcoldice.fft_poisson.potential import in_voxel_means, solve_poisson, without_margin
from jcoldice.fft_poisson.slabs import potential_in_window
from jcoldice.forces.patches.correction import Gravity
from jcoldice.forces.terms import Force, Term
from jcoldice.mesh_arrays.bodies import centred_on
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import integrate_vectors, total_mass
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import Window
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.project.deposit import deposit
from jcoldice.project.flat import Flat, flattened
from jcoldice.project.on_grid import OnGrid, summed
from jcoldice.project.options import Projection
from jcoldice.project.samples import InSamples
from jcoldice.status import Status

#: With substeps, a patch leaves out the simplices that span so many of its voxels. They have no structure that fine.
_WIDEST = 16


class GridGravity(Term):
    """Project the mass onto the grid, solve Poisson's equation there, and interpolate the gradient to the nodes."""

    strength: Scalar  # This is 4 pi G (equation 2), or with expansion 3/2 Omega_0 (equation F.8).
    green: Each
    grid: Grid = eqx.field(static=True)
    projection: Projection = eqx.field(static=True)
    expanding: bool = eqx.field(static=True)
    deconvolves: bool = eqx.field(static=True)
    conserves: bool = eqx.field(static=True)  # Deposit and force both use cloud in cell.
    follows: bool | str | None = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        grid, devices, sheet = self.grid, sheet.devices, centred_on(sheet, self.grid, self.follows)
        flat = None if self.conserves else flattened(sheet, self.projection)
        target = InSamples(grid) if self.conserves else OnGrid(grid)
        own, outside, window = found = deposit(sheet.replace(patches=None), target, self.projection, flat=flat)
        mass = summed(found, grid, devices)
        coupling = self._coupling(sheet, mass)
        potential = potential_on(coupling * mass, grid, self.green, window, devices)
        pull = acceleration_at(potential, grid, (sheet.q, sheet.displacement), sheet.node_count, window, self.conserves)
        if not grid.periodic:
            pull = with_far_field(pull, coupling * own, grid, sheet.x, window, devices)
            pull = jnp.where(sheet.node_mask[:, None], pull, 0)
        in_voxels = (in_voxel_means if self.deconvolves and not self.conserves else without_margin)(potential)
        energy, peak = devices.sum((own * in_voxels).sum()) / 2, devices.max(mass.max())  # equation F.19
        source = flat and Gravity(sheet, flat, coupling, (None, None), self.projection, self.deconvolves)
        force = Force(pull, energy, None, coupling * peak, outside, reach_status(window))
        return force._replace(voxel_masses=mass, source=source)

    def for_substeps(self, sheet: Sheet) -> Gravity:
        """Return the sheet as flat simplices of even density, which take no pass over the whole mesh to find."""
        flat = Flat("constant", sheet.displacement, shifted=bool(self.projection.centred))
        coupling = self._coupling(sheet, sheet.mass)
        return Gravity(sheet, flat, coupling, (None, None), self.projection, self.deconvolves, _WIDEST)

    def _coupling(self, sheet: Sheet, masses: Array) -> Scalar:
        """Return the Laplacian of the potential for each unit of mass in a voxel."""
        if not self.expanding:
            return self.strength / self.grid.voxel_volume
        return self.strength * sheet.time * float(math.prod(self.grid.shape)) / sheet.devices.sum(masses.sum())


def potential_on(source: Array, grid: Grid, green: Each, window: Window | None, devices: DeviceGroup) -> Array:
    """Solve Poisson's equation on the whole grid, or on several devices for this one's window."""
    if window is None:
        return solve_poisson(source, grid, green.value)
    return potential_in_window(source, grid, green.value, window, devices)


class NoNetForce(Term):
    """Take off all nodes alike the net force that the terms before this one leave, since Newton's gravity has none."""

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        net = integrate_vectors(sheet, reduce(jnp.add, (force.acceleration for force in earlier))) / total_mass(sheet)
        return Force(jnp.where(sheet.node_mask[:, None], -net[None], 0))


def reach_status(window: Window | None) -> Count | None:
    """A force is wrong if a device's window on the grid was too small."""
    return None if window is None else jnp.where(window.fits, 0, jnp.int32(Status.OUT_OF_REACH))
