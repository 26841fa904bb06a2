"""The warning for an initial sheet whose density is smoothed, where that of an accurate run from it would not be."""

import warnings

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.errors import AccuracyWarning, is_concrete
from jcoldice.measure.centres import box_of
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device

#: The share of the density's variance that flat simplices may lose without a warning.
_TOLERATED = 0.02
_SAMPLED_SIMPLICES = 2**14


def warn_if_smoothed(sheet: Sheet, subdivisions: int) -> None:
    """Warn if no run has yet chosen whether this random field's density is centred, and the choice matters."""
    # Among the sheets that know their universe, only random fields have a physical size.
    if sheet.centred or sheet.universe is None or box_of(sheet) is None or not sheet.universe.fresh:
        return
    if is_concrete(sheet) and is_concrete(lost := lost_variance(sheet)) and float(lost) > _TOLERATED * subdivisions**2:
        warnings.warn(
            "the density of this initial sheet is smoothed over its cells, as in the paper's scheme, and so has less "
            "power than linear theory or a run in the accurate scheme. To compare with those, give density "
            "Projection(centred=True), or measure sheet.replace(centred=True). To compare with a run in the paper's "
            "scheme, give Projection(centred=False)",
            AccuracyWarning,
            stacklevel=5,
        )


@eqx.filter_jit
@on_each_device
def lost_variance(sheet: Sheet) -> Float[Array, ""]:
    """Estimate the share of a faint density's variance that is lost if the simplices are taken as flat.

    Along an edge e, a wave's displacement changes by k.e times its amplitude, and bulges by (k.e)^2 / 8 times that
    amplitude. So the two give the mean of k^2 h^2 for cells of side h, of which a quarter is lost.
    """
    # A step of one more than a multiple of six visits each of a cell's simplices. Padding adds only zeros.
    nodes = sheet.displacement[sheet.simplices[:: sheet.capacity // _SAMPLED_SIMPLICES // 6 * 6 + 1]]
    first, second = (nodes[:, jnp.array(ends)] for ends in zip(*EDGES[sheet.dim], strict=True))
    bulge, change = (
        sheet.devices.sum((x**2).sum()) for x in (nodes[:, sheet.dim + 1 :] - (first + second) / 2, second - first)
    )
    return 16 * bulge / jnp.where(change > 0, change, 1)
