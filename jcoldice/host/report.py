"""What a run on the host tells its user: a row for each step, and warnings."""

import math
import warnings

import jax
import numpy as np

from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.soundness import warn_of_energy
from jcoldice.dynamics.state import State
from jcoldice.errors import AccuracyWarning
from jcoldice.io.history import Row, time_name
from jcoldice.mesh_arrays.integrals import released, total_mass
from jcoldice.mesh_arrays.pieces import simplex_counts
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.criterion import sampled_violation
from jcoldice.refine.options import Automatic
from jcoldice.zoom.options import SHORTAGE


class Report:
    """A report keeps count of the `rows` on each device and of any `released` mass, and warns once of each trouble."""

    def __init__(self, state: State, solver: Solver) -> None:
        self._solver, self._name = solver, time_name(solver.cosmology is not None)
        self._mass = math.inf if state.sheet.lattice.periodic else float(total_mass(state.sheet))
        self._warned_of_patches = self._warned_of_energy = False
        self.count(state.sheet)
        watched = (
            not state.steps
            and solver.refinement is not None
            and not (solver.refinement.criterion or isinstance(solver.refinement.threshold, Automatic))
        )
        self._first = (float(sampled_violation(state.sheet)), int(self.rows.sum())) if watched else None

    @property
    def simplices(self) -> int:
        return int(self.rows.sum()) - int(self.released.get("particles", 0))

    @property
    def further_columns(self) -> list[str]:
        return [*self.released, *["patches"] * (self._solver.zoom is not None)]

    def count(self, sheet: Sheet) -> None:
        self.rows, self.released = simplex_counts(sheet), {}
        if sheet.particle_count is not None:
            particles, share = map(np.asarray, released(sheet))
            self.released = {"particles": int(particles.sum(dtype=np.int64)), "sheet_share": float(share)}

    def check_threshold(self, state: State) -> None:
        """Warn if the first step doubles the mesh."""
        if self._first is None or (refinement := self._solver.refinement) is None:
            return
        violation, before = self._first
        if (after := max(self.simplices, int(state.needed_capacity))) >= 2 * before:
            self._first, threshold = None, float(refinement.threshold)
            better = max(2 * violation, threshold * (after / before) ** (3 / state.sheet.dim))
            warnings.warn(
                f"the threshold {threshold:g} is too tight for this lattice: the first step takes it from "
                f"{before:,} to at least {self.simplices:,} simplices. Try threshold = {better:.0e}, or more cells",
                AccuracyWarning,
                stacklevel=5,
            )

    def row(self, state: State, seconds: float) -> Row:
        """Describe the last step, as a row of history.csv."""
        name, now, self._first = self._name, float(state.sheet.time), None
        self._warned_of_energy = self._warned_of_energy or warn_of_energy(state, self._solver)
        state, patches = jax.tree.map(np.asarray, (state.replace(sheet=None), state.sheet.patches))
        if patches is not None and patches.short and not self._warned_of_patches:
            self._warned_of_patches = True
            warnings.warn(f"by {name} = {now:.6g}, {SHORTAGE}", AccuracyWarning, stacklevel=4)
        if float(state.mass_outside) > 1e-6 * self._mass:
            self._mass = math.inf
            warnings.warn(
                f"mass has left the gravity grid at {name} = {now:.6g}; it feels the rest but pulls on "
                "nothing. The column mass_outside follows it; a larger box keeps it in",
                AccuracyWarning,
                stacklevel=4,
            )
        return {
            "step": int(state.steps),
            name: now,
            "dt": float(state.dt),
            "simplices": self.simplices,
            "kinetic": float(state.energy.kinetic),
            "potential": float(state.energy.potential),
            "energy_error": float(state.energy.error),
            "seconds": round(seconds, 6),
            f"{name}_mid": float(state.energy.time),
            "expansion": float(state.energy.expansion),
            "mass_outside": float(state.mass_outside),
            **self.released,
            **({} if patches is None else {"patches": int((patches.strength > 0).sum())}),
        }
