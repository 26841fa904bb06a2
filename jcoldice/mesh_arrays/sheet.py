"""The phase-space sheet (sections 2.2 and 4.2), and its kind that is a mesh."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, ParamSpec, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from jcoldice.aliases import Flag, Points, Scalar
from jcoldice.errors import InputError, counts_per_axis, is_concrete
from jcoldice.loops.blocks import padded, update_rows
from jcoldice.mesh_arrays.elements import EDGES
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.partition import seam_room
from jcoldice.mesh_arrays.patches import Patches
from jcoldice.parallel.devices import ALONE, DeviceGroup, Divided, Each, Result
from jcoldice.parallel.seam import Seam
from jcoldice.universe import Universe

Arguments = ParamSpec("Arguments")

NODE_FIELDS = "q", "displacement", "u", "reference", "node_fields"
SIMPLEX_FIELDS = "simplices", "weights", "level", "ancestry", "simplex_fields"

#: While a map is made, a node field of this name multiplies the mass. No field of a user's can have it.
WEIGHT = "(weight)"

#: Nodes and the corners of simplices are numbered in int32.
LARGEST_CAPACITY = 2**28


class Replaceable(eqx.Module):
    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Sheet(Replaceable, Divided):
    """The sheet in phase space at one time, made of quadratic simplices.

    It is one of two kinds, which have the same members. A mesh has padded arrays: the first `node_count` nodes and
    `simplex_count` simplices are live, and the rest hold zeros and leave room for refinement under `jit`. A lattice
    holds only the motion of its nodes, in their C order, and works out the rest when it is asked. It becomes a mesh
    when a run or a measurement needs one. On several devices, every array but `time` and the `patches` has one more
    axis in front, which counts the devices. The counts and the capacity are then those of each device.

    `replace(**fields)` gives a changed copy.

    Attributes:
        q: The Lagrangian position of each node, vertices and tracers alike. It lies in [0, box) if periodic.
        capacity: The most simplices that the arrays can hold. `with_capacity(capacity)` gives a copy with room for so
            many on each device, and `least_capacity()` is the least that holds the live rows.
        displacement: The difference x - q, which is periodic and keeps its precision when small.
        u: The velocity, which is supercomoving (equation F.3) in an expanding universe.
        simplices: The indices of each simplex's vertices, then of the tracers of edges 01, 12, 02 (03, 13, 23).
        weights: Each simplex's mass; or, if the mass varies, one value for each vertex, with the
            mass as their mean.
        node_count: The number of live nodes.
        simplex_count: The number of live simplices.
        level: The number of bisections that made each simplex, or -1 for a particle.
        time: The scale factor, or t without expansion.
        lattice: The cells that the sheet was first made of.
        reference: The initial (displacement, u) of each node, if the Poincaré invariant began as
            something other than zero.
        partition: The way that the sheet is cut, if it is on several devices.
        node_fields: The user's own fields on the nodes, by name; see `with_fields`. `combine` adds "sheet".
        simplex_fields: The user's own fields on the simplices, by name.
        ancestry: The last bisections that made each simplex, which coarsening needs. Each takes four bits, and the
            latest takes the lowest.
        particle_count: The number of released particles, if mass is released. They are the first of the `simplex_count`
            rows, and each is stored as a simplex whose nodes are all the same one.
        centred: Whether measurements allow for the curvature of the elements; see `Projection`. A run in the
            paper's scheme turns this off.
        patches: The nested patches of a `Zoom` in the last step, with their `centre` and `strength` by level and slot,
            and whether they have ever been `short`.
        universe: What it was made for: a `cosmology`, and where known the `box` in Mpc/h and `h`. It is None for a
            sheet that was made by hand or without expansion.
        hybrid: Whether measurements take the wound cells as particles. A run in the hybrid scheme sets this.
            `replace(hybrid=False)` gives the plain sheet.
        random_field: Whether it is one lattice from a spectrum or a particle file, which no refining scheme has run.
            A solver that names no scheme then takes the hybrid one.
    """

    _: dataclasses.KW_ONLY
    displacement: Float[Array, "nodes dim"]
    u: Float[Array, "nodes dim"]
    time: Scalar
    lattice: Grid = eqx.field(static=True)
    reference: tuple[Float[Array, "nodes dim"], Float[Array, "nodes dim"]] | None = None
    partition: Any = None
    node_fields: dict[str, Shaped[Array, "nodes ..."]] = eqx.field(default_factory=dict)
    simplex_fields: dict[str, Shaped[Array, "simplices ..."]] = eqx.field(default_factory=dict)
    centred: bool = eqx.field(static=True, default=True)
    patches: Patches | None = None
    universe: Universe | None = None
    random_field: bool = eqx.field(static=True, default=False)

    common: ClassVar[tuple[str, ...]] = ("time", "patches", "universe")
    #: These name the arrays over the nodes, those over the simplices, and the one that holds the mass.
    arrays: ClassVar[tuple[tuple[str, ...], tuple[str, ...], str]]
    #: This says whether a run's derivative can be differentiated again.
    is_smooth: ClassVar[bool] = False

    if TYPE_CHECKING:  # Each kind has these, as fields or as properties.

        def __getattr__(self, name: str) -> Any: ...

    @property
    def devices(self) -> DeviceGroup:
        return ALONE if self.partition is None else self.partition.devices

    @property
    def room(self) -> "Room":
        return Room.of(self.lattice, self.partition is not None)

    @property
    def dim(self) -> int:
        return self.lattice.dim

    @property
    def x(self) -> Float[Array, "*batch nodes dim"]:
        """The position of each node, which is not wrapped into the box."""
        return self.q + self.displacement

    @property
    def mass(self) -> Float[Array, "*batch simplices"]:
        """The mass of each simplex."""
        return self.weights.mean(-1)

    @property
    def node_mask(self) -> Bool[Array, "*batch nodes"]:
        """Whether each node is live."""
        return _first(self.node_count, self.u.shape[-2])

    @property
    def simplex_mask(self) -> Bool[Array, "*batch simplices"]:
        """Whether each simplex is live."""
        return _first(self.simplex_count, self.capacity)

    def changed(self, on_nodes: Callable[[Any], Any], on_simplices: Callable[[Any], Any]) -> "Sheet":
        """A copy with `on_nodes` applied to each array over nodes, and `on_simplices` to each array over simplices."""
        changes = zip(self.arrays, (on_nodes, on_simplices), strict=False)
        return self.replace(**{name: jax.tree.map(f, getattr(self, name)) for names, f in changes for name in names})

    def with_reach(self, reach: float | Sequence[float]) -> "Sheet":
        """A copy of the sheet, with room for each device's part to span this length on each axis.

        This matters only on several devices.
        """
        if np.shape(reach) not in ((), (self.dim,)) or not np.all(np.greater(reach, 0)):
            raise InputError(f"reach must be one length above zero or {self.dim} of them, not {reach!r}")
        lengths = tuple(np.broadcast_to(np.array(reach, float), self.dim).tolist())
        return self.replace(partition=self.partition and dataclasses.replace(self.partition, reach=lengths))

    def as_mesh(self) -> "Sheet":
        """The plain sheet, with its simplices in arrays."""
        return self

    def as_measured(self) -> "Sheet":
        """The kind of sheet whose rules a measurement follows."""
        return self

    def unwound(self, results: str) -> "Sheet":
        """The mesh, for `results` that have a meaning only while the simplices follow the sheet."""
        return self.as_mesh()


class Mesh(Sheet):
    """A conforming mesh in fixed-capacity arrays, which can be refined."""

    q: Float[Array, "nodes dim"]
    simplices: Int[Array, "simplices element"]
    weights: Float[Array, "simplices weights"]
    level: Int[Array, " simplices"]
    node_count: Int[Array, ""]
    simplex_count: Int[Array, ""]
    ancestry: UInt32[Array, "simplices words"] | None = None
    particle_count: Int[Array, ""] | None = None

    arrays: ClassVar = NODE_FIELDS, SIMPLEX_FIELDS, "weights"
    hybrid: ClassVar[bool] = False

    def replace(self, **changes: Any) -> Any:
        if not changes.pop("hybrid", False):
            return super().replace(**changes)
        from jcoldice.lattice.sheet import as_hybrid

        return as_hybrid(super().replace(**changes))

    def on_live_nodes(self, formula: Callable[..., Array], needed: Flag, array: Array, *others: Array) -> Array:
        """Return `formula(array, *others)` where it is `needed`. The padding stays as it is."""
        return update_rows(formula, jnp.where(needed, self.node_count, 0), array, *others)

    @property
    def capacity(self) -> int:
        """The most simplices that the arrays can hold."""
        return self.simplices.shape[-2]

    @property
    def span(self) -> Int[Array, "*ends"]:
        """The range of rows that hold simplices and not particles, in the form that a block loop takes."""
        if self.particle_count is None:
            return self.simplex_count
        return jnp.stack([self.particle_count, self.simplex_count])

    def padded(self, nodes: int, simplices: int, pad: Callable[[Any, int], Any] = padded) -> "Sheet":
        return self.changed(lambda x: pad(x, nodes), lambda x: pad(x, simplices))

    def least_capacity(self) -> int:
        """The least capacity that holds the live rows or, if their counts are traced, the whole arrays."""
        if self.partition is not None and is_concrete(self.node_count):
            counts = self.devices.parts(Each((self.node_count, self.simplex_count)))
            return max(self.devices.from_devices([self.room.capacity_for(*map(int, each.value)) for each in counts]))
        known = is_concrete((self.node_count, self.simplex_count))
        live = (self.node_count, self.simplex_count) if known else (self.q.shape[-2], self.capacity)
        return self.room.capacity_for(*map(int, live))

    def with_capacity(self, capacity: int) -> "Sheet":
        """A copy of the sheet, in arrays with room for `capacity` simplices and their nodes on each device."""
        (capacity,) = counts_per_axis("capacity", capacity, 1)
        if capacity > LARGEST_CAPACITY:
            raise InputError(f"a capacity of {capacity:,} passes the limit of {LARGEST_CAPACITY:,} simplices a device")
        least = self.least_capacity()
        if capacity < least:
            raise InputError(f"a capacity of {capacity:,} would cut the sheet short; give at least {least:,}")
        return resized(self, capacity)

    def with_seam(self, seam: Seam | None = None) -> "Sheet":
        """A copy whose seam, or the seam given, is extended to all the nodes that the sheet has now."""
        if self.partition is None:
            return self
        partition = self.partition if seam is None else dataclasses.replace(self.partition, seam=seam)
        return self.replace(partition=partition.with_nodes(self.lattice, self.q, self.node_fields, self.node_count))

    def over_copies(
        self, values: Shaped[Array, " nodes"], how: Literal["add", "max", "min"]
    ) -> Shaped[Array, " nodes"]:
        """Give each node on a cut the sum, the largest or the least of the values of all its copies."""
        return values if self.partition is None else self.partition.seam.combined(self.devices, values, how)


def on_each_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function that is written for one device's part of a sheet work on the whole sheet.

    The function's first argument must be the sheet, or hold it as `.sheet`.
    """

    @wraps(function)
    def call(*args: Any, **options: Any) -> Result:
        sheet = getattr(args[0], "sheet", args[0])
        if sheet.partition is None or sheet.u.ndim == 2:
            return function(*args, **options)
        return sheet.devices.run(partial(function, **options), *args)

    return call


def _first(count: Int[Array, "*batch"], size: int) -> Bool[Array, "*batch size"]:
    return jax.lax.broadcasted_iota(count.dtype, (*count.shape, size), count.ndim) < count[..., None]


@eqx.filter_jit
@on_each_device
def resized(sheet: Sheet, capacity: int) -> Sheet:
    sheet = sheet.padded(sheet.room.nodes(capacity), capacity)
    if sheet.partition is None:
        return sheet
    room = max(sheet.partition.seam.room, seam_room(sheet.lattice, capacity, sheet.devices))
    return sheet.with_seam(Seam.blank(sheet.devices.size, room))


def lattice_counts(lattice: Grid) -> tuple[int, int]:
    """The numbers of nodes and simplices of an unrefined sheet."""
    nodes = math.prod(2 * n + (not lattice.periodic) for n in lattice.shape)
    return nodes, math.factorial(lattice.dim) * math.prod(lattice.shape)


class Room(NamedTuple):
    """The rule that sizes the arrays of nodes for a capacity in simplices.

    A capacity of `first_simplices` has `first_nodes` nodes, and each further simplex adds `quarters` / 4 nodes.
    """

    first_nodes: int
    first_simplices: int
    quarters: int

    @classmethod
    def of(cls, lattice: Grid, divided: bool = False) -> "Room":
        """The rule for a lattice, which is a little generous. Splitting an edge among k tetrahedra adds k + 2 nodes."""
        quarters = {2: 8, 3: 6}[lattice.dim] + (divided or not lattice.periodic)
        return cls(256, 0, quarters) if divided else cls(*lattice_counts(lattice), quarters)

    def nodes(self, capacity: int) -> int:
        return self.first_nodes - (self.first_simplices - capacity) * self.quarters // 4

    def capacity_for(self, nodes: Any, simplices: Any) -> Any:
        """The least capacity that holds so many nodes and simplices, for NumPy or JAX integers."""
        whole, rest = divmod(nodes - self.first_nodes - 1, self.quarters)
        by_nodes = self.first_simplices + 4 * whole + 4 * rest // self.quarters + 1
        return simplices + (by_nodes > simplices) * (by_nodes - simplices)


def images(lattice: Grid, q: Points) -> Points:
    """The number of boxes by which each node of a simplex is too far from its first node.

    It is zero unless periodic.
    """
    return [
        [
            jnp.where(a - b > side / 2, 1, jnp.where(a - b < -side / 2, -1, jnp.zeros_like(a)))
            if lattice.periodic and i
            else jnp.zeros_like(a)
            for a, b, side in zip(node, q[0], lattice.box, strict=True)
        ]
        for i, node in enumerate(q)
    ]


def lagrangian_edges(lattice: Grid, q: Points) -> Points:
    """The Lagrangian vectors from the first node of each simplex to each of its nodes, across periodic boundaries."""
    return [
        [a - b - image * side for a, b, image, side in zip(node, q[0], boxes, lattice.box, strict=True)]
        for node, boxes in zip(q, images(lattice, q), strict=True)
    ]


def unwrapped(lattice: Grid, q: Float[Array, "*batch nodes dim"]) -> Float[Array, "*batch nodes dim"]:
    """The Lagrangian positions of each simplex's nodes, as the periodic images that are nearest to its first node."""
    box = along_last_axis(lattice.box, q)
    return q - box * ((q - q[..., :1, :]) / box).round() if lattice.periodic else q


def from_first(points: Points) -> Points:
    return [[a - b for a, b in zip(point, points[0], strict=True)] for point in points]


def eulerian_edges(lattice: Grid, q: Points, displacement: Points) -> Points:
    """The vectors in real space from the first node of each simplex to each of its nodes.

    `q` need only list vertices.
    """
    edges = list(lagrangian_edges(lattice, q[: lattice.dim + 1]))
    edges += [[(a + b) / 2 for a, b in zip(edges[i], edges[j], strict=True)] for i, j in EDGES[lattice.dim]]
    return jax.tree.map(jnp.add, edges[: len(displacement)], from_first(displacement))


def wrapped(lattice: Grid, q: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    """Lagrangian positions moved into [0, box), if periodic."""
    if not lattice.periodic:
        return q
    box = along_last_axis(lattice.box, q)
    q = q - box * jnp.floor(q / box)
    return jnp.where((q < box) & (q > 0), q, 0)
