"""Whether a sheet is smooth on the scale of its cells, by how far the tracers bulge from the middles of their edges."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.errors import is_concrete
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device, unwrapped

ROUGH = (
    "the lattice does not resolve a cut-off in the spectrum, and a scheme that refines needs a smooth sheet; use the "
    "hybrid scheme, or more cells, a smaller box, or a cut-off on larger scales, such as a smaller wdm_mass_kev"
)
#: A cold field has more than this, at any resolution. A warm one has about this much when the variance per ln k has
#: fallen to a twentieth of its peak where a wave is two cells long.
_MOST_BULGE = 0.03
#: An element is crumpled once its edges bulge by this share of their lengths, in the rms.
_MOST_BEND = 0.07
_SAMPLED_SIMPLICES = 2**14


def is_rough(sheet: Sheet) -> bool:
    """Say whether the sheet is known to be rough. That of a traced sheet is not known."""
    sheet = jax.lax.stop_gradient(sheet)
    found = is_concrete(sheet) and relative_bulge(sheet.as_mesh())
    return is_concrete(found) and bool(found > _MOST_BULGE)


@eqx.filter_jit
@on_each_device
def relative_bulge(sheet: Sheet) -> Scalar:
    """Return the mean square bulge of the edges, over the mean square change of the displacement along them.

    Along an edge e, a long wave's displacement changes by k.e times its amplitude, and bulges by (k.e)^2 / 8 times it.
    """
    rows = _sampled_rows(sheet)
    nodes = jnp.where(sheet.simplex_mask[rows, None, None], sheet.displacement[sheet.simplices[rows]], 0)
    bulge, change = (sheet.devices.sum(each.sum()) for each in (_squared_bulges(nodes), _squared_edges(nodes)))
    return bulge / jnp.where(change > 0, change, 1)


@eqx.filter_jit
@on_each_device
def crumpled_share(sheet: Sheet) -> Scalar:
    """Return the share of the mass in elements that bend too much within their own size to stand for the sheet."""
    rows = _sampled_rows(sheet)
    nodes, mass = sheet.displacement[sheet.simplices[rows]], sheet.mass[rows]
    x = unwrapped(sheet.lattice, sheet.q[sheet.simplices[rows]]) + nodes
    crumpled = _squared_bulges(nodes) > _MOST_BEND**2 * _squared_edges(x)
    return sheet.devices.sum(jnp.where(crumpled, mass, 0).sum()) / sheet.devices.sum(mass.sum())


def _sampled_rows(sheet: Sheet) -> slice:
    """A step of one more than a multiple of six visits each of a cell's simplices."""
    return slice(None, None, sheet.capacity // _SAMPLED_SIMPLICES // 6 * 6 + 1)


def _squared_bulges(nodes: Float[Array, "simplices nodes dim"]) -> Float[Array, " simplices"]:
    first, second = np.transpose(EDGES[nodes.shape[2]])
    return ((nodes[:, -len(first) :] - (nodes[:, first] + nodes[:, second]) / 2) ** 2).sum((1, 2))


def _squared_edges(nodes: Float[Array, "simplices nodes dim"]) -> Float[Array, " simplices"]:
    first, second = np.transpose(EDGES[nodes.shape[2]])
    return ((nodes[:, second] - nodes[:, first]) ** 2).sum((1, 2))
