"""What a run on the host tells its user: a row for each step, and warnings."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Row, time_name
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.soundness import findings, warn_of
from jcoldice.dynamics.state import State
from jcoldice.mesh_arrays.integrals import angular_momentum, momentum, released
from jcoldice.mesh_arrays.pieces import simplex_counts
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.refine.criterion import sampled_violation


class Report:
    """A report keeps count of the `rows` on each device and of any `released` mass, and warns once of each trouble."""

    def __init__(self, state: State, solver: Solver) -> None:
        self._solver, self._name = solver, time_name(solver.cosmology is not None)
        self._known: set[str] = set()
        self.count(state.sheet)
        self._moments = _moment_names(state.sheet) if solver.cosmology is None else []
        watches = not state.steps and "growth" in state.watch.signs
        self._violation = float(sampled_violation(state.sheet)) if watches else None

    @property
    def simplices(self) -> int:
        return int(self.rows.sum()) - int(self.released.get("particles", 0))

    @property
    def further_columns(self) -> list[str]:
        return [*self.released, *["patches"] * (self._solver.zoom is not None), *self._moments]

    def count(self, sheet: Sheet) -> None:
        self.rows, self.released = simplex_counts(sheet), {}
        if sheet.particle_count is not None:
            particles, share = map(np.asarray, released(sheet))
            self.released = {"particles": int(particles.sum(dtype=np.int64)), "sheet_share": float(share)}

    def warn(self, state: State) -> None:
        found, better = findings(state), None
        if self._violation is not None and "growth" not in self._known and state.steps <= 1:
            grown = float(found["threshold"]) * float(found["growth"]) ** (3 / state.sheet.dim)
            better = max(2 * self._violation, grown)
        warn_of(found, self._name, self._known, better)

    def row(self, state: State, seconds: float) -> Row:
        """Describe the last step, as a row of history.csv."""
        name, now = self._name, float(state.sheet.time)
        moments = np.asarray(_moments(state.sheet)).tolist() if self._moments else []
        state, patches = jax.tree.map(np.asarray, (state.replace(sheet=None, watch=None), state.sheet.patches))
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
            **dict(zip(self._moments, moments, strict=True)),
        }


def _moment_names(sheet: Sheet) -> list[str]:
    turning = "" if sheet.lattice.periodic else "z" if sheet.dim == 2 else "xyz"
    return [f"momentum_{axis}" for axis in "xyz"[: sheet.dim]] + [f"angular_momentum_{axis}" for axis in turning]


@jax.jit
def _moments(sheet: Sheet) -> Float[Array, " columns"]:
    return momentum(sheet) if sheet.lattice.periodic else jnp.append(momentum(sheet), angular_momentum(sheet))
