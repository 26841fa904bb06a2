"""What the measurements share: the handling of their arguments, and their units."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcoldice.arguments import public
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.loops.blocks import columns
from jcoldice.mesh_arrays.elements import determinant
from jcoldice.mesh_arrays.integrals import total_mass
from jcoldice.mesh_arrays.sheet import Sheet

LARGEST_SUBDIVISION = 32


def require_subdivisions(parts: Any) -> None:
    if isinstance(parts, bool) or not isinstance(parts, int) or not 1 <= parts <= LARGEST_SUBDIVISION:
        raise InputError(f"subdivisions must be a whole number from 1 to {LARGEST_SUBDIVISION}, not {parts!r}")


def signed_volume(x: Any) -> Any:
    """Return the signed volumes of simplices of the shape [..., vertices, dim], in NumPy or JAX."""
    dim = x.shape[-1]
    return determinant([columns(x[..., v, :] - x[..., 0, :]) for v in range(1, dim + 1)]) / math.factorial(dim)


def density_unit(sheet: Sheet) -> Array | float:
    """Return the unit of a measured density: the mean if the sheet is periodic, as in equation (F.7), and else 1."""
    return total_mass(sheet) / math.prod(sheet.lattice.box) if sheet.lattice.periodic else 1.0


def sheet_of(source: Any) -> Sheet:
    if not isinstance(source, Sheet | State):
        raise InputError(f"this takes a Sheet or a State, not {type(source).__name__}; of a snapshot, give its .state")
    return source.sheet if isinstance(source, State) else source


def of_sheet_or_state(measure: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function of a sheet take a state too. It then gives NaN if that state's run stopped short."""

    measure = public(measure)

    @wraps(measure)
    def call(source: Sheet | State, *args: Any, **options: Any) -> Any:
        result = measure(sheet_of(source), *args, **options)
        if isinstance(source, Sheet):
            return result
        factor = jnp.where(source.status == 0, 1, jnp.nan)
        return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, result)

    return call


def unwound(source: Any, results: str) -> Sheet:
    """Return the sheet, unless it is a hybrid one, whose cells need not follow the sheet any more."""
    if sheet_of(source).hybrid:
        raise InputError(
            f"the wound cells of a hybrid sheet would give false {results}; use stream_count, or give "
            "sheet.replace(hybrid=False) if none is wound"
        )
    return sheet_of(source)
