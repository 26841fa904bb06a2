"""The one way in which a sheet reaches a grid, for the force (section 4.4), the nested patches and every map.

`deposit` divides the sheet into layers, each with its own rule for spreading mass over voxels: simplices are projected
exactly, and released particles are clouds. A target says where the voxels are, and treats all layers alike.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

from jaxtyping import Array, Float

from jcoldice.loops.blocks import columns
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import Window
from jcoldice.project.children import Child
from jcoldice.project.clouds import PointMasses, particles_at, particles_of, project_clouds
from jcoldice.project.common.source import Simplices, Source
from jcoldice.project.flat import Flat, flattened
from jcoldice.project.options import Projection
from jcoldice.project.projector import Projected, project
from jcoldice.project.sheet import simplices_of, vertex_weights
from jcoldice.project.simplices import source_of

Collected = TypeVar("Collected", covariant=True)


class Weights(NamedTuple):
    """What each row of a sheet deposits in place of its mass. The last axis counts the weights.

    Attributes:
        values: A density of either sign at each vertex, times the simplex's volume. It is linear in between.
        factors: A second linear function to multiply that density by. The product has no derivative.
    """

    values: Float[Array, "rows vertices weights"]
    factors: Float[Array, "rows vertices weights"] | None = None


class Layer(NamedTuple):
    """Rows of a sheet that are all spread over the voxels by the same rule."""

    source: Source
    spread: Callable[[Source, Grid, Projection, Window | None], Projected]
    nests: bool  # A layer nests if a coarse voxel gets just the sum of what the finer voxels inside it would get.


class Contents(NamedTuple):
    """What a target is given to collect. The fields are the arguments of `deposit`."""

    sheet: Sheet
    options: Projection
    flat: Flat | PointMasses | None
    weights: Callable[[Child], Weights] | None

    def flattened(self) -> Flat:
        """Return the flat simplices, which are worked out only if a target asks and the caller did not give them."""
        return flattened(self.sheet, self.options) if not isinstance(self.flat, Flat) else self.flat

    def layers(self, grid: Grid) -> list[Layer]:
        """Return the layers of the flat sheet, in the voxels of a grid that has the sheet's own boundaries."""
        if isinstance(self.flat, PointMasses):
            return [Layer(self.flat.source(self.sheet, grid), project_clouds, nests=False)]
        weights = self.weights and self.weights(Child.whole(self.sheet))
        simplices = simplices_of(self.sheet, self.flattened(), grid)
        return self._layers(simplices, partial(particles_of, self.sheet, grid), weights)

    def layers_of(self, child: Child, grid: Grid) -> list[Layer]:
        """Return the layers of one child of each element, in the voxels of any grid."""
        sheet, masses = self.sheet, child.weights
        if self.weights is None and child.parts == 1:
            # The mass of whole elements has the profile and the centring that the force sees.
            flat = self.flattened()
            masses = child.weighted(vertex_weights(sheet, flat))
            child = Child.whole(sheet.replace(displacement=flat.displacement, centred=False))
        x, weights = child.x, self.weights and self.weights(child)
        particles = partial(particles_at, sheet, grid, x[:, 0], masses[:, 0])
        return self._layers(source_of(x, masses, grid, sheet.span), particles, weights)

    def _layers(self, simplices: Source, particles: Callable[[], Source], weights: Weights | None) -> list[Layer]:
        if weights is not None:
            simplices = _weighted(simplices, *weights)
        layers = [Layer(simplices, project, nests=True)]
        if self.sheet.particle_count is not None:
            clouds = particles()
            if weights is not None:
                values = weights.values if weights.factors is None else weights.values * weights.factors
                clouds = _weighted(clouds, values[:, :1])
            layers.append(Layer(clouds, project_clouds, nests=False))
        return layers


@runtime_checkable
class Target(Protocol[Collected]):
    """What a deposit fills: `OnGrid`, `OnPatch`, `OnRegion` or `InSamples`."""

    def collect(self, contents: Contents) -> Collected: ...


def deposit(
    sheet: Sheet,
    target: Target[Collected],
    options: Projection | None = None,
    *,
    flat: Flat | PointMasses | None = None,
    weights: Callable[[Child], Weights] | None = None,
) -> Collected:
    """Put the sheet's mass, or any number of weights at once, into the voxels of the target.

    Args:
        options: The choice of projector and of the density within a simplex.
        flat: The result of `flattened(sheet, options)`, if the caller has it; or points that stand for the sheet.
        weights: A function that gives the weights of a linear child of every element. The result then has a last axis
            for the weights, which share the bounding boxes, the tasks and the voxels' addresses.
    """
    return target.collect(Contents(sheet, options or Projection(), flat, weights))


def _weighted(
    source: Source,
    values: Float[Array, "rows vertices weights"],
    factors: Float[Array, "rows vertices weights"] | None = None,
) -> Source:
    def with_weights(simplices: Simplices, own: Array) -> Simplices:
        return simplices._replace(weights=columns(own.swapaxes(1, 2)))

    return dataclasses.replace(source.changed(with_weights, values), weight_shape=values.shape[2:], factors=factors)
