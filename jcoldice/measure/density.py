"""The density of a sheet on a grid."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jcoldice.dynamics.solver import GridLike
from jcoldice.errors import InputError
from jcoldice.measure.band_limited import band_limited_masses
from jcoldice.measure.children import of_sheet_or_state
from jcoldice.measure.weights import NodeWeights, weighted
from jcoldice.measure.windows import window_for
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import density_unit
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet, on_each_device
from jcoldice.mesh_arrays.window import slab_margin
from jcoldice.parallel.devices import DeviceGroup, Each
from jcoldice.project.maps import slab_density, voxel_masses
from jcoldice.project.on_region import TILE
from jcoldice.project.options import Projection


@partial(of_sheet_or_state, as_it_is=True)
def density(
    source: Sheet,
    grid: GridLike,
    projection: Projection | None = None,
    *,
    subdivisions: float = 1,
    weights: NodeWeights = None,
    band_limited: bool = False,
) -> Float[Array, "*shape"]:
    """Return the density in each voxel, by the exact projection of sections 3 and 4.4.

    The density is over its mean if the sheet is periodic, and otherwise a mass per volume. The sheet of a hybrid run
    is sampled instead, with its wound cells as particles, and `projection` does not apply to it.

    Like all measurements it takes a sheet or a state. The state of a run that stopped short gives
    NaN, so that it cannot pass for the end of the run; its `sheet` gives the density where it stopped.

    Args:
        grid: A `Grid`, or the voxels a side or on each axis for the box of a periodic sheet. A free `Grid`
            is a window. One voxel along z gives a column or a slice.
        projection: The default has a linear density in each simplex, and is centred unless the sheet's run was not.
        subdivisions: Above 1, each curved element is projected as this many linear ones a side. A hybrid sheet
            gets so many times more samples a side. It also takes 0.5, which is coarser and quicker, as suits a fit.
        weights: Factors of either sign for the mass at each node, such as `lagrangian_bias` gives. They may be an array
            over the periodic box in q, of any size, whose first entry is at the first node; a JAX function of q; an
            array with a row for each node; or the name of a field on the nodes. The unit stays the unweighted mean.
        band_limited: Whether to leave out the waves that are too short for a periodic grid. Voxels would pass them off
            as longer ones, so this is the map to take spectra of. It rings around sharp peaks, and may be negative.
    """
    source = weighted(source.as_measured(), weights)
    grid, projection = window_for(source, grid, subdivisions), (projection or Projection())._filled(source.centred)
    if band_limited and not grid.periodic:
        raise InputError("a band-limited map needs a periodic grid; leave band_limited out for a window")
    fits = (math.prod(grid.shape) <= TILE or source.partition is not None) and WEIGHT not in source.node_fields
    if band_limited or subdivisions != 1 or grid.periodic != source.lattice.periodic or not fits:
        return _whole_on_each(
            source, band_limited_masses if band_limited else voxel_masses, grid, projection, subdivisions
        )
    parts = density_parts(source, grid, projection)
    if source.partition is None:
        return parts.value
    within_a_step = source.u.ndim == 2  # An observer or a force term sees one device's part.
    return _whole(Each(source.devices.gather(parts.value)) if within_a_step else parts, grid, source.devices)


@eqx.filter_jit
@on_each_device
def _whole_on_each(sheet: Sheet, masses: Callable, grid: Grid, *options: Any) -> Float[Array, "*shape"]:
    return masses(sheet, grid, *options) / (grid.voxel_volume * density_unit(sheet))


@eqx.filter_jit
@on_each_device
def density_parts(sheet: Sheet, grid: Grid, projection: Projection) -> Each:
    """Return the whole density on one device, or each device's slab of it on several."""
    return Each(slab_density(sheet, grid, projection))


@eqx.filter_jit
def _whole(slabs: Each, grid: Grid, devices: DeviceGroup) -> Float[Array, "*shape"]:
    """Join the slabs. The result stays sharded on a mesh of devices, and under MPI each rank gets all of it."""
    planes = (
        slabs.value if len(slabs.value) == devices.size else devices.run(lambda own: devices.gather(own.value), slabs)
    )
    margin = slab_margin(grid)
    return planes.swapaxes(0, 1).reshape(-1, *planes.shape[2:])[tuple(slice(margin, margin + n) for n in grid.shape)]
