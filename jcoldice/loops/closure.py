"""A user's function as a pytree, with the arrays that it closes over as leaves.

Hand-written derivatives and `shard_map` see only what is passed to them as an argument.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree


class Closure(eqx.Module):
    constants: list[Array]
    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        self.constants = [jax.numpy.asarray(constant) for constant in traced.consts]
        self.jaxpr, self.structure = traced.jaxpr, jax.tree.structure(shapes)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args)))


def as_pytree(function: Any) -> Any:
    """A plain function wrapped, so that it can stand among the arguments of `jit`."""
    is_pytree = not jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) or isinstance(function, eqx.Module)
    return function if function is None or is_pytree else jax.tree_util.Partial(function)
