"""The sheet as a distant observer sees it."""

import jax
import jax.numpy as jnp
import numpy as np

from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, is_concrete, require_axis
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.nodes import as_rows
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.devices import Each
from jcoldice.project.hybrid.parts import SHEET_SHARE, sheet_share


@of_sheet_or_state
def redshift_space(source: Sheet, cosmology: Cosmology, axis: int = 0) -> Sheet:
    """Return the sheet with each node moved along the line of sight, by its u over a^2 H / H0.

    The result is still a sheet, so every map and `streams_at` give the distorted field exactly. Do not start a run
    from it. The factor follows from the supercomoving coordinates of equations (F.2) and (F.3). Give `power_spectrum`
    the same axis.
    """
    axis, a = require_axis(axis, source.dim), source.time
    if is_concrete(a) and not float(a) > 0:
        raise InputError(
            "redshift space needs an expanding run, in which the sheet's time is a scale factor above zero"
        )
    if source.universe is not None:
        source.universe.require(cosmology, "redshift_space")
    sight = along_last_axis(np.eye(source.dim)[axis], source.u) / jnp.asarray(a**2 * cosmology.hubble(a), a.dtype)
    sheet = source.replace(displacement=source.displacement + sight * source.u, patches=None)
    if source.hybrid:  # Which cells are wound is decided in real space.
        sheet = sheet.replace(node_fields=source.node_fields | {SHEET_SHARE: _shares(source).value})
    if sheet.partition is None:
        return sheet
    return sheet.with_reach([np.inf if other == axis else reach for other, reach in enumerate(sheet.partition.reach)])


@jax.jit
@on_each_device
def _shares(sheet: Sheet) -> Each:
    return Each(as_rows(sheet, sheet_share(sheet)))
