"""The sheet that is one whole periodic lattice of even mass. It holds nothing but the motion of its nodes.

On several devices, each has an equal slab of its planes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Flag, Scalar, Vectors
from jcoldice.errors import InputError, is_concrete
from jcoldice.lattice import cells
from jcoldice.lattice.nodes import node_lattice, on_lattice, require_equal_slabs
from jcoldice.lattice.transfer import moved_between, simplex_order
from jcoldice.mesh_arrays import integrals
from jcoldice.mesh_arrays.cuts import dealt_out
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.kuhn import flat_sheet, kuhn_simplices, require_enough_cells
from jcoldice.mesh_arrays.pieces import joined_pieces, simplex_counts
from jcoldice.mesh_arrays.sheet import NODE_FIELDS, Sheet, lattice_counts, on_each_device, wrapped
from jcoldice.mesh_arrays.window import extent
from jcoldice.parallel.devices import ALONE, DeviceGroup, Each

_NEEDS_A_LATTICE = (
    "the hybrid scheme needs one periodic sheet of even mass that has never been refined; for this one, use "
    'scheme = "accurate"'
)
#: Both kinds of sheet have these fields.
_SHARED = [field.name for field in dataclasses.fields(Sheet) if field.name not in ("partition", "lattice")]


class Slabs(eqx.Module):
    """The devices of a lattice, and the longest extent in real space that a slab may have on each axis."""

    devices: DeviceGroup = eqx.field(static=True)
    reach: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, lattice: Grid, devices: DeviceGroup) -> "Slabs | None":
        require_equal_slabs(lattice, devices.size)
        reach = lattice.box[0] * (0.5 + 1 / devices.size), *[math.inf] * (lattice.dim - 1)
        return cls(devices, reach) if devices.size > 1 else None


class Lattice(Sheet):
    simplex_mass: Scalar
    hybrid: bool = eqx.field(static=True, default=False)

    common: ClassVar = (*Sheet.common, "simplex_mass")
    arrays: ClassVar = NODE_FIELDS[1:], ("simplex_fields",), "simplex_mass"
    is_smooth: ClassVar[bool] = True
    ancestry: ClassVar[None] = None
    particle_count: ClassVar[None] = None

    @classmethod
    def of_unit_mass(
        cls, lattice: Grid, displacement: Any, u: Any, time: Scalar, devices: DeviceGroup = ALONE
    ) -> "Lattice":
        require_enough_cells(lattice)
        nodes, simplices = lattice_counts(lattice)
        if nodes >= 2**31:
            raise InputError(f"{nodes:,} nodes pass the limit of 2^31; use fewer")
        mass, slabs = jnp.asarray(1 / simplices, time.dtype), Slabs.of(lattice, devices)
        return cls(mass, displacement=displacement, u=u, time=time, lattice=lattice, partition=slabs, random_field=True)

    @property
    def node_mass(self) -> Scalar:
        nodes, simplices = lattice_counts(self.lattice)
        return self.simplex_mass * (simplices / nodes)

    @property
    def q(self) -> Float[Array, "*batch nodes dim"]:
        return jnp.broadcast_to(wrapped(self.lattice, _sites(self).value), self.u.shape)

    @property
    def capacity(self) -> int:
        return lattice_counts(self.lattice)[1] // self.devices.size

    @property
    def node_count(self) -> Int[Array, "*batch"]:
        return jnp.full(self.u.shape[:-2], self.u.shape[-2], jnp.int32)

    @property
    def simplex_count(self) -> Int[Array, "*batch"]:
        return jnp.full(self.u.shape[:-2], self.capacity, jnp.int32)

    @property
    def weights(self) -> Float[Array, "*batch simplices 1"]:
        return jnp.broadcast_to(self.simplex_mass[..., None, None], (*self.u.shape[:-2], self.capacity, 1))

    @property
    def level(self) -> Int[Array, "*batch simplices"]:
        return jnp.zeros((*self.u.shape[:-2], self.capacity), jnp.int16)

    @property
    def simplices(self) -> Int[Array, "*batch simplices element"]:
        if self.partition is not None:
            raise InputError("the simplices of a lattice span its devices; gather it with distribute(sheet, 1) first")
        rows = kuhn_simplices(self.lattice.shape, node_lattice(self.lattice).shape)
        return jnp.broadcast_to(rows, (*self.u.shape[:-2], *rows.shape))

    def replace(self, **changes: Any) -> Any:
        if changes.keys() <= vars(self).keys():
            return super().replace(**changes)
        return self.as_mesh().replace(**{"random_field": False, "hybrid": self.hybrid} | changes)

    def on_live_nodes(self, formula: Callable[..., Array], needed: Flag, array: Array, *others: Array) -> Array:
        return jnp.where(needed, formula(array, *others), array)

    def over_copies(self, values: Array, how: str) -> Array:
        return values

    def least_capacity(self) -> int:
        return self.capacity

    def with_capacity(self, capacity: int) -> Sheet:
        stays = capacity == self.capacity or (self.hybrid and capacity > self.capacity)
        return self if stays else self.as_mesh().with_capacity(capacity)

    def as_mesh(self) -> Sheet:
        mesh, fields = flat_sheet(self.lattice, self.devices), {name: getattr(self, name) for name in _SHARED}
        if self.partition is not None:
            fields |= moved_between(self, mesh).value
        masses = jnp.where(mesh.simplex_mask[..., None], self.simplex_mass, 0)
        return mesh.replace(**fields, weights=masses)

    def as_measured(self) -> Sheet:
        return self if self.hybrid else self.as_mesh()

    def unwound(self, results: str) -> Sheet:
        if self.hybrid:
            raise InputError(
                f"the wound cells of a hybrid sheet would give false {results}; use stream_count, or give "
                "sheet.replace(hybrid=False) if none is wound"
            )
        return self.as_mesh()


def flat_lattice(lattice: Grid, devices: DeviceGroup = ALONE) -> Sheet:
    """Return the sheet of `flat_sheet`, as a lattice if the devices can have equal slabs."""
    if lattice.shape[0] % devices.size:
        return flat_sheet(lattice, devices).replace(random_field=True)
    sheet, shape = Lattice.of_unit_mass(lattice, None, None, jnp.zeros(()), devices), lattice_counts(lattice)[0]

    def at_rest() -> Each:
        return Each(jnp.zeros((shape // devices.size, lattice.dim)))

    zeros = (devices.run(at_rest) if sheet.partition else at_rest()).value
    return sheet.replace(displacement=zeros, u=zeros)


def as_hybrid(sheet: Sheet) -> Sheet:
    """Return the lattice that the hybrid scheme moves. Refuse a mesh that is not one whole lattice of even mass.

    A traced mesh cannot be refused, so it gets a time of NaN, which stops its run.
    """
    if isinstance(sheet, Lattice):
        return sheet.replace(hybrid=True, random_field=True, centred=True)
    if not sheet.lattice.periodic or sheet.particle_count is not None:
        raise InputError(_NEEDS_A_LATTICE)
    if sheet.partition is not None:
        jax.tree.map(_refused, sheet.simplex_fields)
    require_equal_slabs(sheet.lattice, sheet.devices.size)
    (mass, whole), slabs = _even_mass(sheet), flat_lattice(sheet.lattice, sheet.devices)
    if is_concrete(whole) and not whole:
        raise InputError(_NEEDS_A_LATTICE)
    fields = {name: getattr(sheet, name) for name in _SHARED} | moved_between(sheet, slabs).value
    if sheet.simplex_fields:
        order = simplex_order(sheet, slabs.as_mesh())
        fields["simplex_fields"] = jax.tree.map(lambda field: field[order], sheet.simplex_fields)
    return as_hybrid(slabs.replace(**fields | {"time": jnp.where(whole, sheet.time, jnp.nan)}, simplex_mass=mass))


@eqx.filter_jit
@on_each_device
def _even_mass(mesh: Sheet) -> tuple[Scalar, Flag]:
    """Return the mass of a simplex, and whether the mesh has just the simplices of its lattice, all of that mass."""
    mass = mesh.devices.sum(mesh.weights[0, 0]) / mesh.devices.size
    uneven = (mesh.simplex_mask[:, None] & (abs(mesh.weights - mass) > 1e-5 * mass)).any()
    return mass, ~mesh.devices.any(uneven) & (mesh.devices.sum(mesh.simplex_count) == lattice_counts(mesh.lattice)[1])


@on_each_device
def _sites(sheet: Sheet) -> Each:
    """Return q before it is wrapped into the box."""
    nodes = node_lattice(sheet.lattice)
    slab = jnp.zeros((nodes.shape[0] // sheet.devices.size, *nodes.shape[1:]), sheet.u.dtype)
    index = jnp.stack(cells.indices(slab, sheet.devices), -1).reshape(-1, sheet.dim)
    return Each(along_last_axis(nodes.origin, index) + index * along_last_axis(nodes.spacing, index))


@extent.register
def _(sheet: Lattice) -> tuple[Array, Array]:
    x = _sites(sheet).value + jax.lax.stop_gradient(sheet.displacement)
    # A slab goes all the way around the box on the other axes.
    return x.min(0), jnp.where(
        np.arange(sheet.dim) > 0, x.min(0) + 2 * along_last_axis(sheet.lattice.box, x[0]), x.max(0)
    )


@joined_pieces.register
def _(sheet: Lattice) -> Sheet:
    if sheet.partition is None:
        return jax.tree.map(np.asarray, sheet)
    slabs = sheet.devices.from_devices(sheet.devices.parts(sheet))
    rows = {
        name: jax.tree.map(lambda *parts: np.concatenate(parts), *(getattr(s, name) for s in slabs))
        for name in sheet.arrays[0]
    }
    return slabs[0].replace(**rows, partition=None)


@dealt_out.register
def _(start: Lattice, group: DeviceGroup) -> Sheet:
    whole = joined_pieces(start)
    if group.size == 1:
        return jax.tree.map(jnp.asarray, whole)
    if not start.hybrid and (start.lattice.shape[0] % group.size or start.simplex_fields):
        return dealt_out(whole.as_mesh(), group)
    whole = whole.replace(partition=Slabs.of(start.lattice, group))

    def slab(rank: int) -> Sheet:
        return whole.changed(lambda rows: np.split(rows, group.size)[rank], _refused)

    return group.joined([slab(rank) for rank in group.ranks])


def _refused(_: Array) -> None:
    raise InputError("on several devices, the hybrid scheme carries no fields on simplices; put them on the nodes")


@simplex_counts.register
def _(sheet: Lattice) -> np.ndarray:
    return np.full(sheet.devices.size, sheet.capacity, np.int64)


@integrals.total_mass.register
def _(sheet: Lattice) -> Scalar:
    return sheet.simplex_mass * float(lattice_counts(sheet.lattice)[1])


@integrals.integrate_vectors.register
@integrals.integrate.register
def _(sheet: Lattice, values: Array, order: int = 2) -> Array:
    """Integrals are sums over the nodes, since a wound element would average their values away."""
    return sheet.node_mass * sheet.devices.sum(values.sum(0))


@integrals.kinetic_energy.register(Lattice)
@eqx.filter_jit
@on_each_device
def _(sheet: Lattice, order: int = 2) -> Scalar:
    return integrals.integrate(sheet, (sheet.u**2).ravel() / 2)


@integrals.mean_square_strain.register
def _(sheet: Lattice, field: Vectors) -> Scalar:
    spacing, total = node_lattice(sheet.lattice).spacing, jnp.zeros_like(sheet.time)
    for along in on_lattice(sheet, field).transpose(-1, *range(sheet.dim)):
        for (_, after), h in zip(cells.neighbours(along, sheet.devices), spacing, strict=True):
            total += ((after - along) ** 2).mean() / (h**2 * sheet.dim)
    return sheet.devices.sum(total) / sheet.devices.size
