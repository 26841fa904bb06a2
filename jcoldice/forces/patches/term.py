"""The force term of the patches."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Flag, with_values
from jcoldice.forces.patches.correction import correction
from jcoldice.forces.patches.options import Zoom
from jcoldice.forces.patches.search import Search
from jcoldice.forces.patches.substeps import Substeps
from jcoldice.forces.terms import Force, Term
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.mesh_arrays.sheet import Sheet


class PatchGravity(Term):
    """Add the short-range force that the grid lacks, within nested patches. The term before this is the grid's.

    Attributes:
        held: Patches to take as they are, in place of a search.
        weights: In a substep, the share of the step for which each level's force acts.
        searches: Whether the patches are placed anew. Between two searches, they are the sheet's.
    """

    zoom: Zoom
    green: tuple[Array | None, ...]
    grid: Grid = eqx.field(static=True)
    held: Patches | None = None
    weights: Float[Array, " levels"] | None = None
    searches: Flag | None = None

    def leaps(self) -> Substeps | None:
        return Substeps() if self.zoom.substeps else None

    def replaying(self, state: Patches) -> Term:
        return self.replace(held=state)

    def __call__(self, sheet: Sheet, earlier: Sequence[Force]) -> Force:
        coarse, zoom, search = earlier[-1], self.zoom, None
        source = with_values(coarse.source, green=self.green)
        patches = self.held or zoom.taking_over(sheet.patches, self.grid, sheet.u.dtype)
        if zoom.centre is None and self.held is None:
            search = Search.of(sheet, coarse.voxel_masses, patches, zoom.contrast, self.searches)
        weights = jnp.ones(zoom.levels, sheet.u.dtype) if self.weights is None else self.weights
        gain, peak, patches = correction(source, patches, weights, search)
        stiffness = jnp.maximum(source.coupling * peak - coarse.stiffness, 0)
        return Force(
            gain.acceleration,
            gain.energy * (1 if source.unit is None else source.unit),
            stiffness=stiffness,
            state=patches,
        )
