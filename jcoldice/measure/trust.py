"""How far a run's profiles, spectra and halo masses can be trusted. benchmarks/trusted.py checks the last two."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jcoldice.arguments import public
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.forces.pairs.term import ticks_a_step
from jcoldice.lattice.nodes import node_lattice, on_lattice
from jcoldice.lattice.parts import sheet_share
from jcoldice.loops.blocks import columns
from jcoldice.measure.centres import box_of, length_in
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.pieces import whole_piece
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.maps import particle_shares

#: The force is Newton's from this many of the finest voxels outward.
VOXELS = 3
#: Among particles, a trusted radius holds at least this many nodes.
NODES = 1000
#: The power is good to 5% up to these shares of the Nyquist frequencies of the gravity grid and of the nodes.
_SHARES = {"hybrid": (0.2, 0.5), "accurate": (0.25, 0.17), "paper": (0.04, 0.02)}
#: The waves that a hybrid run's nodes lack would have damped longer ones. So its share of the nodes' frequency is the
#: first of these, and rises to the second as wound mass comes to have moved by a spacing.
_OF_THE_NODES = 0.3, 0.4
#: It also needs k times the distance that wound mass moves in a step to be under this.
_MOST_PHASE = 0.15
#: With pairs it is good up to the nodes' Nyquist frequency, if wound mass has come so many spacings, and if k times the
#: softening is under the second number.
_SPACINGS, _SOFTENINGS = 6, 0.2
#: A trusted halo has so many nodes on the default grid, and as much more mass as a coarser grid's voxels hold.
_MEMBERS = 100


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
    piece, box = whole_piece(sheet), np.array(sheet.lattice.box)
    if not particle_shares(piece).any():
        return radius
    offsets = (np.asarray(piece.q) + np.asarray(piece.displacement))[: int(piece.node_count)] - centre
    distances = np.linalg.norm(offsets - sheet.lattice.periodic * box * np.round(offsets / box), axis=1)
    return max(radius, float(np.partition(distances, NODES - 1)[NODES - 1])) if len(distances) >= NODES else np.inf


def _least_resolved(sheet: Sheet, grid: Grid, centre: Float[np.ndarray, " dim"]) -> float:
    """Go inward level by level, while the next one covers the radii that the present one cannot resolve."""
    radius, directions = VOXELS * max(grid.spacing), np.concatenate([np.eye(sheet.dim), -np.eye(sheet.dim)])
    for index in range(0 if sheet.patches is None else len(sheet.patches.strength)):
        assert sheet.patches is not None
        rim = grid.in_voxels(jnp.asarray(centre + radius * directions, sheet.u.dtype))
        if sheet.patches.level(index).coverage(columns(rim)).min() < 0.5:
            break
        radius /= 2
    return float(radius)


def trusted_wave_number(state: State, solver: Solver | None) -> float:
    """Return the k, in the units of q, up to which the run's power is good to 5%. With no solver, judge the nodes."""
    sheet, nyquist = state.sheet, np.pi / max(node_lattice(state.sheet.lattice).spacing)
    if solver is None or not state.steps:
        return _SHARES["hybrid" if sheet.random_field else "accurate"][1] * nyquist
    solver = completed(solver, state)
    of_grid, of_nodes = _SHARES[str(solver.scheme)]
    of_force = of_grid * np.pi / max((solver.grid_over(sheet) or sheet.lattice).spacing)
    if not solver.parts.on_lattice:
        return min(of_force, of_nodes * nyquist)
    stride, moved = map(float, _stride(state))
    moved *= nyquist / np.pi
    limit = min(of_force, nyquist * float(np.interp(moved, (0, 1), _OF_THE_NODES)))
    if solver.softening is not None:
        # Haloes carry the power beyond the sheet's own limit, once their nodes have come from several spacings away.
        of_haloes = nyquist * min((moved / _SPACINGS) ** 2, _SOFTENINGS / (np.pi * solver.softening), 1)
        limit, stride = max(limit, of_haloes), stride / ticks_a_step(solver.softening)
    return min(limit, _MOST_PHASE / max(stride, 1e-30))


@eqx.filter_jit
@on_each_device
def _stride(state: State) -> tuple[jax.Array, jax.Array]:
    """Return how far wound mass moves in the last step or in a mean one, whichever is more; and how far it has come."""
    sheet, wound = state.sheet, 1 - sheet_share(state.sheet)

    def rms(values: jax.Array) -> jax.Array:
        return jnp.sqrt(
            sheet.devices.sum((wound * (on_lattice(sheet, values) ** 2).sum(-1)).mean()) / sheet.devices.size
        )

    return jnp.maximum(rms(sheet.u) * state.dt, rms(sheet.displacement) / state.steps), rms(sheet.displacement)


def least_trusted_members(sheet: Sheet, solver: Solver | None) -> float:
    """Return the fewest nodes of a halo whose mass can be trusted."""
    grid = solver and solver.softening is None and completed(solver, sheet).grid_over(sheet)
    voxel = grid.voxel_volume / node_lattice(sheet.lattice).voxel_volume if grid else 0
    return _MEMBERS * max(1, 2**sheet.dim * voxel)


def shot_noise(sheet: Sheet, weights: NodeWeights) -> float:
    """Return the sum of the squared shares of the mass that are particles. Times the volume, it is their noise."""
    return float(np.sum(particle_shares(whole_piece(weighted(sheet, weights))) ** 2))
