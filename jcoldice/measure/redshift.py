"""The sheet as a distant observer sees it."""

import jax.numpy as jnp
import numpy as np

from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, is_concrete, require_axis
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.mesh_arrays.grid import along_last_axis
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.maps import before_distortion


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
    sheet = before_distortion(source).replace(displacement=source.displacement + sight * source.u, patches=None)
    if sheet.partition is None:
        return sheet
    return sheet.with_reach([np.inf if other == axis else reach for other, reach in enumerate(sheet.partition.reach)])
