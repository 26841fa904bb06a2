"""The energy account tells whether a run can be trusted (section F.4)."""

import warnings

import numpy as np

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.errors import AccuracyWarning
from jcoldice.mesh_arrays.integrals import total_mass

#: A run warns once its energy has changed by this share of |kinetic| + |potential|.
LARGE_ENERGY_ERROR = 0.1


def warn_of_energy(state: State, solver: Solver) -> bool:
    """Warn if the energy error is large, and say whether it was. A user's own force may do work, and is not judged."""
    energy = state.energy.replace(**{name: np.asarray(value) for name, value in vars(state.energy).items()})
    if solver.forces or not abs(energy.error) > LARGE_ENERGY_ERROR:
        return False
    # The energies of a uniform sheet at rest are rounding errors, whose ratio means nothing.
    rounding = 1e3 * np.finfo(solver.precision).eps * max(state.sheet.lattice.box)
    if (abs(energy.kinetic) + abs(energy.potential)) * float(state.dt) ** 2 <= total_mass(state.sheet) * rounding**2:
        return False
    warnings.warn(
        f"the energy error has grown to {float(energy.error):.2g} by the time {float(state.sheet.time):.6g}, so the "
        "result cannot be trusted; use shorter steps, more cells or a tighter threshold, and a finer grid",
        AccuracyWarning,
        stacklevel=5,
    )
    return True
