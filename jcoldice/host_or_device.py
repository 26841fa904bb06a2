"""Small formulas run in NumPy when their numbers are known, since JAX would compile each of their operations."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jcoldice.errors import is_concrete


def on_the_host_if_known(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function in NumPy's float64 if all its numbers are known, and else compile it.

    Either way, the results are JAX's arrays, in the precision of the first array that it was given.
    """
    compiled = eqx.filter_jit(function)

    def call(*given: Any) -> Any:
        if not is_concrete(given):
            return compiled(*given)
        dtype = next(x.dtype for x in jax.tree.leaves(given) if eqx.is_array(x))
        numbers = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_array(x) else x, given)
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            return jax.tree.map(lambda x: jax.device_put(np.asarray(x, dtype)), function(*numbers))

    return call


def library_of(*values: Any) -> Any:
    """Return jax.numpy if any of these is JAX's, and else NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np


def kept_known(value: Any, dtype: DTypeLike) -> Any:
    """Make an array of this type. Known numbers become NumPy's, since under `jit` JAX would trace them."""
    return (np if is_concrete(value) else jnp).asarray(value, dtype)
