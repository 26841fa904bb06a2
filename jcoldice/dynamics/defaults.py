"""The defaults that depend on the sheet. Python and run files both take them from here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jcoldice.aliases import LeftOut, given_or, with_values
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.schemes import Parts
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError, counts_per_axis, is_concrete
from jcoldice.lattice.nodes import grid_suits_nodes
from jcoldice.mesh_arrays.bodies import Bodies, bodies_of
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.options import Projection
from jcoldice.refine.options import Refinement

#: A default free grid reaches so many of a body's sides from its middle. A cold collapse throws mass about that far.
_REACH = 1.5
#: Around several bodies, a default grid has at most so many voxels, and at least so many across the smallest body.
_MOST_VOXELS, _LEAST_ACROSS = 2**21, 12


class Outline(NamedTuple):
    """What the defaults need to know of a sheet. A run file knows it before the sheet is built."""

    lattice: Grid
    cosmology: Cosmology | None
    random_field: bool
    several: bool  # Several sheets were combined.
    bodies: Callable[[], Any]  # It returns the `Bodies` of a free sheet.

    @classmethod
    def of(cls, sheet: Sheet) -> "Outline":
        def bodies() -> Bodies:
            found = bodies_of(jax.lax.stop_gradient(sheet))
            if not is_concrete(found):
                raise InputError(
                    "under jit or vmap, no grid can be chosen for a free sheet, since its size is not known; give a "
                    "Grid with periodic=False, or self_gravity=False"
                )
            return found.present()

        cosmology = None if sheet.universe is None else sheet.universe.cosmology
        return cls(sheet.lattice, cosmology, sheet.random_field, SHEET in sheet.node_fields, bodies)


def completed(solver: Solver, start: Sheet | State) -> Solver:
    """Return the solver with every option filled in for this start. A second call changes nothing."""
    if isinstance(start, Sheet):
        return suited(solver, Outline.of(start))
    return suited(solver, Outline.of(start.sheet), start.chosen_grid)


def suited(solver: Solver, outline: Outline, free_grid: Grid | None = None) -> Solver:
    """Fill in every option. `free_grid` is the default grid of a free sheet, if that has been chosen already."""
    solver = replace(solver, cosmology=solver.cosmology or outline.cosmology)
    if solver.scheme is None:
        solver = replace(solver, scheme="accurate" if why_not_hybrid(solver, outline) else "hybrid")
    parts, lattice, grid, follows = solver.parts, outline.lattice, solver.grid, solver.follow_centre
    if parts.on_lattice and solver.cosmology is None:
        raise InputError('the hybrid scheme needs a cosmology; for this run, use scheme = "accurate"')
    if isinstance(grid, LeftOut):
        if not solver.self_gravity:
            grid = None
        elif lattice.periodic:
            grid = grid_of_cells(parts, lattice)
        else:
            grid = free_grid or grid_around(outline.bodies(), max(lattice.shape))
            if follows is None and solver.zoom is None:
                follows = "core" if (solver.external or solver.forces) and not outline.several else True
    conserves = solver.conserve_momentum
    if conserves is None and solver.self_gravity:  # The constructor has settled it for the other runs.
        conserves = _may_sample(solver, outline, grid) or "total"
    rule = given_or(solver.refinement, None if parts.on_lattice or parts.as_published else Refinement())
    step = with_values(solver.time_step, dynamical=given_or(solver.time_step.dynamical, parts.limits[1]))
    choices: dict[str, Any] = {"conserve_momentum": conserves or False, "follow_centre": follows or False}
    return replace(solver, grid=grid, refinement=rule, time_step=step, **choices)


def why_not_hybrid(solver: Solver, outline: Outline) -> str | None:
    """Return the reason for which a solver that names no scheme takes the accurate one, or None if it does not."""
    if not outline.random_field or (solver.cosmology or outline.cosmology) is None:
        return "the start is not one lattice from a spectrum or a particle file"
    reason = solver.beyond_the_hybrid_scheme()
    if reason:
        return reason
    if isinstance(solver.grid, LeftOut) or grid_suits_nodes(_shape_of(solver.grid, outline.lattice), outline.lattice):
        return None
    return f"the hybrid scheme needs a grid that is a multiple or a divisor of the {2 * outline.lattice.shape[0]} nodes"


def _shape_of(grid: Any, lattice: Grid) -> tuple[int, ...]:
    return grid.shape if isinstance(grid, Grid) else counts_per_axis("grid", grid, lattice.dim)


def _may_sample(solver: Solver, outline: Outline, grid: Any) -> bool:
    """Say whether there are several bodies, whose cells are small enough for the force that samples them."""
    if not outline.several or solver.zoom is not None or solver.projection != Projection()._filled(True):
        return False
    lattice = outline.lattice
    voxel = np.divide(grid.box if isinstance(grid, Grid) else lattice.box, _shape_of(grid, lattice))
    return bool(np.max(lattice.spacing / voxel) <= 4)


def grid_of_cells(parts: Parts, lattice: Grid) -> Grid:
    """Return a scheme's default grid for a periodic lattice."""
    return Grid([parts.voxels_a_cell[lattice.dim - 2] * n for n in lattice.shape], lattice.box)


def grid_around(
    bodies: Bodies, cells: int, shape: Sequence[int] | None = None, box: Sequence[float] | None = None
) -> Grid:
    """Return a free grid about the centre of mass, which holds every body and resolves the smallest.

    It has the given `shape` and `box`, if any. The bodies have so many `cells` a side.
    """
    middles, sizes = (bodies.low + bodies.high) / 2, (bodies.high - bodies.low).max(1)
    centre, dim = np.average(middles, 0, bodies.mass), middles.shape[1]
    if box is None:
        # The bodies may orbit each other along any axis on which they differ in place or in velocity.
        apart, speeds = middles - centre, bodies.velocity - bodies.velocity[0]
        spanned = (abs(apart) > 1e-6 * sizes.min()).any(0) | (abs(speeds) > 1e-6 * abs(speeds).max()).any(0)
        reach = np.linalg.norm(apart, axis=1)[:, None] * (spanned | (shape is not None)) + _REACH * sizes[:, None]
        box = [float(f"{2 * side:.6g}") for side in reach.max(0)]
    if shape is None:
        voxel = sizes.min() / max((1.5 if dim == 3 and len(sizes) == 1 else 2) * cells, _LEAST_ACROSS)
        most = max(_MOST_VOXELS, (2 * _REACH * sizes.min() / voxel) ** dim)
        coarsest = (math.prod(box) / most) ** (1 / dim)
        if sizes.min() < _LEAST_ACROSS * coarsest:
            raise InputError(
                f"no default grid resolves a body of size {sizes.min():.3g} in a box of {max(box):.3g}: that takes "
                f"{math.ceil(_LEAST_ACROSS * max(box) / sizes.min()):,} voxels a side; give such a grid, or a coarser "
                "one with a zoom"
            )
        shape = [2 * math.ceil(side / max(voxel, coarsest) / 2 - 1e-3) for side in box]
    return Grid(shape, box, (centre - np.divide(box, 2)).tolist(), periodic=False)
