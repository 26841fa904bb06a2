"""Lagrangian weights, which multiply the mass at each node in a map."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Float

from jcoldice.errors import InputError, is_concrete, require_choice, require_finite
from jcoldice.loops.blocks import columns, padded
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import WEIGHT, Sheet, on_each_device

NodeWeights = ArrayLike | Callable[[Array], ArrayLike] | str | None


def weighted(sheet: Sheet, weights: NodeWeights) -> Sheet:
    """Return the sheet with the weights on its nodes, where the deposit finds them. `density` describes their forms."""
    if weights is None:
        return sheet
    if isinstance(weights, str):
        require_choice("the field that gives the weights", weights, sheet.node_fields)
        values = sheet.node_fields[weights]
    elif callable(weights):
        values = jnp.vectorize(lambda q: _one_number(weights(q)), signature="(dim)->()")(sheet.q)
    else:
        values = _from_array(sheet, weights)
    if values.shape != sheet.node_mask.shape or jnp.iscomplexobj(values):
        raise InputError("the weights must be one real number for each node; make a map for each of several")
    values = jnp.where(sheet.node_mask, values, 0).astype(sheet.u.dtype)
    if sheet.partition is None:
        require_finite("the weights", values)
    return sheet.replace(node_fields=sheet.node_fields | {WEIGHT: values})


def _one_number(value: ArrayLike) -> Array:
    if jnp.ndim(value):
        raise InputError(f"weights(q) must return one number, not an array of shape {jnp.shape(value)}")
    return jnp.asarray(value)


def _from_array(sheet: Sheet, weights: ArrayLike) -> Array:
    values = jnp.asarray(weights)
    require_finite("the weights", values)
    if values.ndim == sheet.dim and values.size and sheet.lattice.periodic:
        return _interpolated(sheet, values).node_fields[WEIGHT]
    live = int(sheet.node_count) if sheet.partition is None and is_concrete(sheet.node_count) else len(sheet.u)
    if sheet.partition is None and values.shape in ((live,), (len(sheet.u),)):
        return padded(values, len(sheet.u))
    raise InputError(
        f"weights of shape {values.shape} do not fit this sheet; give a function of q, or a {sheet.dim}D array over a "
        "periodic box, or on one device an array with a row for each node"
    )


@eqx.filter_jit
@on_each_device
def _interpolated(sheet: Sheet, values: Float[Array, "*sites"]) -> Sheet:
    """Interpolate a periodic Lagrangian field linearly, to the nodes. Its first entry is at the lattice's origin."""
    sites, q = Grid(values.shape, sheet.lattice.box, sheet.lattice.origin), jax.lax.stop_gradient(sheet.q)
    values = values.astype(jnp.result_type(values, q))  # The interpolation would round the means of whole numbers.
    return sheet.replace(node_fields={WEIGHT: map_coordinates(values, columns(sites.in_voxels(q)), 1, "wrap")})
