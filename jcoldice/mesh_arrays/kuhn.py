"""The unrefined sheet of section 4.1, made of Kuhn simplices on a regular lattice."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import permutations, product
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Scalar
from jcoldice.arguments import nan_unless
from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.mesh_arrays.elements import nodes_of, quadrature, shape_functions
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.partition import cell_keys, coarsening
from jcoldice.mesh_arrays.pieces import END, Cuts, first_reach, placed
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Mesh, Sheet, lattice_counts, wrapped
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.parallel.hilbert import cells_along


def flat_sheet(lattice: Grid, devices: DeviceGroup = ALONE) -> Sheet:
    """A sheet at rest, of uniform density and unit mass, at time zero.

    The nodes are the corners of a lattice twice as fine. On one device they are in C order.
    """
    require_enough_cells(lattice)
    simplices = lattice_counts(lattice)[1]
    if simplices > LARGEST_CAPACITY * devices.size:
        raise InputError(f"{simplices:,} simplices pass the limit of {LARGEST_CAPACITY:,} a device; use fewer cells")
    if devices.size == 1:
        return _flat_sheet(lattice)
    pieces = [flat_piece(lattice, devices, rank) for rank in devices.ranks]
    compiling = not is_concrete(jnp.negative(0))
    with jax.ensure_compile_time_eval():
        sheet = placed(pieces, even_cuts(lattice, devices), devices, 0, first_reach(pieces, lattice, devices))
        sheet = devices.as_constants(sheet) if compiling else sheet
    return jax.tree.map(jnp.asarray, sheet) if compiling else sheet


def require_enough_cells(lattice: Grid) -> None:
    if lattice.periodic and min(lattice.shape) < 3:
        raise InputError(f"a periodic lattice needs at least 3 cells a side, not {min(lattice.shape)}")


def _stretch(lattice: Grid, devices: DeviceGroup, rank: int, count: int | None = None) -> Int[np.ndarray, "cells dim"]:
    """The cells on one device's stretch of the curve, when all stretches are equal.

    The curve runs through blocks of cells (see `coarsening`). A `count` keeps only the stretch's first so many blocks.
    """
    shift = coarsening(lattice)
    blocks = [-(-n >> shift) for n in lattice.shape]
    total = math.prod(blocks)
    if total < devices.size:
        raise InputError(
            f"{total} cells cannot be shared among {devices.size} devices; use more cells or fewer devices"
        )
    first, stop = (total * r // devices.size for r in (rank, rank + 1))
    within = np.indices((1 << shift,) * lattice.dim).reshape(lattice.dim, -1).T
    cells = ((cells_along(blocks, first, first + count if count else stop)[:, None] << shift) + within).reshape(
        -1, lattice.dim
    )
    return cells[(cells < lattice.shape).all(1)]


def even_cuts(lattice: Grid, devices: DeviceGroup) -> Cuts:
    """The cuts that give every device as many cells."""
    firsts = np.array([_stretch(lattice, devices, rank, 1)[0] for rank in range(devices.size)])
    return np.append(cell_keys(lattice, list(firsts.T)), END)


def flat_piece(lattice: Grid, devices: DeviceGroup, rank: int) -> Sheet:
    """One device's piece of `flat_sheet`, built on the host."""
    cells, dtype = _stretch(lattice, devices, rank), jnp.result_type(float)
    # The cells follow the order of the nodes, or gathers would miss the cache.
    cells = cells[np.lexsort(cells.T[::-1])]
    sides = tuple(2 * n + (not lattice.periodic) for n in lattice.shape)
    patterns = _cell_patterns(lattice.dim)
    mirror, index = np.ravel_multi_index((cells % 2).T, (2,) * lattice.dim), 0
    for axis, side in enumerate(sides):
        index = index * side + (2 * cells[:, axis, None, None] + patterns[..., axis][mirror]) % side
    sites, elements = np.unique(index, return_inverse=True)
    q = np.array(lattice.origin) + np.stack(np.unravel_index(sites, sides), 1) * np.array(lattice.spacing) / 2
    q = (q % lattice.box if lattice.periodic else q).astype(dtype)
    elements = elements.reshape(-1, patterns.shape[2]).astype(np.int32)
    return at_rest(lattice, q, elements)


def at_rest(lattice: Grid, q: Any, simplices: Any) -> Sheet:
    """The mesh of these nodes and of these of the lattice's simplices, in NumPy or JAX as they are."""
    xp, count = q.__array_namespace__(), len(simplices)
    rows = simplices, xp.full((count, 1), 1 / lattice_counts(lattice)[1], q.dtype), xp.zeros(count, np.int16)
    still, time = {"displacement": xp.zeros_like(q), "u": xp.zeros_like(q)}, xp.zeros((), q.dtype)
    return Mesh(q, *rows, xp.int32(len(q)), xp.int32(count), **still, time=time, lattice=lattice)


def kuhn_simplices(shape: Sequence[int], sides: Sequence[int], first: int = 0, xp: Any = jnp) -> Any:
    """The simplices of a box of cells, whose nodes are numbered in C order on a lattice with these `sides`.

    The box begins at cell `first` on the first axis.
    """
    dim = len(shape)
    cells = xp.indices(shape, np.int32).reshape(dim, -1) + first * np.eye(dim, 1, dtype=np.int32)
    mirror = sum(cells[axis] % 2 << (dim - 1 - axis) for axis in range(dim))
    index: Any = np.int32(0)
    for axis, side in enumerate(sides):
        offsets = xp.asarray(_cell_patterns(dim)[..., axis])[mirror]
        index = index * side + (2 * cells[axis, :, None, None] + offsets) % side
    return index.reshape(-1, index.shape[-1])


@eqx.filter_jit
def _flat_sheet(lattice: Grid) -> Sheet:
    sides = tuple(2 * n + (not lattice.periodic) for n in lattice.shape)
    sites = jnp.indices(sides, float).reshape(lattice.dim, -1).T
    q = along_last_axis(lattice.origin, sites) + sites * along_last_axis(lattice.spacing, sites) / 2
    return at_rest(lattice, wrapped(lattice, q), kuhn_simplices(lattice.shape, sides))


@cache
def _cell_patterns(dim: int) -> Int[np.ndarray, "mirrors simplices nodes dim"]:
    """The nodes of a cell's simplices, in units of half a cell.

    The simplices are positively oriented. Odd cells are mirrored, so that symmetric problems stay symmetric.
    """
    patterns = []
    for mirror, order in product(product((0, 1), repeat=dim), permutations(range(dim))):
        path = np.abs(np.tri(dim + 1, dim, -1)[:, order] - mirror)
        if np.linalg.det(path[1:] - path[0]) < 0:
            path[[0, 1]] = path[[1, 0]]
        patterns.append(2 * nodes_of(path))
    return np.array(patterns, np.int32).reshape(2**dim, math.factorial(dim), -1, dim)


def with_density(sheet: Sheet, density: Callable[[Float[Array, " dim"]], Scalar]) -> Sheet:
    """The unrefined sheet with the mass `density(q)` per Lagrangian volume.

    Each simplex's mass is the integral of the quadratic through its nodes, and it is spread
    linearly, in proportion to the density at its vertices.
    """
    values = jax.vmap(lambda q: jnp.asarray(density(q), q.dtype))(sheet.q)
    if values.ndim != 1:
        raise InputError(f"density(q) must return one number, not an array of shape {values.shape[1:]}")
    require_finite("density(q)", values)
    if is_concrete(values) and (values.min() < 0 or values.max() == 0):
        raise InputError("density(q) must be nowhere negative, and somewhere positive")
    values = nan_unless(lambda values: values >= 0, values)
    points, weights = quadrature(sheet.dim)
    at_nodes = values[sheet.simplices]
    at_vertices = at_nodes[:, : sheet.dim + 1]
    linear = at_vertices.mean(1, keepdims=True)
    # In 3D the vertices have negative weights in that integral, so a sharp edge could make a mass negative.
    mean = (at_nodes * (weights @ shape_functions(points, 2))[None]).sum(1, keepdims=True)
    mean = jnp.where(mean > 0, mean, linear)
    profile = jnp.where(linear > 0, at_vertices / jnp.where(linear > 0, linear, 1), 1)
    masses = mean * profile * sheet.lattice.voxel_volume / math.factorial(sheet.dim)
    return sheet.replace(weights=jnp.where(sheet.simplex_mask[:, None], masses, 0))
