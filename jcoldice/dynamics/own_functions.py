"""The functions that a user gives to a solver: what they see of the sheet, and checks of what they return."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jcoldice.aliases import with_values
from jcoldice.dynamics.solver import Solver
from jcoldice.errors import InputError
from jcoldice.forces.potentials import takes_time
from jcoldice.forces.terms import as_users_see_it
from jcoldice.loops.closure import Closure
from jcoldice.mesh_arrays.sheet import Sheet


def observe(observer: PyTree, before: Sheet, after: Sheet) -> PyTree:
    """Return what the observer makes of one step. The two sheets have the same mesh, since refinement comes later."""
    seen = jax.tree.map(lambda x: x.astype(after.u.dtype), observer(as_users_see_it(before), as_users_see_it(after)))
    if after.partition is None:
        return seen
    differs = jnp.stack([(value < after.devices.max(value)).any() for value in jax.tree.leaves(seen)]).any()
    message = "the observer sees one device's part of the sheet; build it from jcoldice's measurements, which sum all"
    return eqx.error_if(seen, after.devices.any(differs), message)


def with_closures(solver: Solver, sheet: Sheet) -> Solver:
    """Check the solver on this sheet, and make leaves of the arrays that the user's functions close over."""
    if solver.cosmology is not None and not sheet.lattice.periodic:
        raise InputError("an expanding universe needs a periodic sheet; leave the cosmology out for a free one")
    point, axes = jnp.zeros(sheet.dim, sheet.u.dtype), sheet.devices.axes
    part = jax.eval_shape(lambda sheet: as_users_see_it(sheet.devices.first_part(sheet)), sheet)
    external = solver.external and Closure(solver.external, point, *[point[0]] * takes_time(solver.external))
    if external and getattr(external.results, "shape", None) != ():
        raise InputError(f"the external potential must map one position, of shape ({sheet.dim},), to one number")
    forces = [Closure(force, part, axes=axes) for force in solver.forces]
    if any(jax.tree.map(jnp.shape, force.results) != (part.u.shape, part.u.shape[:1], ()) for force in forces):
        raise InputError("a force must return (acceleration, energy, stiffness), of shapes (nodes, dim), (nodes,), ()")
    observer = solver.observer and Closure(solver.observer, part, part, axes=axes)
    if observer and not _is_floats(observer.results):
        raise InputError('the observer must return an array of floats, or a dict of them with keys such as "mass"')
    refinement = solver.refinement and solver.refinement.for_sheet(sheet)
    return with_values(solver, external=external, forces=tuple(forces), observer=observer, refinement=refinement)


def _is_floats(results: PyTree) -> bool:
    named = results if isinstance(results, dict) and results else {"sum": results}
    kinds = (getattr(getattr(value, "dtype", None), "kind", None) for value in named.values())
    return all(str(name).isidentifier() for name in named) and set(kinds) == {"f"}
