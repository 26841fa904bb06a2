"""Hand-written forward and reverse derivatives for one function.

`jax.custom_vjp` forbids forward mode, and `jax.custom_jvp` alone cannot transpose a loop whose
length is traced. So the tangent is bound as a linear primitive that carries its own transpose.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

FlatMap = Callable[[Sequence[Array], Sequence[Array]], list[Array]]


def call_with_derivatives(
    function: Callable[[PyTree], PyTree],
    push_forward: Callable[[PyTree, PyTree, PyTree], PyTree],
    pull_back: Callable[[PyTree, PyTree, PyTree, PyTree], PyTree],
    inputs: PyTree,
    recorded: Callable[[PyTree], tuple[PyTree, PyTree]] | None = None,
    effects: frozenset = frozenset(),
    twice: bool = False,
) -> PyTree:
    """Call `function(inputs)`, with the two given rules as its derivatives. No function may close over a tracer.

    `push_forward(inputs, record, tangents)` gives the tangents of the float outputs, and
    `pull_back(inputs, record, cotangents, varied)` the cotangents of the inputs. Tangents, and the
    tree of shapes `varied`, hold None for the inputs that are not being differentiated.
    `recorded(inputs)` replaces `function` under differentiation, and returns (outputs, record).
    `effects` are those that the rules have. With `twice`, forward mode may differentiate the rules in turn.
    """
    call = eqx.filter_custom_jvp(function)

    @call.def_jvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        if not twice:
            primals = eqx.combine(_not_differentiated_again(eqx.filter(primals, eqx.is_inexact_array)), primals)
        outputs, record = recorded(*primals) if recorded else (function(*primals), None)
        arrays, constants = eqx.partition((*primals, record), eqx.is_array)
        known, known_tree = jax.tree.flatten(arrays)
        varied, results = _shapes(*tangents), _shapes(eqx.filter(outputs, eqx.is_inexact_array))

        def flat(rule: Callable[..., PyTree], like: PyTree, *extra: PyTree) -> FlatMap:
            def flat_rule(known: Sequence[Array], linear: Sequence[Array]) -> list[Array]:
                context = eqx.combine(jax.tree.unflatten(known_tree, known), constants)
                argument = jax.tree.unflatten(jax.tree.structure(like), linear)
                return jax.tree.leaves(rule(*context, argument, *extra))

            return flat_rule

        pushed = _linear_p.bind(
            *known,
            *jax.tree.leaves(tangents),
            known=len(known),
            rules=(flat(push_forward, varied), flat(pull_back, results, varied)),
            types=(_types(varied), _types(results)),
            acts=effects,
        )
        return outputs, jax.tree.unflatten(jax.tree.structure(results), pushed)

    return call(inputs)


def traced_late(function: Callable[[PyTree], PyTree], twin: jax.stages.Traced) -> Callable[[PyTree], PyTree]:
    """A function with the shapes and effects of `twin`, which traces `function` only if it is ever lowered."""

    def call(arrays: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arrays)

        def rule(known: Sequence[Array], _: Sequence[Array]) -> list[Array]:
            return jax.tree.leaves(function(jax.tree.unflatten(structure, known)))

        types, effects = ((), tuple(twin.jaxpr.out_avals)), frozenset(twin.jaxpr.effects)
        results = _linear_p.bind(*leaves, known=len(leaves), rules=(rule, rule), types=types, acts=effects)
        return jax.tree.unflatten(jax.tree.structure(twin.out_info), results)

    return call


def varying(function: Callable[[PyTree], PyTree], inputs: PyTree, varied: PyTree) -> tuple[Any, Any]:
    """Restrict a function to the inputs that are not None in `varied`, and return it with those inputs."""

    def with_fixed(moving: PyTree) -> PyTree:
        return function(jax.tree.map(lambda new, old: old if new is None else new, moving, inputs, is_leaf=_is_none))

    return with_fixed, only_varied(inputs, varied)


def only_varied(tree: PyTree, varied: PyTree) -> PyTree:
    """The tree with None wherever `varied` has None."""
    return jax.tree.map(lambda mark, value: None if mark is None else value, varied, tree, is_leaf=_is_none)


def _is_none(value: Any) -> bool:
    return value is None


@eqx.filter_custom_jvp
def _not_differentiated_again(tree: PyTree) -> PyTree:
    return tree


def _refuse_second_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "jcoldice has first derivatives only, except in the hybrid scheme; for curvature, use that, the Gauss-Newton "
        "or Fisher matrix from jax.jacfwd, or finite differences of the gradient"
    )


_not_differentiated_again.def_jvp(_refuse_second_derivative)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _types(tree: PyTree) -> tuple[Any, ...]:
    return tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(tree))


def _apply(*args: Array, known: int, rules: tuple[FlatMap, FlatMap], **_: Any) -> list[Array]:
    return rules[0](args[:known], args[known:])


def _transpose(cotangents: Any, *args: Any, known: int, rules: Any, types: Any, acts: Any) -> list[Any]:
    cotangents = map(ad.instantiate_zeros, cotangents)
    pulled = _linear_p.bind(*args[:known], *cotangents, known=known, rules=rules[::-1], types=types[::-1], acts=acts)
    linear = zip(pulled, args[known:], strict=True)
    return [None] * known + [c if ad.is_undefined_primal(arg) else None for c, arg in linear]


def _differentiate(primals: Any, tangents: Any, *, known: int, **params: Any) -> tuple[Any, Any]:
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[:known]):
        rule = partial(_apply, known=known, **params)
        return jax.jvp(rule, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))
    linear = map(ad.instantiate_zeros, tangents[known:])
    return (
        _linear_p.bind(*primals, known=known, **params),
        _linear_p.bind(*primals[:known], *linear, known=known, **params),
    )


def _batch(args: Any, axes: Any, *, known: int, rules: Any, types: Any, acts: Any) -> tuple[Any, Any]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    linear = [
        jnp.broadcast_to(arg, (size, *jnp.shape(arg))) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args[known:], axes[known:], strict=True)
    ]
    outputs = _linear_p.bind(
        *args[:known],
        *linear,
        known=known,
        rules=tuple(jax.vmap(rule, (tuple(axes[:known]), 0)) for rule in rules),
        types=tuple(tuple(t.update(shape=(size, *t.shape)) for t in side) for side in types),
        acts=acts,
    )
    return outputs, [0] * len(outputs)


_linear_p = Primitive("jcoldice_linear")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_effectful_abstract_eval(lambda *_, known, rules, types, acts: (types[1], acts))
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear_p] = _differentiate
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
