"""The density in shells around a point, from the sheet and with no grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.loops.blocks import rows_where
from jcoldice.loops.blockwise import IntoSum, blockwise
from jcoldice.measure.balls import facets_of_box, facets_of_simplex, volume_within
from jcoldice.measure.centres import CURES, box_of, length_in, require_near
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.integrals import density_unit
from jcoldice.mesh_arrays.patches import ramp
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.project.maps import Solids, require_subdivisions, sum_over_solids

#: A part is shared exactly if its rms size is over this share of its distance, and in part from half as much.
_NEAR = {2: 0.04, 3: 0.08}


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

    Each element is cut into `subdivisions` a side. A part near the centre is shared among the shells exactly. The mass
    of any other is spread evenly in radius, with its true mean and variance.

    Args:
        units: The unit of the centre and the edges. "box" is that of q, in which a periodic box has side 1.
            "Mpc/h" needs a sheet that knows its size, as one from `gaussian_sheet` does.
        weights: As in `density`.
    """
    given, length = centre, length_in(units, box_of(source))
    centre, edges = jnp.asarray(centre, source.u.dtype), jnp.asarray(edges, source.u.dtype)
    require_subdivisions(subdivisions)
    if centre.shape != (source.dim,) or edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"give a centre of {source.dim} numbers, and a list of two or more edges")
    require_finite("centre", centre)
    if is_concrete((given, length)):
        require_near(np.divide(given, length), source.lattice, CURES[units])
    centre, edges = (lengths / jnp.asarray(length, source.u.dtype) for lengths in (centre, edges))
    # Half of the box in Mpc/h may come out a rounding error above half of it in box units.
    limit = min(source.lattice.box) / 2 * (1 + 1e-6) if source.lattice.periodic else np.inf
    if is_concrete(edges) and not ((r := np.asarray(edges))[0] >= 0 and (np.diff(r) > 0).all() and r[-1] <= limit):
        hint = '; if they are in Mpc/h, give units="Mpc/h"' if units == "box" and box_of(source) is not None else ""
        raise InputError(f"the edges must rise from zero or more, to at most half of a periodic box{hint}")
    return _profile(weighted(source, weights), centre, edges, subdivisions)


@eqx.filter_jit
@on_each_device
def _profile(sheet: Sheet, centre: Array, edges: Array, parts: int) -> Array:
    dim, radii = sheet.dim, jnp.maximum(edges, 1e-6 * edges[1])

    def enclosed(solids: Solids, are_boxes: bool) -> Array:
        x, box = solids.middle - centre[None], along_last_axis(sheet.lattice.box, solids.middle)
        nearest = solids._replace(middle=x - box * jnp.round(x / box) if sheet.lattice.periodic else x)
        return _enclosed(nearest, (facets_of_box if are_boxes else facets_of_simplex)(dim), radii)

    masses = sum_over_solids(sheet, parts, enclosed, jnp.zeros_like(edges))
    masses = jnp.where(edges > 0, sheet.devices.sum(masses), 0)
    return jnp.diff(masses) / jnp.diff(edges**dim) / ({2: np.pi, 3: 4 * np.pi / 3}[dim] * density_unit(sheet))


def _enclosed(parts: Solids, facets: np.ndarray, radii: Float[Array, " radii"]) -> Float[Array, " radii"]:
    """Return the mass of the parts within each radius."""
    floor, dim = (1e-6 * radii[1]) ** 2, parts.middle.shape[1]
    squared, variance = (parts.middle**2).sum(1) + floor, (parts.spread**2).sum((1, 2))
    along = ((parts.spread * parts.middle[:, None]).sum(2) ** 2).sum(1) / squared
    radius, width = jnp.sqrt(squared + variance - along), jnp.sqrt(12 * along + floor)
    # The exact volume of a part that is nearly flat would be lost in rounding.
    is_solid = parts.volume > jnp.finfo(radii.dtype).eps ** (1 / 3) * variance ** (dim / 2)
    exact = jnp.where(is_solid, ramp((4 * variance / (_NEAR[dim] ** 2 * squared) - 1) / 3), 0)

    some_simplex = np.eye(dim + 1, dim, dtype=radii.dtype)[None]  # It stands in for the parts that are passed over.
    vertices = jnp.where((exact > 0)[:, None, None], parts.middle[:, None] + parts.arms, some_simplex)
    rows = vertices, exact * parts.mass / jnp.where(is_solid, parts.volume, 1)
    distance, reach = jnp.sqrt(squared), jnp.sqrt((parts.arms**2).sum(2).max(1) + floor)

    def exactly(rows: tuple, _: None, edge: Array) -> Array:
        corners = (facets.astype(edge.dtype)[None, ..., None] * rows[0][:, None, None]).sum(3)
        return rows[1] * volume_within(corners, edge)

    def within(edge: Array) -> Array:
        is_cut = (exact > 0) & (abs(edge - distance) < reach)
        roughly = (1 - exact) * jnp.clip((edge - radius) / width + 0.5, 0, 1)
        whole = jnp.where(~is_cut & (distance < edge), exact, 0)
        cut = rows_where(lambda is_cut: is_cut, is_cut, len(is_cut))
        return (parts.mass * (roughly + whole)).sum() + blockwise(exactly, IntoSum(), cut, rows, shared=edge, size=16)

    return jax.lax.map(jax.checkpoint(within), radii)
