"""Convert and check users' arguments, so that they are plain, of the right class, and in the right unit."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import wraps
from types import NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jcoldice.aliases import LeftOut, as_float
from jcoldice.errors import BETTER_UNITS, AccuracyWarning, InputError, is_concrete, require_finite, require_positive

Function = TypeVar("Function", bound=Callable[..., Any])
_NOT_TRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


def native(value: Any) -> Any:
    """Turn NumPy's scalars into Python's, and its arrays into this machine's byte order, inside lists and dicts too."""
    if type(value) in (list, tuple):
        return type(value)(map(native, value))
    if type(value) is dict:
        return {key: native(item) for key, item in value.items()}
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return value.item()
    return (
        value.astype(value.dtype.newbyteorder("="))
        if isinstance(value, np.ndarray) and not value.dtype.isnative
        else value
    )


def public(function: Function) -> Function:
    """Decorate a public function or constructor, so that its arguments are made `native` and checked.

    An argument's class is checked if its annotation names only this package's classes.
    """
    signature = inspect.signature(function)
    options = {
        name: get_args(p.annotation) if isinstance(p.annotation, UnionType) else (p.annotation,)
        for name, p in signature.parameters.items()
    }
    classes = {
        name: kinds
        for name, kinds in options.items()
        if all(
            kind is NoneType or (isinstance(kind, type) and kind.__module__.startswith("jcoldice")) for kind in kinds
        )
    }

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        for name, value in (*zip(signature.parameters, args, strict=False), *keywords.items()):
            if name in classes and not isinstance(value, classes[name]):
                shown = (kind for kind in classes[name] if kind is not LeftOut)
                wanted = " or ".join("None" if kind is NoneType else f"jcoldice.{kind.__name__}" for kind in shown)
                cure = next((f"; give its .{part}" for part in ("state", "sheet") if hasattr(value, part)), "")
                raise InputError(f"{name} must be a {wanted}, not {type(value).__name__}{cure}")
        try:
            return function(*native(args), **native(keywords))
        except _NOT_TRACEABLE as error:
            raise InputError(
                f"{function.__qualname__.removesuffix('.__init__')} met a traced array where NumPy or Python needs a "
                "plain number; write your functions with jax.numpy (jnp.interp, jnp.where), and keep sizes and "
                "choices out of what is traced"
            ) from error

    return cast(Function, call)


def seed_words(seed: Any) -> UInt32[Array, " 2"]:
    """The two 32-bit words of a whole number or a JAX key. They are the same whether or not 64-bit types are on."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.ndim == 0:
        return jax.random.key_data(seed)[-2:]
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return jnp.asarray(seed)
    whole = np.ndim(seed) == 0 and jnp.issubdtype(
        seed.dtype if isinstance(seed, jax.Array) else np.asarray(seed).dtype, jnp.integer
    )
    if whole and not is_concrete(seed):
        return jnp.stack([seed >> 16 >> 16, seed]).astype(jnp.uint32)
    if not whole or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be one JAX key, or a whole number from 0 to 2^63 - 1, not {seed!r}")
    return jnp.asarray(np.array(divmod(int(seed), 2**32), np.uint32))


class Slip(NamedTuple):
    """A range of sizes, from `low` to `high`, that are likelier to be in another unit than to be meant."""

    low: float
    high: float
    hint: str


_PERCENT = "it is a share, not a percentage"
SLIPS = {
    "h": Slip(2, math.inf, "h is H0 / (100 km/s/Mpc)"),
    "omega_m": Slip(5, math.inf, _PERCENT),
    "omega_lambda": Slip(5, math.inf, _PERCENT),
    "omega_b": Slip(0.0215, 0.0232, "it is Omega_b, about 0.049, and not Omega_b h^2"),
    "sigma8": Slip(5, math.inf, _PERCENT),
    "n_s": Slip(5, math.inf, "it is the slope itself, about 0.96"),
    "A_s": Slip(1e-3, math.inf, "it is the amplitude itself, about 2.1e-9, not 1e9 times that or a logarithm"),
    "wdm_mass_kev": Slip(100, 1e5, "it is in keV, not eV"),
    "box": Slip(1e4, math.inf, "it is in Mpc/h, not kpc/h"),
    "a_start": Slip(1.01, math.inf, "it is a scale factor, not a redshift"),
    "z_start": Slip(1e-9, 0.11, "it is a redshift, not a scale factor"),
    "amplitudes": Slip(
        2, math.inf, "waves cross at an amplitude of 1, and ColDICE's amplitudes are these over a_start"
    ),
    "cfl": Slip(5, 100, _PERCENT),
    "dynamical": Slip(5, 100, _PERCENT),
    "expansion": Slip(2, 100, _PERCENT),
    "imbalance": Slip(2, 100, _PERCENT),
    "tolerance": Slip(1, math.inf, _PERCENT),
    "memory_gb": Slip(1e5, math.inf, "it is in GB"),
}


def slip_in(name: str, value: Any) -> str | None:
    """A warning's text if the value looks like one of `SLIPS`, and otherwise None."""
    if name not in SLIPS or value is None or not is_concrete(value):
        return None
    low, high, hint = SLIPS[name]
    return f"{name} = {value} is unlikely: {hint}" if np.any((low <= np.abs(value)) & (np.abs(value) <= high)) else None


def nan_unless(valid: Callable[[Any], Any], value: Any) -> Any:
    """Return the value. If it is traced, and so cannot be refused, put NaN where it is not valid.

    A run that is given NaN ends with a status, so the checks of its input still hold under `jit` and `vmap`.
    """
    return value if is_concrete(value) else jnp.where(valid(value) & jnp.isfinite(value), value, jnp.nan)


def positive(name: str, value: Any) -> Array:
    """Return a parameter that must be above zero, as a float. It is refused if it is not, or NaN if it is traced."""
    require_positive(name, value)
    if is_concrete(value) and (largest := float(np.asarray(value).max(initial=0))) > float(
        np.finfo(jnp.result_type(float)).max
    ):
        raise InputError(f"in these units {name} is {largest:.0e}, which overflows float32; {BETTER_UNITS}")
    # A solver makes its options anew as it fills them in, which must not bring float64 into a program in float32.
    is_rounded = isinstance(value, jax.core.Tracer) and value.dtype == jnp.float32
    return nan_unless(lambda value: value > 0, as_float(value, jnp.float32 if is_rounded else float))


#: These quantities have other limits than being above zero.
_RANGES: dict[str, Callable[[Any], Any]] = {
    "n_s": jnp.isfinite,
    "omega_lambda": jnp.isfinite,
    "redshift": lambda z: z > -1,
    "sigma8": lambda sigma8: sigma8 >= 0,
    "m_nu": lambda mass: mass >= 0,
    "h": lambda h: (h > 0) & (h < 10),
}


def require_usual(name: str, value: Any) -> Any:
    """Refuse what a physical quantity cannot be, and warn of the usual slips of unit.

    The value is returned, with NaN in it as from `nan_unless`.
    """
    if value is None or not is_concrete(value):
        return nan_unless(_RANGES.get(name, lambda value: value > 0), value)
    signed = name in ("n_s", "omega_lambda", "redshift") or (name in ("sigma8", "m_nu") and np.min(value) == 0)
    (require_finite if signed else require_positive)(name, value)
    if name == "redshift" and value <= -1:
        raise InputError(f"redshift must be above -1, not {value}")
    if name == "h" and np.any(np.asarray(value) >= 10):
        raise InputError(
            f"h is H0 / (100 km/s/Mpc), so it cannot be {value}; did you mean {np.asarray(value) / 100:g}?"
        )
    message = slip_in(name, value)
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return value
