"""The two forms of a program: small fenced blocks for a CPU, and wide blocks with few waits for an accelerator."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jcoldice.loops.derivatives import traced_late

#: This says whether the code being traced is for an accelerator, and is None while that is open. It is part of the key
#: of JAX's caches.
_WIDE = jax.make_user_context(None)


def form(accelerator: bool) -> AbstractContextManager:
    """A context in which everything is traced in the given form, wherever it is to run."""
    return _WIDE(accelerator)


def form_is_open() -> bool:
    return _WIDE.value is None


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu" if form_is_open() else _WIDE.value


def by_platform(function: Callable[..., PyTree], in_turn: bool = False) -> Callable[..., PyTree]:
    """Wrap `function`, so that it takes the form for the platform that it is compiled for.

    The function may close over no tracer. The outermost call chooses for all those within it, and nothing can be
    differentiated through that one.

    Args:
        in_turn: Whether a CPU takes the members of a vmap one after another. An accelerator takes them together.
    """
    chosen = _WIDE.value  # Rules for derivatives are made now and traced later, so the choice is kept.

    def call(*args: PyTree) -> PyTree:
        arrays, constants = eqx.partition(args, eqx.is_array)

        def formed(accelerator: bool) -> Callable[[PyTree], PyTree]:
            def of_arrays(arrays: PyTree) -> PyTree:
                with form(accelerator):
                    return function(*eqx.combine(arrays, constants))

            return sequential_vmap(of_arrays) if in_turn and not accelerator else of_arrays

        if chosen is not None or not form_is_open():
            return formed(on_accelerator() if chosen is None else chosen)(arrays)
        # Tracing both forms would double every wait, so this machine's own form lends its shapes to the other.
        own = jax.jit(formed(on_accelerator()))
        other = traced_late(formed(not on_accelerator()), own.trace(arrays))
        cpu, default = (other, own) if on_accelerator() else (own, other)
        return jax.lax.platform_dependent(arrays, cpu=cpu, default=default)

    return call
