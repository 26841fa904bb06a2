"""How the members of a vmap share one device."""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree


def in_turn(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, with the members of a vmap taken one after another."""

    def call(*args: PyTree) -> PyTree:
        arrays, constants = eqx.partition(args, eqx.is_array)
        return sequential_vmap(lambda arrays: function(*eqx.combine(arrays, constants)))(arrays)

    return call


def whole_runs(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """An accelerator steps all members together. A CPU is faster with one member in its cache at a time."""
    return in_turn(function) if jax.default_backend() == "cpu" else function
