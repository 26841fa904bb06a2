"""One program in two forms: small blocks behind fences for a CPU, and wide ones with few waits for an accelerator."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jcoldice.loops.derivatives import traced_late

#: Whether what is being traced is for an accelerator, or None if that is open. It is in the key of JAX's caches.
_WIDE = jax.make_user_context(None)


def form(accelerator: bool) -> AbstractContextManager:
    """Within it, all is traced in that form, wherever it is to run."""
    return _WIDE(accelerator)


def form_is_open() -> bool:
    return _WIDE.value is None


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu" if form_is_open() else _WIDE.value


def by_platform(function: Callable[..., PyTree], in_turn: bool = False) -> Callable[..., PyTree]:
    """`function`, in the form for the platform that it is compiled for. It may close over no tracer.

    The outermost call chooses for all those within it, and nothing can be differentiated through that one.

    Args:
        in_turn: Whether a CPU takes the members of a vmap one after another. An accelerator takes them together.
    """
    chosen = _WIDE.value  # rules for derivatives are made now, and traced later

    def call(*args: PyTree) -> PyTree:
        arrays, constants = eqx.partition(args, eqx.is_array)

        def formed(accelerator: bool) -> Callable[[PyTree], PyTree]:
            def of_arrays(arrays: PyTree) -> PyTree:
                with form(accelerator):
                    return function(*eqx.combine(arrays, constants))

            return sequential_vmap(of_arrays) if in_turn and not accelerator else of_arrays

        if chosen is not None or not form_is_open():
            return formed(on_accelerator() if chosen is None else chosen)(arrays)
        # Tracing both would double every wait, so this machine's own form lends its shapes to the other.
        own = jax.jit(formed(on_accelerator()))
        other = traced_late(formed(not on_accelerator()), own.trace(arrays))
        cpu, default = (other, own) if on_accelerator() else (own, other)
        return jax.lax.platform_dependent(arrays, cpu=cpu, default=default)

    return call
