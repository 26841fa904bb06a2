"""The density that a snapshot holds."""

import numpy as np
from jaxtyping import Float

from jcoldice.forces.grid import GridGravity
from jcoldice.measure.density import density_parts
from jcoldice.mesh_arrays.bodies import centred_on
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.devices import Each
from jcoldice.project.maps import density_from_masses
from jcoldice.status import Status
from jcoldice.stepper.loop import Stepper


def density_now(stepper: Stepper) -> Float[np.ndarray, "*shape"] | Each:
    """Return the density on the solver's grid; on several devices, in slabs."""
    solver, sheet, devices = stepper.solver, stepper.state.sheet, stepper.devices
    grid, first = solver.grid_over(sheet), next(iter(stepper.dynamics.terms), None)
    assert grid is not None
    # If the force projects the sheet as a map does, a step of no length gives the masses without compiling.
    zoomed = solver.zoom is not None and (solver.zoom.substeps or sheet.particle_count is not None)
    if isinstance(first, GridGravity) and not (first.conserves or zoomed) and stepper.status == Status.OK:
        masses = stepper.step(stepper.time)
        if devices.size == 1:
            return np.asarray(density_from_masses(np.asarray(masses.value), grid, devices))  # type: ignore[arg-type]
        return devices.run(lambda own: Each(density_from_masses(own.value, grid, devices)), masses)
    sheet = centred_on(sheet, grid, solver.follow_centre)
    parts = density_parts(sheet if devices.size == 1 else within_reach(sheet), grid, solver.projection)
    return np.asarray(parts.value) if devices.size == 1 else parts
