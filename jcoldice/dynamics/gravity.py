"""The sheet's own gravity (section 4.4), as force terms: that of the grid, and what nested patches add to it."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcoldice.aliases import Scalar, with_values
from jcoldice.dynamics.forces import Force, Term
from jcoldice.dynamics.solver import Solver
from jcoldice.fft_poisson.force import acceleration_at, pull_of, with_far_field
from jcoldice.fft_poisson.potential import Kind, green_function, in_voxel_means, solve_poisson, without_margin
from jcoldice.fft_poisson.slabs import green_columns, potential_in_window
from jcoldice.loops.blocks import padded
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.nodes import node_lattice, node_mass
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet, on_each_device
from jcoldice.parallel.devices import Each
from jcoldice.project.deposit import deposit
from jcoldice.project.flat import flattened
from jcoldice.project.hybrid.cells import displacements
from jcoldice.project.hybrid.clouds import Clouds
from jcoldice.project.hybrid.source import OnClouds
from jcoldice.project.on_grid import OnGrid, summed
from jcoldice.project.options import Projection
from jcoldice.zoom.correction import Gravity, correction, green_functions
from jcoldice.zoom.options import Zoom


class GridGravity(Replaceable):
    """Project the mass onto the grid, solve Poisson's equation there, and interpolate the gradient to the nodes."""

    strength: Scalar  # This is 4 pi G (equation 2), or with expansion 3/2 Omega_0 (equation F.8).
    green: Each
    grid: Grid = eqx.field(static=True)
    projection: Projection = eqx.field(static=True)
    expanding: bool = eqx.field(static=True)
    deconvolves: bool = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        grid, devices, flat = self.grid, sheet.devices, flattened(sheet, self.projection)
        own, outside, window = found = deposit(sheet.replace(patches=None), OnGrid(grid), self.projection, flat=flat)
        mass = summed(found, grid, devices)
        # The coupling is the Laplacian of the potential for each unit of mass in a voxel.
        coupling = self.strength / grid.voxel_volume
        if self.expanding:
            coupling = self.strength * sheet.time * float(math.prod(grid.shape)) / devices.sum(mass.sum())
        if window is None:
            potential = solve_poisson(coupling * mass, grid, self.green.value)
        else:
            potential = potential_in_window(coupling * mass, grid, self.green.value, window, devices)
        pull = acceleration_at(potential, grid, (sheet.q, sheet.displacement), sheet.node_count, window)
        if not grid.periodic:
            pull = with_far_field(pull, coupling * own, grid, sheet.x, window, devices)
            pull = jnp.where(sheet.node_mask[:, None], pull, 0)
        in_voxels = (in_voxel_means if self.deconvolves else without_margin)(potential)
        energy, peak = devices.sum((own * in_voxels).sum()) / 2, devices.max(mass.max())  # equation F.19
        source = Gravity(sheet, flat, coupling, (None, None), self.projection, self.deconvolves)
        return Force(pull, energy, None, coupling * peak, outside, window and ~window.fits, mass, source=source)


class LatticeGravity(Replaceable):
    """The hybrid scheme's gravity. Deposit and force both use cloud in cell, so that no node pulls on itself."""

    strength: Scalar
    green: Each
    grid: Grid = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        grid, nodes, mass = self.grid, node_lattice(sheet.lattice), deposit(sheet, OnClouds(self.grid))
        coupling = self.strength * sheet.time * (math.prod(grid.shape) / math.prod(nodes.shape))
        potential = solve_poisson(coupling * mass, grid, self.green.value)
        x = jax.tree.map(jnp.add, list(jnp.indices(nodes.shape, mass.dtype)), displacements(sheet))
        pull = Clouds.in_cell(grid, nodes).interpolated(jnp.stack(pull_of(potential, grid), -1), x)
        energy = node_mass(sheet) * (mass * without_margin(potential)).sum() / 2  # equation F.19
        return Force(padded(pull, len(sheet.u)), energy, stiffness=coupling * mass.max())


class PatchGravity(Replaceable):
    """Add the short-range force that the grid lacks, within nested patches. The term before this is the grid's."""

    zoom: Zoom
    green: tuple[Array | None, ...]
    grid: Grid = eqx.field(static=True)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        coarse = earlier[-1]
        source = with_values(coarse.source, green=self.green)
        gain, peak, patches = correction(source, coarse.voxel_masses, self.grid, self.zoom)
        stiffness = jnp.maximum(source.coupling * peak - coarse.stiffness, 0)
        return Force(gain.acceleration, gain.energy, stiffness=stiffness, patches=patches)


def gravity_terms(solver: Solver, sheet: Sheet) -> tuple[Term, ...]:
    """Make the terms of the sheet's own gravity, with the Green's functions that all steps of a run share."""
    if (grid := solver.grid_over(sheet)) is None or not solver.self_gravity:
        return ()
    green, in_patches = _green_functions(sheet, grid, solver.zoom, solver.parts.green)
    if solver.parts.on_lattice:
        return (LatticeGravity(strength_of(solver), green, grid),)
    expanding, deconvolves = solver.cosmology is not None, solver.parts.deconvolves
    on_grid = GridGravity(strength_of(solver), green, grid, solver.projection, expanding, deconvolves)
    return (on_grid,) if solver.zoom is None else (on_grid, PatchGravity(solver.zoom, in_patches, grid))


def strength_of(solver: Solver) -> Scalar:
    return 4 * np.pi * solver.gravitational_constant if solver.cosmology is None else 1.5 * solver.cosmology.omega_m


@eqx.filter_jit
@on_each_device
def _green_functions(sheet: Sheet, grid: Grid, zoom: Zoom | None, kind: Kind) -> tuple[Each, tuple]:
    dtype = sheet.q.dtype
    green = green_columns(grid, dtype, sheet.devices, kind) if sheet.partition else green_function(grid, dtype, kind)
    return Each(green), green_functions(zoom, grid, dtype, kind) if zoom else ()
