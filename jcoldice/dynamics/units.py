"""A run without expansion is in the user's units, in which float32 may not reach far enough."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcoldice.dynamics.solver import Solver
from jcoldice.errors import BETTER_UNITS, AccuracyWarning, InputError, is_concrete
from jcoldice.mesh_arrays.sheet import Sheet

#: A point mass's tide is found from the fifth power of the distance, which overflows beyond this.
_FARTHEST = 5e7


def require_units_in_range(sheet: Sheet, solver: Solver) -> None:
    """Refuse a sheet, before it is rounded to float32, if a number that every step needs would overflow."""
    constant = solver.gravitational_constant
    if solver.precision != "float32" or solver.cosmology is not None or not is_concrete((sheet, constant)):
        return
    with jax.ensure_compile_time_eval():
        length, speed, mean_mass, rows = map(float, _largest(sheet))
    mass, pulls = mean_mass * rows, solver.self_gravity
    needed = {
        "the mass": mass,
        "the kinetic energy": mass * speed**2 / 2,
        "the square of a length": length**2,
        "a voxel's volume": grid.voxel_volume if (grid := solver.grid_over(sheet)) and pulls else 0,
        "the potential energy": pulls * float(constant) * mass**2 / (length or 1) ** (sheet.dim - 2),
    }
    for name, value in needed.items():
        if value > float(np.finfo(np.float32).max):
            raise InputError(f"in these units {name} is about {value:.0e}, which overflows float32; {BETTER_UNITS}")
    if length > _FARTHEST and solver.external is not None:
        message = f"in these units lengths reach {length:.0e}, and their powers may overflow float32; {BETTER_UNITS}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)


@jax.jit
def _largest(sheet: Sheet) -> tuple[Array, ...]:
    rows = sheet.simplex_count.astype(sheet.u.dtype).sum()
    return abs(sheet.x).max(), abs(sheet.u).max(), (jnp.where(sheet.simplex_mask, sheet.mass, 0) / rows).sum(), rows
