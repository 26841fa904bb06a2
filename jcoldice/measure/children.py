"""What the measurements share: the handling of their arguments, and their units."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp

from jcoldice.arguments import public
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.mesh_arrays.sheet import Sheet


def of_sheet_or_state(measure: Callable[..., Any], as_it_is: bool = False) -> Callable[..., Any]:
    """Let a function of a sheet take a state too. It then gives NaN if that state's run stopped short."""

    measure = public(measure)

    @wraps(measure)
    def call(source: Sheet | State, *args: Any, **options: Any) -> Any:
        result = measure(sheet_of(source) if as_it_is else sheet_of(source).as_measured(), *args, **options)
        if isinstance(source, Sheet):
            return result
        factor = jnp.where(source.status == 0, 1, jnp.nan)
        return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, result)

    return call
