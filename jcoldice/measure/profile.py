"""The density in shells around a point, from the sheet and with no grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.measure.centres import CURES, box_of, length_in, warn_if_far
from jcoldice.measure.children import density_unit, of_sheet_or_state, require_subdivisions
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.nodes import node_lattice
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.children import Child, sum_over_children
from jcoldice.project.hybrid.parts import Parts, fold_parts


@of_sheet_or_state
def radial_profile(
    source: Sheet,
    centre: Float[ArrayLike, " dim"],
    edges: Float[ArrayLike, " edges"],
    *,
    subdivisions: int = 4,
    units: str = "box",
    weights: NodeWeights = None,
) -> Float[Array, " shells"]:
    """Return the mean density between each two radii, in the units of `density`. Section 5.2 shows such profiles.

    Each element is cut into `subdivisions` a side, and the mass of each part is spread evenly in
    radius, with its true mean and variance. Parts should be smaller than their distance from the centre.

    Args:
        units: The unit of the centre and the edges. "box" is that of q, in which a periodic box has side 1.
            "Mpc/h" needs a sheet that knows its size, as one from `gaussian_sheet` does.
        weights: As in `density`.
    """
    given, length = centre, length_in(units, box_of(source))
    centre, edges = jnp.asarray(centre, source.q.dtype), jnp.asarray(edges, source.q.dtype)
    require_subdivisions(subdivisions)
    if centre.shape != (source.dim,) or edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"give a centre of {source.dim} numbers, and a list of two or more edges")
    require_finite("centre", centre)
    if is_concrete((given, length)):
        warn_if_far(np.divide(given, length), source.lattice, "the centre", CURES[units])
    centre, edges = (lengths / jnp.asarray(length, source.q.dtype) for lengths in (centre, edges))
    # Half of the box in Mpc/h may come out a rounding error above half of it in box units.
    limit = min(source.lattice.box) / 2 * (1 + 1e-6) if source.lattice.periodic else np.inf
    if is_concrete(edges) and not ((r := np.asarray(edges))[0] >= 0 and (np.diff(r) > 0).all() and r[-1] <= limit):
        hint = '; if they are in Mpc/h, give units="Mpc/h"' * (units == "box" and box_of(source) is not None)
        raise InputError(f"the edges must rise from zero or more, to at most half of a periodic box{hint}")
    return _profile(weighted(source, weights), centre, edges, subdivisions)


@eqx.filter_jit
@on_each_device
def _profile(sheet: Sheet, centre: Array, edges: Array, parts: int) -> Array:
    dim, floor = sheet.dim, (1e-6 * edges[1]) ** 2

    def of_child(child: Child) -> Array:
        x = child.x
        return enclosed(
            x.mean(1), (x - x.mean(1, keepdims=True)) / ((dim + 1) * (dim + 2)) ** 0.5, child.weights.mean(1)
        )

    def add_parts(total: Array, own: Parts) -> Array:
        x, widths = (jnp.stack(each, -1).reshape(-1, dim) for each in (own.x, own.widths))
        origin, spacing = (along_last_axis(each, x) for each in (nodes.origin, nodes.spacing))
        spread = (widths * spacing / 12**0.5)[:, None] * jnp.eye(dim, dtype=x.dtype)[None]
        return total + enclosed(origin + x * spacing, spread, own.mass.ravel())

    def enclosed(x: Array, spread: Array, mass: Array) -> Array:
        """The outer products of a part's vectors in `spread` add up to the covariance of its mass."""
        middle, box = x - centre[None], along_last_axis(sheet.lattice.box, x)
        if sheet.lattice.periodic:
            middle -= box * jnp.round(middle / box)
        squared = (middle**2).sum(1) + floor
        along = ((spread * middle[:, None]).sum(2) ** 2).sum(1) / squared
        radius, width = jnp.sqrt(squared + (spread**2).sum((1, 2)) - along), jnp.sqrt(12 * along + floor)
        return jax.lax.map(jax.checkpoint(lambda edge: mass @ jnp.clip((edge - radius) / width + 0.5, 0, 1)), edges)

    if sheet.hybrid:
        nodes = node_lattice(sheet.lattice)
        masses = fold_parts(add_parts, jnp.zeros_like(edges), sheet, [2 * -(-parts // 4)] * dim)
    else:
        masses = sum_over_children(sheet, parts, of_child)
    masses = jnp.where(edges > 0, sheet.devices.sum(masses), 0)
    return jnp.diff(masses) / jnp.diff(edges**dim) / ({2: np.pi, 3: 4 * np.pi / 3}[dim] * density_unit(sheet))
