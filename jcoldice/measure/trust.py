"""The radius from which a halo's profile can be trusted."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jcoldice.arguments import public
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.loops.blocks import columns
from jcoldice.measure.centres import box_of, length_in
from jcoldice.measure.children import sheet_of
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.pieces import whole_piece
from jcoldice.mesh_arrays.sheet import Sheet

#: The force is Newton's from this many of the finest voxels outward.
VOXELS = 3
#: Among particles, a trusted radius holds at least this many nodes.
NODES = 1000


@public
def trusted_radius(
    source: Sheet | State, solver: Solver, centre: Float[ArrayLike, " dim"], *, units: str = "box"
) -> float:
    """Return the radius from which `radial_profile` around this centre can be trusted. It runs on the host.

    Every radius from there outward spans 3 voxels of the finest grid or patch that covers it. After a hybrid run, or
    once cells are released as particles, it also holds 1,000 nodes. The length of the steps is not judged.

    Args:
        solver: The solver of the run, for its grid.
        units: The unit of the centre and the result, as in `radial_profile`.
    """
    sheet = sheet_of(source)
    if not is_concrete((sheet, centre)):
        raise InputError("trusted_radius runs on the host and cannot be traced; call it outside jit, grad and vmap")
    if np.shape(centre) != (sheet.dim,):
        raise InputError(f"give a centre of {sheet.dim} numbers")
    require_finite("centre", centre)
    solver = completed(solver, source)
    length, grid = float(length_in(units, box_of(sheet))), solver.grid_over(sheet) if solver.self_gravity else None
    return length * least_trusted(sheet, grid, np.asarray(centre, float) / length)


def least_trusted(sheet: Sheet, grid: Grid | None, centre: Float[np.ndarray, " dim"]) -> float:
    """Return that radius in the units of q. Without a grid, only the nodes are counted."""
    radius = 0.0 if grid is None else _least_resolved(sheet, grid, centre)
    if not (sheet.hybrid or (sheet.particle_count is not None and np.any(sheet.particle_count))):
        return radius
    piece, box = whole_piece(sheet), np.array(sheet.lattice.box)
    offsets = (np.asarray(piece.q) + np.asarray(piece.displacement))[: int(piece.node_count)] - centre
    distances = np.linalg.norm(offsets - sheet.lattice.periodic * box * np.round(offsets / box), axis=1)
    return max(radius, float(np.partition(distances, NODES - 1)[NODES - 1])) if len(distances) >= NODES else np.inf


def _least_resolved(sheet: Sheet, grid: Grid, centre: Float[np.ndarray, " dim"]) -> float:
    """Go inward level by level, while the next one covers the radii that the present one cannot resolve."""
    radius, directions = VOXELS * max(grid.spacing), np.concatenate([np.eye(sheet.dim), -np.eye(sheet.dim)])
    for index in range(0 if sheet.patches is None else len(sheet.patches.strength)):
        assert sheet.patches is not None
        rim = grid.in_voxels(jnp.asarray(centre + radius * directions, sheet.q.dtype))
        if sheet.patches.level(index).coverage(columns(rim)).min() < 0.5:
            break
        radius /= 2
    return float(radius)
