"""The checks on the grid that a user gives for a map."""

import numpy as np

from jcoldice.dynamics.solver import GridLike, grid_for
from jcoldice.errors import InputError
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.maps import require_mappable
from jcoldice.project.sheet import require_suitable

_WIDEST = 8


def window_for(sheet: Sheet, grid: GridLike, subdivisions: float) -> Grid:
    """Return the grid that a map's arguments stand for, or raise if they do not suit the sheet."""
    grid = grid_for(sheet, grid)
    require_suitable(sheet, grid, may_be_window=True)
    if sheet.lattice.periodic and max(np.divide(grid.box, sheet.lattice.box)) > _WIDEST:
        raise InputError(
            f"a window may span {_WIDEST} periodic boxes; give its sides in the units of q, {sheet.lattice.box}"
        )
    require_mappable(sheet, grid, subdivisions)
    return grid
