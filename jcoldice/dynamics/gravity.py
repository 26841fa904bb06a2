"""The sheet's own gravity (section 4.4), as force terms: that of the grid, and what nested patches add to it."""

import math
from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Flag, Scalar, with_values
from jcoldice.dynamics.forces import Force, Term
from jcoldice.dynamics.solver import Solver, centred_on
from jcoldice.fft_poisson.force import acceleration_at, pull_of, with_far_field
from jcoldice.fft_poisson.potential import Kind, green_function, in_voxel_means, solve_poisson, without_margin
from jcoldice.fft_poisson.slabs import green_columns, potential_in_window
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import integrate_vectors, total_mass
from jcoldice.mesh_arrays.nodes import as_rows, node_lattice, node_mass
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet, on_each_device
from jcoldice.mesh_arrays.window import Window
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.project.clouds import PointMasses
from jcoldice.project.deposit import deposit
from jcoldice.project.flat import Flat, flattened
from jcoldice.project.hybrid.cells import indices
from jcoldice.project.hybrid.clouds import Clouds
from jcoldice.project.hybrid.source import OnClouds, Sources
from jcoldice.project.on_grid import OnGrid, summed
from jcoldice.project.options import Projection
from jcoldice.project.samples import InSamples
from jcoldice.zoom.correction import Gravity, correction, green_functions
from jcoldice.zoom.options import Zoom
from jcoldice.zoom.search import Search

#: With substeps, a patch leaves out the simplices that span so many of its voxels. They have no structure that fine.
_WIDEST = 16


class GridGravity(Replaceable):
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
        potential = _potential(coupling * mass, grid, self.green, window, devices)
        pull = acceleration_at(potential, grid, (sheet.q, sheet.displacement), sheet.node_count, window, self.conserves)
        if not grid.periodic:
            pull = with_far_field(pull, coupling * own, grid, sheet.x, window, devices)
            pull = jnp.where(sheet.node_mask[:, None], pull, 0)
        in_voxels = (in_voxel_means if self.deconvolves and not self.conserves else without_margin)(potential)
        energy, peak = devices.sum((own * in_voxels).sum()) / 2, devices.max(mass.max())  # equation F.19
        source = flat and Gravity(sheet, flat, coupling, (None, None), self.projection, self.deconvolves)
        force = Force(pull, energy, None, coupling * peak, outside, window and ~window.fits)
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


class LatticeGravity(Replaceable):
    """The hybrid scheme's gravity. Deposit and force both use cloud in cell, so that no node pulls on itself."""

    strength: Scalar
    green: Each
    grid: Grid = eqx.field(static=True)
    zoomed: bool = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        grid, devices, nodes = self.grid, sheet.devices, node_lattice(sheet.lattice)
        sources = Sources.of(sheet, grid)
        own, _, window = found = deposit(sheet, OnClouds(grid, sources))
        mass = summed(found, grid, devices)
        coupling = (source := self.for_substeps(sheet)).coupling
        potential = _potential(coupling * mass, grid, self.green, window, devices)
        x = jax.tree.map(jnp.add, indices(sources.node_mass, devices), sources.psi)
        pull = Clouds.in_cell(grid, nodes, window).interpolated(jnp.stack(pull_of(potential, grid), -1), x)
        energy = node_mass(sheet) * devices.sum((own * without_margin(potential)).sum()) / 2  # equation F.19
        force = Force(as_rows(sheet, pull.reshape(*x[0].shape, -1)), energy, None, coupling * devices.max(mass.max()))
        force = force._replace(out_of_reach=window and ~window.fits)
        return force._replace(voxel_masses=mass, source=source) if self.zoomed else force

    def for_substeps(self, sheet: Sheet) -> Gravity:
        """Return the nodes alone as the mass, in units of one node's."""
        voxels_a_node = math.prod(self.grid.shape) / math.prod(node_lattice(sheet.lattice).shape)
        coupling = self.strength * sheet.time * voxels_a_node
        return Gravity(sheet, PointMasses(), coupling, (None, None), Projection(), False)


def _potential(source: Array, grid: Grid, green: Each, window: Window | None, devices: DeviceGroup) -> Array:
    """Solve Poisson's equation on the whole grid, or on several devices for this one's window."""
    if window is None:
        return solve_poisson(source, grid, green.value)
    return potential_in_window(source, grid, green.value, window, devices)


class PatchGravity(Replaceable):
    """Add the short-range force that the grid lacks, within nested patches. The term before this is the grid's.

    Attributes:
        held: Patches to take as they are, in place of a search.
        weights: In a substep, the share of the step for which each level's force acts.
        searches: Whether the patches are placed anew. Between two searches, they are the sheet's.
    """

    zoom: Zoom
    green: tuple[Array | None, ...]
    grid: Grid = eqx.field(static=True)
    held: Patches | None = None
    weights: Float[Array, " levels"] | None = None
    searches: Flag | None = None

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        coarse, zoom, search = earlier[-1], self.zoom, None
        source = with_values(coarse.source, green=self.green)
        patches = self.held or zoom.taking_over(sheet.patches, self.grid, sheet.q.dtype)
        if zoom.centre is None and self.held is None:
            search = Search.of(sheet, coarse.voxel_masses, patches, zoom.contrast, self.searches)
        weights = jnp.ones(zoom.levels, sheet.q.dtype) if self.weights is None else self.weights
        gain, peak, patches = correction(source, patches, weights, search)
        energy = gain.energy * node_mass(sheet) if sheet.hybrid else gain.energy
        stiffness = jnp.maximum(source.coupling * peak - coarse.stiffness, 0)
        return Force(gain.acceleration, energy, stiffness=stiffness, patches=patches)


class NoNetForce(Replaceable):
    """Take off all nodes alike the net force that the terms before this one leave, since Newton's gravity has none."""

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        net = integrate_vectors(sheet, reduce(jnp.add, (force.acceleration for force in earlier))) / total_mass(sheet)
        return Force(jnp.where(sheet.node_mask[:, None], -net[None], 0))


def gravity_terms(solver: Solver, sheet: Sheet) -> tuple[Term, ...]:
    """Make the terms of the sheet's own gravity, with the Green's functions that all steps of a run share."""
    if (grid := solver.grid_over(sheet)) is None or not solver.self_gravity:
        return ()
    green, in_patches = _green_functions(sheet, grid, solver.zoom, solver.parts.green)
    choices = (
        solver.cosmology is not None,
        solver.parts.deconvolves,
        solver.conserve_momentum is True,
        solver.follow_centre,
    )
    on_grid: Term = GridGravity(strength_of(solver), green, grid, solver.projection, *choices)
    if solver.parts.on_lattice:
        on_grid = LatticeGravity(strength_of(solver), green, grid, solver.zoom is not None)
    terms = (on_grid,) if solver.zoom is None else (on_grid, PatchGravity(solver.zoom, in_patches, grid))
    return (*terms, NoNetForce()) if solver.conserve_momentum else terms


def strength_of(solver: Solver) -> Scalar:
    return 4 * np.pi * solver.gravitational_constant if solver.cosmology is None else 1.5 * solver.cosmology.omega_m


@eqx.filter_jit
@on_each_device
def _green_functions(sheet: Sheet, grid: Grid, zoom: Zoom | None, kind: Kind) -> tuple[Each, tuple]:
    dtype = sheet.q.dtype
    green = green_columns(grid, dtype, sheet.devices, kind) if sheet.partition else green_function(grid, dtype, kind)
    return Each(green), green_functions(zoom, grid, dtype, kind) if zoom else ()
