"""The density of a catalogue of points, for its spectra."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Scalar, as_float
from jcoldice.arguments import public
from jcoldice.errors import InputError, counts_per_axis, is_concrete, require_finite
from jcoldice.lattice.clouds import Clouds
from jcoldice.measure.band_limited import interlaced
from jcoldice.mesh_arrays.grid import Grid, along_last_axis


@public
def density_of_points(
    x: ArrayLike | Sequence,
    grid: int | Sequence[int],
    *,
    box: float | Sequence[float] = 1.0,
    weights: ArrayLike | Sequence | None = None,
) -> Float[Array, "*shape"]:
    """Return the density of points in a periodic box, over its mean, for `power_spectrum` and `bispectrum`.

    Like `density(..., band_limited=True)`, the map has no aliases, and may be negative beside a point. Its power has
    the shot noise V sum(w^2) / n^2, for n points in a volume V. It has derivatives by the places and the weights.

    Args:
        x: A row of 2 or 3 coordinates for each point, in the unit of `box`. They are wrapped into the box.
        grid: The voxels a side, or on each axis.
        weights: A factor for each point. The unit stays the unweighted mean, so divide them by their own mean first.
    """
    x = as_float(x)
    if x.ndim != 2 or x.shape[1] not in (2, 3) or not len(x):
        raise InputError(f"x must have a row of 2 or 3 coordinates for each point, and not the shape {x.shape}")
    factors = jnp.ones_like(x[:, 0]) if weights is None else as_float(weights)
    if factors.shape != (len(x),):
        raise InputError(f"the weights must be one number for each of the {len(x):,} points")
    require_finite("x", x)
    require_finite("the weights", factors)
    voxels = Grid(counts_per_axis("grid", grid, x.shape[1]), box)
    if is_concrete(x) and (np.ptp(np.asarray(x), axis=0) > 3 * np.array(voxels.box)).any():
        raise InputError(f"the points span over three boxes of sides {voxels.box}; give `box` in their unit")
    return _deposited(x, factors, voxels)


@eqx.filter_jit
def _deposited(x: Float[Array, "points dim"], weights: Float[Array, " points"], grid: Grid) -> Float[Array, "*shape"]:
    fine = Grid([2 * n for n in grid.shape], grid.box)
    splines, places = Clouds(fine, fine, (3,) * grid.dim), x / along_last_axis(fine.spacing, x)

    def moved_by(shift: Scalar) -> Array:
        return splines.without_rim(splines.add(splines.empty(x.dtype), list(places.T + shift), weights))

    return interlaced(moved_by, grid, fine, 4, x.dtype) * (math.prod(grid.shape) / len(x))
