"""The choices for nested patches."""

import dataclasses
from collections.abc import Sequence
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Number, Scalar
from jcoldice.arguments import positive, public
from jcoldice.errors import InputError, counts_per_axis, is_concrete, require_finite
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.patches import Patches

MOST_LEVELS, MOST_PATCHES, FEWEST_VOXELS = 8, 64, 16
SHORTAGE = (
    "more peaks need a patch than a level of the zoom has; the densest have them, and the rest keep a coarser force. "
    "Raise the zoom's `patches`, or its `contrast`"
)


class Zoom(eqx.Module):
    """Nested patches, each level with voxels twice as fine, which add the short-range force that the grid lacks.

    Args:
        levels: The number of levels, up to 8.
        centre: A point to keep one patch of every level on. Without it, patches open on peaks and follow them.
        grid: A patch's voxels a side, or on each axis: even, and from 16 up to the gravity grid's, the default.
        patches: The most patches on one level, if there is no centre. Closed ones cost nothing.
        contrast: Without a centre, the first level begins to open on a peak of this many times the grid's mean density,
            and is open at twice that. Each further level asks for twice as much.
        substeps: Whether each level takes two steps for one of the level above, so that a dense core does not shorten
            the steps of the whole box. The hybrid scheme does so by default, and the others do not.
    """

    levels: int = eqx.field(static=True)
    centre: Float[Array, " dim"] | None
    grid: tuple[int, ...] | None = eqx.field(static=True)
    patches: int = eqx.field(static=True)
    contrast: Scalar
    substeps: bool | None = eqx.field(static=True)

    @public
    def __init__(
        self,
        levels: int,
        centre: Sequence[float] | ArrayLike | None = None,
        *,
        grid: int | Sequence[int] | None = None,
        patches: int = 4,
        contrast: Number = 8.0,
        substeps: bool | None = None,
    ) -> None:
        for name, value, least, most in ("levels", levels, 0, MOST_LEVELS), ("patches", patches, 1, MOST_PATCHES):
            if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
                raise InputError(f"a zoom's {name} must be a whole number from {least} to {most}, not {value!r}")
        if not isinstance(substeps, bool | np.bool_ | None):
            raise InputError(f"a zoom's substeps must be True or False, not {substeps!r}; the levels set their number")
        self.levels, self.patches, self.contrast = int(levels), int(patches), positive("contrast", contrast)
        self.substeps = None if substeps is None else bool(substeps)
        self.centre = None if centre is None else jnp.asarray(centre, jnp.result_type(float))
        self.grid = None if grid is None else counts_per_axis("a zoom's grid", grid, np.size(grid))
        if self.centre is not None:
            require_finite("a zoom's centre", self.centre)

    def shape_in(self, grid: Grid) -> tuple[int, ...]:
        """Return a patch's voxels on each axis, or raise if they do not suit this gravity grid."""
        largest = tuple(n + n % 2 for n in grid.shape)
        if min(largest) < FEWEST_VOXELS:
            raise InputError(f"a zoom needs a gravity grid of {FEWEST_VOXELS} voxels a side or more, not {grid.shape}")
        shape = largest if self.grid is None else counts_per_axis("a zoom's grid", np.squeeze(self.grid), grid.dim)
        if any(n % 2 or not FEWEST_VOXELS <= n <= most for n, most in zip(shape, largest, strict=True)):
            raise InputError(f"a zoom's grid must be even, and from {FEWEST_VOXELS} up to {largest}, not {shape}")
        return shape

    def first_patches(self, grid: Grid, dtype: DTypeLike) -> Patches:
        """Return patches that are all closed or, if the zoom has a centre, open on it."""
        shape = self.shape_in(grid)

        def at_rest(centre: Array, strength: float) -> Patches:
            motion = (jnp.zeros_like(centre), jnp.zeros(2, dtype)) if self.substeps else (None, None)
            return Patches(centre, jnp.full(centre.shape[:2], strength, dtype), jnp.bool_(False), grid, shape, *motion)

        if self.centre is None:
            return at_rest(jnp.zeros((self.levels, self.patches, grid.dim), dtype), 0)
        if self.centre.shape != (grid.dim,):
            raise InputError(f"a zoom's centre must be {grid.dim} numbers, not an array of shape {self.centre.shape}")
        low, high = np.array(grid.origin), np.add(grid.origin, grid.box)
        if is_concrete(self.centre) and not ((low <= (x := np.asarray(self.centre))) & (x <= high)).all():
            raise InputError(
                f"a zoom's centre must lie in the grid, from {low.tolist()} to {high.tolist()}, not at {x.tolist()}"
                + ("; give it in units of the box" if grid.periodic else "")
            )
        centre = jnp.broadcast_to(jax.lax.stop_gradient(self.centre).astype(dtype), (self.levels, 1, grid.dim))
        return at_rest(centre, 1)

    def taking_over(self, earlier: Patches | None, grid: Grid, dtype: DTypeLike) -> Patches:
        """Return the patches that a run starts with. It goes on with those of an earlier run, if they suit it."""
        first = self.first_patches(grid, dtype)
        if earlier is None or earlier.layout[:-1] != first.layout[:-1]:
            return first
        if self.centre is not None:
            return dataclasses.replace(first, short=earlier.short)
        if earlier.layout == first.layout:
            return earlier
        return dataclasses.replace(earlier, velocity=first.velocity, drifts=first.drifts)
