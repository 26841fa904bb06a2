"""The types of array that several packages share. Each of these names has this one meaning."""

import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Number = Scalar | float
Count = Int[Array, ""]
Flag = Bool[Array, ""]

#: One entry for each row of a block, all of which are worked on at once.
Lanes = Float[Array, "*lanes"]
Rows = Int[Array, "*lanes"]
Mask = Bool[Array, "*lanes"]
#: The coordinates or values of the rows, one array for each. They may broadcast against each other.
Columns = Sequence[Float[Array, "*#lanes"]]
#: The nodes of a block of simplices, as [node][axis].
Points = Sequence[Columns]
#: A position, velocity or acceleration for each node.
Vectors = Float[Array, "nodes dim"]
#: A row of a history, by the names of its columns.
Row = dict[str, float]


def as_float(value: Any, precision: DTypeLike = float) -> Float[Array, "..."]:
    """Give a parameter one type, however it was written, so that nothing compiles twice.

    A known number stays known under `jit`, so that it can still be checked, and used in NumPy.
    """
    dtype = jnp.result_type(precision)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    if (
        not isinstance(value, jax.core.Tracer)
        and isinstance(value, jax.Array | np.generic | float | int)
        and not np.ndim(value)
    ):
        with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
            return jnp.asarray(np.asarray(value, dtype))
    return jnp.asarray(value, dtype)


class LeftOut(eqx.Module):
    """Marks an option that the user left out, and whose value depends on the scheme or on the other options.

    It is a pytree without leaves, so it passes through `jit`. JAX copies it, so test for it with `isinstance`.
    """

    def __repr__(self) -> str:
        return "LEFT_OUT"


LEFT_OUT = LeftOut()


def given_or(option: Any, default: Any) -> Any:
    """Return the option, or the default if the option was left out."""
    return default if isinstance(option, LeftOut) else option


def with_values(module: Any, **values: Any) -> Any:
    """Copy a frozen object with some fields changed, without calling its constructor."""
    module = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(module, name, value)
    return module


def time_name(expanding: bool) -> str:
    return "a" if expanding else "t"
