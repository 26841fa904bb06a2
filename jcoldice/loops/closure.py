"""A user's function as a pytree, with the arrays that it closes over as leaves.

Hand-written derivatives and `shard_map` see only what is passed to them as an argument.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jcoldice.errors import InputError


class Closure(eqx.Module):
    """A function, traced for arguments like the examples. It may call collectives over the named `axes` of devices."""

    constants: list[Array]
    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., PyTree], *examples: PyTree, axes: Sequence[tuple[str, int]] = ()
    ) -> None:
        traced, shapes = jax.make_jaxpr(lambda *args: function(*args), axis_env=axes, return_shape=True)(*examples)
        self.constants = [jax.numpy.asarray(constant) for constant in traced.consts]
        self.jaxpr, self.structure = traced.jaxpr, jax.tree.structure(shapes)

    def __call__(self, *args: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return self.structure.unflatten(map(jax.numpy.asarray, results))

    @property
    def results(self) -> PyTree:
        """The shapes and types of what the function returns."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.jaxpr.outvars)


def as_pytree(function: Any, name: str, takes: str) -> Any:
    """Check that an argument is a function or None, and wrap a plain one, so that it can pass through `jit`."""
    if function is not None and not callable(function):
        raise InputError(f"{name} must be a function of {takes}, not {function!r}")
    is_pytree = not jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) or isinstance(function, eqx.Module)
    return function if function is None or is_pytree else jax.tree_util.Partial(function)
