"""Numbers of twice the precision, as the unevaluated sum of two floats. Section 3.4 calls them double-double.

A compiler may fuse a product into the sum that follows, which would spoil the usual error-free
product. Here every product whose rounding matters is of halves, and exact, so fusing changes nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jcoldice.aliases import Lanes


def two_sum(a: Float[Array, "*#lanes"], b: Float[Array, "*#lanes"]) -> "Wide":
    """Return the rounded sum and its error (Knuth). Neither term may be a constant, which XLA would regroup."""
    total = a + b
    from_b = total - a
    return Wide(total, (a - (total - from_b)) + (b - from_b))


def two_product(a: Float[Array, "*#lanes"], b: Float[Array, "*#lanes"]) -> "Wide":
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    high, low = _ordered_sum(a_high * b_high, a_high * b_low + a_low * b_high)
    return Wide(high, low + a_low * b_low)


def _ordered_sum(large: Lanes, small: Lanes) -> "Wide":
    total = large + small
    return Wide(total, small - (total - large))


def _halves(x: Lanes) -> tuple[Lanes, Lanes]:
    dropped, integer = jnp.finfo(x.dtype).nmant // 2 + 1, jnp.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, integer) + (1 << dropped - 1) & -(1 << dropped)
    high = lax.bitcast_convert_type(bits, x.dtype)
    return high, x - high


def power_of_two_below(x: Lanes) -> Lanes:
    """Return the largest power of two that is at most |x|, or zero if x is zero."""
    info, integer = jnp.finfo(x.dtype), jnp.dtype(f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(
        lax.bitcast_convert_type(x, integer) & ((1 << info.nexp) - 1) << info.nmant, x.dtype
    )


class Wide(NamedTuple):
    high: Lanes
    low: Lanes

    def __add__(self, other: "Wide") -> "Wide":  # type: ignore[override]
        high, low = two_sum(self.high, other.high)
        return _ordered_sum(high, low + (self.low + other.low))

    def __neg__(self) -> "Wide":
        return Wide(-self.high, -self.low)

    def __sub__(self, other: "Wide") -> "Wide":
        return self + -other

    def __mul__(self, other: "Wide") -> "Wide":  # type: ignore[override]
        high, low = two_product(self.high, other.high)
        return _ordered_sum(high, low + (self.high * other.low + self.low * other.high))

    def __truediv__(self, other: "Wide") -> "Wide":
        first = self.high / other.high
        high, low = two_product(first, other.high)
        return _ordered_sum(first, ((self.high - high) - low + self.low - first * other.low) / other.high)
