"""The checks on the grid that a user gives for a map."""

import math
import warnings

import numpy as np

from jcoldice.dynamics.solver import GridLike, grid_for
from jcoldice.errors import AccuracyWarning, InputError
from jcoldice.measure.children import require_subdivisions
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.nodes import node_lattice
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.hybrid.parts import parts_a_side
from jcoldice.project.sheet import require_suitable

_WIDEST, _MOST_CLOUDS = 8, 2**33


def window_for(sheet: Sheet, grid: GridLike, subdivisions: int) -> Grid:
    """Return the grid that a map's arguments stand for, or raise if they do not suit the sheet."""
    require_subdivisions(subdivisions)
    require_suitable(sheet, grid := grid_for(sheet, grid), may_be_window=True)
    if sheet.lattice.periodic and max(np.divide(grid.box, sheet.lattice.box)) > _WIDEST:
        raise InputError(
            f"a window may span {_WIDEST} periodic boxes; give its sides in the units of q, {sheet.lattice.box}"
        )
    if sheet.hybrid:
        _check_clouds(node_lattice(sheet.lattice), grid, subdivisions)
    return grid


def _check_clouds(nodes: Grid, grid: Grid, subdivisions: int) -> None:
    """Refuse a map of a hybrid sheet that would take too many clouds, and warn if its voxels outnumber them."""
    parts = math.prod(parts_a_side(nodes, grid))
    if parts * subdivisions**grid.dim * math.prod(nodes.shape) > _MOST_CLOUDS:
        raise InputError("this map of a hybrid sheet passes the limit of 2^33 clouds; use fewer subdivisions")
    voxels_a_cloud = nodes.voxel_volume / grid.voxel_volume / parts
    needed = math.ceil(voxels_a_cloud ** (1 / grid.dim) - 1e-9)
    if needed > subdivisions:
        warnings.warn(
            "this map is so much finer than the nodes of the hybrid sheet that it will be grainy; use larger voxels, "
            f"or subdivisions={needed}, or project the plain sheet exactly with sheet.replace(hybrid=False)",
            AccuracyWarning,
            stacklevel=5,
        )
