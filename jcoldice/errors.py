"""The exceptions and the warning that jcoldice raises, and the checks shared by its entry points."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import jax
import numpy as np

# The C0 controls but for the newline, DEL, the C1 controls, and the bidirectional embeddings, overrides and isolates.
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

BETTER_UNITS = 'change to units that suit the system, such as kpc, km/s and solar masses, or use precision = "float64"'


class InputError(ValueError):
    """An argument, a setting or a file is wrong. The message names the cause and the cure."""


class RunError(RuntimeError):
    """A run could not go on. `state` is its last good state, where there is one."""

    def __init__(self, message: str, state: Any = None) -> None:
        super().__init__(message)
        self.state = state


class AccuracyWarning(UserWarning):
    """The run goes on, but a setting makes it less accurate or more costly than it need be."""


def printable(text: str) -> str:
    """The text with its control characters written as escapes, so that a terminal shows them and obeys none."""
    return _CONTROLS.sub(lambda control: control[0].encode("unicode_escape").decode(), text)


def is_concrete(value: Any) -> bool:
    """Whether the numbers are known now, as they are outside `jit`, `grad` and `vmap`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require_finite(name: str, value: Any) -> None:
    if is_concrete(value) and not np.isfinite(np.asarray(value)).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")


def require_positive(name: str, value: Any) -> None:
    require_finite(name, value)
    if is_concrete(value) and not (np.asarray(value) > 0).all():
        raise InputError(f"{name} must be above zero, not {value}")


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}; {suggestion(str(value), choices)}")


def require_axis(axis: Any, dim: int) -> int:
    """Check an axis, which may count from the end, and return its number counted from zero."""
    if not is_concrete(axis) or np.asarray(axis).dtype.kind not in "iu" or np.ndim(axis) or not -dim <= axis < dim:
        raise InputError(f"axis must be a plain whole number from 0 to {dim - 1}, not {axis!r}")
    return int(axis) % dim


def require_float64(what: str, otherwise: str = "") -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            f'{what} float64, which JAX has turned off; call jax.config.update("jax_enable_x64", True) at the '
            f"start of your program{otherwise and f', or {otherwise}'}"
        )


def require_complex128() -> None:
    if jax.default_backend() == "tpu":
        raise InputError('a run in float64 needs complex128, which TPUs lack; set precision = "float32"')


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """A question that proposes the nearest of the choices or, if none is near, a list of them all."""
    choices = list(choices)
    nearest = get_close_matches(wrong.lower(), choices, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(choices)}"


def per_axis(name: str, value: Any, dim: int) -> tuple[float, ...]:
    """One finite number, or one for each axis, as a tuple of `dim` floats."""
    if not is_concrete(value):
        raise InputError(f"{name} fixes the compiled program; give plain numbers, not traced ones")
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (dim,)):
        raise InputError(f"{name} must be one number or {dim} of them, not {value!r}")
    require_finite(name, values)
    return tuple(float(v) for v in np.broadcast_to(values, (dim,)))


def counts_per_axis(name: str, value: Any, dim: int) -> tuple[int, ...]:
    """One positive whole number, or one for each axis, as a tuple of `dim` ints."""
    values = per_axis(name, value, dim)
    if not all(isinstance(v, int) and v > 0 for v in np.ravel(value).tolist()):
        raise InputError(f"{name} must be whole numbers above zero, not {value!r}")
    return tuple(int(v) for v in values)
