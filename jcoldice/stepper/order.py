"""Refinement appends its rows, which parts neighbours on the sheet in memory. Sorting brings them together again."""

import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.mesh_arrays.pieces import merged, pieces_of
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.stepper.balance import recut
from jcoldice.stepper.memory import step_bytes

#: A sort costs some five steps in 2D, and a smaller sheet stays in the cache in any order.
STEPS_BETWEEN_SORTS, _FEWEST_SIMPLICES = {2: 64, 3: 32}, 2**16
_FAR_IN_CELLS, _LARGEST_SHARE, _SAMPLES = 3, 0.08, 4096


def tidied(state: State, solver: Solver, allowed: float) -> Sheet:
    """Sort the sheet if it is time to look, its rows are scattered, and the `allowed` bytes hold a copy."""
    sheet = state.sheet
    if solver.refinement is None or int(state.steps) % STEPS_BETWEEN_SORTS[sheet.dim]:
        return sheet
    if step_bytes(
        sheet.lattice, solver.grid_over(sheet), sheet.capacity * sheet.devices.size
    ) > allowed or not is_scattered(sheet):
        return sheet
    return recut(sheet, solver, sheet.capacity) if sheet.partition else in_curve_order(sheet)


def is_scattered(sheet: Sheet) -> bool:
    """Say whether many rows lie far from the next in q. The answer depends on the sheet alone, as a resume needs."""

    def share(piece: Sheet) -> float:
        count = len(piece.level)
        if count < _FEWEST_SIMPLICES:
            return 0.0
        rows = np.linspace(0, count - 2, _SAMPLES).astype(int)
        gap = abs(piece.q[piece.simplices[rows + 1, 0]] - piece.q[piece.simplices[rows, 0]])
        cells = np.minimum(gap, np.array(sheet.lattice.box) - gap) / np.array(sheet.lattice.spacing)
        return float(np.mean(cells.max(1) > _FAR_IN_CELLS))

    return max(sheet.devices.from_devices([share(piece) for piece in pieces_of(sheet)])) > _LARGEST_SHARE


def in_curve_order(sheet: Sheet) -> Sheet:
    """Sort a sheet that is on one device along the Peano-Hilbert curve."""
    piece = merged(pieces_of(sheet))
    if piece.node_count != sheet.node_count:  # Some nodes are too close for their keys to tell apart.
        return sheet
    return jax.tree.map(jnp.asarray, piece.padded(len(sheet.u), sheet.capacity))
