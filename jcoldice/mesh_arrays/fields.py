"""Put the user's own fields on a mesh, and combine several sheets into one mesh."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jcoldice.arguments import positive, public
from jcoldice.errors import InputError, is_concrete, require_finite
from jcoldice.loops.blocks import padded
from jcoldice.mesh_arrays.compaction import compacted
from jcoldice.mesh_arrays.grid import Grid, along_last_axis
from jcoldice.mesh_arrays.integrals import total_mass
from jcoldice.mesh_arrays.partition import SHEET
from jcoldice.mesh_arrays.sheet import NODE_FIELDS, SIMPLEX_FIELDS, Sheet, on_each_device, unwrapped, wrapped

Fields = Mapping[str, Callable[[Array], ArrayLike] | ArrayLike]


@public
def with_fields(sheet: Sheet, *, nodes: Fields | None = None, simplices: Fields | None = None) -> Sheet:
    """The sheet with fields that refinement, coarsening, release and snapshots carry along. They have no derivatives.

    Args:
        nodes: The fields on nodes, by name. Each is a JAX function of q or, on one device, an array with a row for each
            node. New nodes get floats from the quadratic element, and integers from the edge that was split.
        simplices: The fields on simplices, given in the same way. A function is evaluated at the centre of each
            simplex, and both halves of a split simplex get its value.
    """
    nodes, simplices = dict(nodes or {}), dict(simplices or {})
    for name, field in (*nodes.items(), *simplices.items()):
        if not (isinstance(name, str) and name.isidentifier()) or name == SHEET:
            raise InputError(f'a field cannot be named {name!r}; use letters, digits and "_", and not "{SHEET}"')
        if not callable(field) and sheet.partition is not None:
            raise InputError(f"on several devices, give the field {name} as a function of q")
    return _with_fields(sheet.as_measured() if simplices else sheet, nodes, simplices)


@on_each_device
def _with_fields(sheet: Sheet, nodes: Fields, simplices: Fields) -> Sheet:
    def filled(name: str, field: Any, q: Array, live: Bool[Array, " rows"], count: Array) -> Array:
        values = jax.vmap(lambda q: jnp.asarray(field(q)))(q) if callable(field) else jnp.atleast_1d(jnp.asarray(field))
        if len(values) != len(q) and not (is_concrete(count) and len(values) == count):
            raise InputError(f"the field {name} has {len(values):,} rows; give one for each live row or for all")
        values = padded(values, len(q))
        values = jnp.where(live.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.zeros_like(values))
        require_finite(f"the field {name}", values)
        return values

    def on_rows() -> tuple[Array, Array, Array]:
        corners = unwrapped(sheet.lattice, sheet.q[sheet.simplices[:, : sheet.dim + 1]])
        return wrapped(sheet.lattice, corners.mean(1)), sheet.simplex_mask, sheet.simplex_count

    on_nodes = sheet.q, sheet.node_mask, sheet.node_count
    return sheet.replace(
        node_fields=sheet.node_fields | {name: filled(name, field, *on_nodes) for name, field in nodes.items()},
        simplex_fields=sheet.simplex_fields | {name: filled(name, f, *on_rows()) for name, f in simplices.items()},
    )


@public
def combine(sheets: Sequence[Sheet], masses: Sequence[ArrayLike] | None = None) -> Sheet:
    """Combine several sheets into one mesh, so that they move in one potential.

    `node_fields["sheet"]` numbers the sheets from 0. They must be on one device, at one time, and have the same fields.
    Free sheets may differ in size and cells: the q of each is then shifted and scaled, so that its cells are cells of
    one lattice, and its x stays. Periodic sheets need one box, and numbers of cells that have a common factor.

    Args:
        masses: The total mass of each sheet. By default each keeps its own.
    """
    _require_alike(sheets, masses)
    sheets = _on_one_lattice([sheet.as_mesh() for sheet in sheets])
    parts, first_node, first_label = [], 0, jnp.int32(0)
    for index, sheet in enumerate(sheets):
        weights = jnp.broadcast_to(sheet.weights, (sheet.capacity, max(s.weights.shape[1] for s in sheets)))
        labels = first_label + sheet.node_fields.get(SHEET, jnp.zeros(len(sheet.u), jnp.int32))
        at_rest = (jnp.zeros_like(sheet.q),) * 2 if any(s.reference for s in sheets) else None
        parts.append(
            sheet.replace(
                simplices=sheet.simplices + first_node,
                weights=weights
                if masses is None
                else weights * (positive("masses", masses[index]) / total_mass(sheet)).astype(weights.dtype),
                reference=sheet.reference or at_rest,
                random_field=False,
                node_fields=sheet.node_fields | {SHEET: labels},
            )
        )
        first_node, first_label = first_node + len(sheet.u), labels.max() + 1
    for sheet in sheets[1:]:
        if sheets[0].universe is not None and sheet.universe is not None:
            sheet.universe.require(sheets[0].universe.cosmology, "the first sheet")
    whole, kept = appended(*parts), jnp.concatenate([sheet.simplex_mask for sheet in sheets])
    capacity = whole.room.capacity_for(len(whole.q), whole.capacity)
    return compacted(whole, kept, whole.room.nodes(capacity), capacity)


def _on_one_lattice(sheets: Sequence[Sheet]) -> Sequence[Sheet]:
    """Give the sheets one lattice, each of whose cells holds whole simplices. Release and the cuts rely on that."""
    lattices = [sheet.lattice for sheet in sheets]
    if len(set(lattices)) == 1:
        return sheets
    shapes = np.array([lattice.shape for lattice in lattices])
    if lattices[0].periodic:
        cells = np.gcd.reduce(shapes)
        if cells.min() < 2:
            raise InputError(f"periodic sheets need numbers of cells with a common factor, not {shapes.tolist()}")
        return [sheet.replace(lattice=Grid(cells.tolist(), lattices[0].box, lattices[0].origin)) for sheet in sheets]
    # With the smallest cells, no q is larger than its own sheet, so no position loses digits.
    box = shapes.max(0) * np.min([lattice.spacing for lattice in lattices], 0)
    common = Grid(shapes.max(0).tolist(), box.tolist(), (-box / 2).tolist(), periodic=False)

    def relabelled(sheet: Sheet) -> Sheet:
        q = along_last_axis(common.origin, sheet.q) + sheet.lattice.in_voxels(sheet.q) * along_last_axis(
            common.spacing, sheet.q
        )
        q = jnp.where(sheet.node_mask[:, None], q, 0)
        first, u = sheet.reference or (jnp.zeros_like(q),) * 2
        return sheet.replace(lattice=common, q=q, displacement=sheet.x - q, reference=(first + (sheet.q - q), u))

    return [relabelled(sheet) for sheet in sheets]


def appended(*parts: Sheet) -> Sheet:
    """A sheet with the arrays of these sheets end to end, padding included, and with the counts of the first."""
    return parts[0].replace(
        **{
            name: jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *(getattr(part, name) for part in parts))
            for name in NODE_FIELDS + SIMPLEX_FIELDS
        }
    )


def _require_alike(sheets: Sequence[Sheet], masses: Sequence[ArrayLike] | None) -> None:
    if isinstance(sheets, Sheet) or not sheets or not all(isinstance(sheet, Sheet) for sheet in sheets):
        raise InputError("combine takes a list of sheets")
    if masses is not None and len(masses) != len(sheets):
        raise InputError(f"there are {len(sheets)} sheets and {len(masses)} masses; give one for each")
    if any(sheet.partition is not None for sheet in sheets):
        raise InputError("combine takes sheets on one device; distribute the result instead")
    kinds: dict[str, list] = {
        "dimensions": [sheet.dim for sheet in sheets],
        "boundaries": [(s.lattice.box, s.lattice.origin) if s.lattice.periodic else "free" for s in sheets],
        "fields": [(sorted(set(s.node_fields) - {SHEET}), sorted(s.simplex_fields)) for s in sheets],
        "ways of pruning": [(sheet.ancestry is None, sheet.particle_count is None) for sheet in sheets],
        "times": [float(np.asarray(sheet.time)) for sheet in sheets if is_concrete(sheet.time)],
    }
    for name, values in kinds.items():
        if any(value != values[0] for value in values):
            raise InputError(f"these sheets have different {name}, {values}; make them alike")
