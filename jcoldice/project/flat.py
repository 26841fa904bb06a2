"""The flat simplices that stand for the sheet's curved ones: their density, and where their vertices go."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Columns, Lanes, Points, Vectors
from jcoldice.loops.blocks import columns
from jcoldice.loops.blockwise import IntoRows, IntoTable, Sink, blockwise
from jcoldice.mesh_arrays.elements import determinant, mean_bulge, node_between
from jcoldice.mesh_arrays.sheet import Replaceable, Sheet, eulerian_edges, from_first
from jcoldice.project.common.pairs import packed, unpacked
from jcoldice.project.common.source import BLOCK
from jcoldice.project.options import Projection


class OfSimplex(NamedTuple):
    """A simplex's volume in real space times dim!, and its `_spill` if the profile is centred and rescaled."""

    volume: Float[Array, " simplices"]
    spill: Float[Array, " simplices"] | None


class AroundVertex(NamedTuple):
    """Sums over the simplices that meet at a vertex, of which the first two are those of equation (33).

    Each field holds a value for every node or, once it is gathered for a block, a list of lanes for each node.
    """

    mass_and_volume: Any  # The two are packed into a pair, so that they share their scatters and gathers.
    spilt_mass: Any

    @property
    def mass(self) -> Any:
        return jax.tree.map(lambda pair: unpacked(pair)[0], self.mass_and_volume)

    @property
    def volume(self) -> Any:
        return jax.tree.map(lambda pair: unpacked(pair)[1], self.mass_and_volume)


class Flat(Replaceable):
    """The displacements of the flat simplices' vertices, and the sums that their density profile needs, if any.

    If `shifted`, each simplex is moved whole onto its curved element's centre of mass. That centres the deposit without
    any sum over neighbours, but opens thin gaps between them.
    """

    profile: str = eqx.field(static=True)
    displacement: Vectors
    own: OfSimplex | None = None
    around: AroundVertex | None = None
    shifted: bool = eqx.field(static=True, default=False)


def flattened(sheet: Sheet, options: Projection) -> Flat:
    """Work out the sums of equation (33) at each vertex and, if the deposit is centred, move the vertices."""
    lattice, width = sheet.lattice, sheet.dim + 1
    options = options._filled(sheet.centred)
    centred, profile = options.centred, str(options.profile)
    spills = centred and profile == "rescaled"
    if profile == "constant" and not centred:
        return Flat(profile, sheet.displacement)

    def measure(_: Any, nodes: tuple[Points, Points]) -> OfSimplex:
        edges = eulerian_edges(lattice, nodes[0], nodes[1][:width])[1:]
        volume = determinant(edges)
        return OfSimplex(jnp.abs(volume), _spill(edges, volume, nodes[1]) if spills else None)

    def shares(rows: tuple, _: None) -> AroundVertex:
        mass, own = _mean(columns(rows[1])), rows[2]
        return AroundVertex(packed(mass, own.volume), mass * own.spill if spills else None)

    own = _over_simplices(measure, IntoRows(), sheet, None if spills else width, (), (sheet.q, sheet.displacement))
    sums = _over_simplices(shares, IntoTable(len(sheet.u), width), sheet, width, own, None)
    flat = Flat(profile, sheet.displacement, own, jax.tree.map(lambda total: sheet.over_copies(total, "add"), sums))
    return flat.replace(displacement=sheet.displacement + _centring(sheet, flat)) if centred else flat


def weights_in(
    profile: str, masses: Float[Array, "block weights"], own: OfSimplex | None, around: AroundVertex | None, dim: int
) -> Columns:
    """Return the density at each vertex, equation (33), times the simplex's volume.

    A vertex that has no volume around it gets the simplex's mass instead.
    """
    mass = _mean(columns(masses))
    if profile == "constant":
        return [mass] * (dim + 1)
    assert own is not None and around is not None
    vertex_masses, vertex_volumes = around.mass[: dim + 1], around.volume[: dim + 1]
    weights = [
        jnp.where(volume > 0, total * (own.volume / jnp.where(volume > 0, volume, 1)), mass)
        for total, volume in zip(vertex_masses, vertex_volumes, strict=True)
    ]
    if profile == "linear":
        return weights
    if own.spill is not None:
        sums = zip(around.spilt_mass, vertex_masses, strict=False)
        mass *= 1 - own.spill + _mean([spilt / jnp.where(total > 0, total, 1) for spilt, total in sums])
    mean = _mean(weights)
    return [mass * jnp.where(mean > 0, weight / jnp.where(mean > 0, mean, 1), 1) for weight in weights]


def _spill(edges: Points, volume: Lanes, displacement: Points) -> Lanes:
    """Return the share of a curved simplex that lies outside the flat one, net of what its neighbours put inside.

    If that share stayed in the flat simplex, the density would jump between neighbours. So `weights_in` pools it at
    each vertex and shares it out again by mass. It fades out where the flat simplex is thin beside its bulges, as at
    a caustic.
    """
    dim, between = len(edges), node_between(len(edges))
    # Each entry is twice the sum of the bulges of a vertex's edges, apart from a term that all vertices share.
    at = [
        [sum(2 * x[n] for n in between[v]) - (dim + 1) * x[v] for x in zip(*displacement, strict=True)]
        for v in range(dim + 1)
    ]
    rows = from_first(at)[1:]
    gained: Any = 2 / (dim + 1) * sum(determinant([*edges[:v], rows[v], *edges[v + 1 :]]) for v in range(dim))
    size = jnp.abs(volume) + 2 * jnp.abs(gained)
    size = jax.lax.stop_gradient(jnp.where(size > 0, size, 1))
    gained, volume = gained / size, volume / size
    return gained * volume / jnp.where(volume == 0, 1, volume**2 + 4 * gained**2)


def _centring(sheet: Sheet, flat: Flat) -> Vectors:
    """Return how far each vertex must move for the deposit around it to have the curved sheet's centre of mass.

    Weights w at the vertices put a simplex's first moment at sum(w (x - centre)) / ((d + 1)(d + 2)). The linear
    profile also hands mass from one simplex to the next, which adds -(d + 2) times that.
    """
    lattice, width, profile = sheet.lattice, sheet.dim + 1, flat.profile
    undone = {"linear": width, "rescaled": -1, "constant": 0}[profile]

    def lacking_moment(rows: tuple, nodes: tuple[Points, Points, AroundVertex]) -> list[Array]:
        (q, displacement, around), own = nodes, columns(rows[1])
        weights = [undone * w for w in weights_in(profile, rows[1], rows[2], around, lattice.dim)]
        if len(own) > 1:
            weights = [a + b for a, b in zip(weights, own, strict=True)]
        tilts = [(w - _mean(weights)) / (width * (width + 1)) for w in weights]
        edges = eulerian_edges(lattice, q, displacement[:width])
        moment = [
            _mean(own) * mean_bulge(values) + sum(tilt * x for tilt, x in zip(tilts[1:], xs[1:], strict=True))
            for values, xs in zip(zip(*displacement, strict=True), zip(*edges, strict=True), strict=True)
        ]
        return [packed(*moment[:2]), *moment[2:]]

    tables, sink = (sheet.q, sheet.displacement, flat.around), IntoTable(len(sheet.u), width)
    sums = _over_simplices(lacking_moment, sink, sheet, None, flat.own, tables)
    pair, *rest = (sheet.over_copies(total, "add") for total in sums)
    assert flat.around is not None
    mass = flat.around.mass
    return jnp.stack([*unpacked(pair), *rest], 1) / jnp.where(mass > 0, mass, 1)[:, None]


def _over_simplices(
    kernel: Callable[[Any, Any], Any], sink: Sink, sheet: Sheet, nodes: int | None, own: Any, tables: Any
) -> Any:
    """Collect a kernel over the simplices, with the tables gathered at each one's first `nodes` nodes, or at all."""
    rows = sheet.simplices, sheet.weights, own
    return blockwise(
        lambda row, at, _: kernel(row, at),
        sink,
        sheet.span,
        rows,
        tables,
        lambda row: columns(row[0])[:nodes],
        size=BLOCK,
    )


def _mean(values: Columns) -> Lanes:
    return sum(values[1:], values[0]) / len(values)
