"""Exact integers of fixed length, for the predicates that floats cannot decide (section 3.3 and appendix E).

An integer is an array (..., digits, lanes) of whole floats, most significant first, each within
about half the base of zero. Digits are short enough that sums of their products do not round.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jcoldice.aliases import Lanes
from jcoldice.project.common.wide import Wide, two_sum

#: The leading axes and the number of digits differ from one integer to the next.
Digits = Float[Array, "... _digits lanes"]


def _format(dtype: DTypeLike) -> tuple[float, int]:
    """Return the base, and the number of digits in a coordinate."""
    return (2.0**24, 4) if jnp.dtype(dtype) == np.float64 else (2.0**10, 5)


def quantum(dtype: DTypeLike) -> float:
    """Return 2^-95, or 2^-49 in float32. `from_wide` is exact for the multiples of that number from -1 to 1."""
    base, length = _format(dtype)
    return 2 / base**length


def from_wide(x: Wide) -> Digits:
    base, length = _format(x.high.dtype)
    scales = (base ** np.arange(length + 1) / 2).astype(x.high.dtype).reshape((1,) * (x.high.ndim - 1) + (-1, 1))
    heads = [jnp.round(part[..., None, :] * scales) * (scales >= 1) for part in x]
    return carried(sum(head[..., 1:, :] - base * head[..., :-1, :] for head in heads))  # type: ignore[arg-type]


def carried(x: Digits) -> Digits:
    base = _format(x.dtype)[0]
    for _ in range(2):
        carry = jnp.round(x[..., 1:, :] * (1 / base))
        x = x + _padded(carry, 0, 1) - base * _padded(carry, 1, 0)
    return x


def dot(a: Digits, b: Digits) -> Digits:
    """Sum the products along the first axis, which is at most four long. `a` should be the shorter number."""
    short, long = a.shape[-2], b.shape[-2]
    shifted = jnp.stack([_padded(b, i + 1, short - 1 - i) for i in range(short)], -3)
    products = (a[..., None, :] * shifted).sum((0, -3))
    assert products.shape[-2] == short + long
    return carried(products)


def sign(x: Digits) -> Lanes:
    """Return the integer's sign, which is that of its first digit other than zero."""
    halvings = (0.5 ** np.arange(x.shape[-2])).astype(x.dtype).reshape((1,) * (x.ndim - 2) + (-1, 1))
    return jnp.sign((jnp.sign(x) * halvings).sum(-2))


def direction(vector: Digits) -> Wide:
    """Divide the components, which lie on the first axis, by a power of the base that brings the largest near 1."""
    base, length = _format(vector.dtype)
    first = jnp.argmax((vector != 0).any(0, keepdims=True), -2, keepdims=True).astype(jnp.int32)
    window = first + np.arange(length + 2, dtype=np.int32).reshape((1,) * (vector.ndim - 2) + (-1, 1))
    digits = jnp.take_along_axis(_padded(vector, 0, length + 2), window, -2, mode="clip")
    parts = [digits[..., i, :] * base ** -(i + 1) for i in range(length + 2)]
    total = two_sum(parts.pop(), parts.pop())
    for part in parts[::-1]:
        high, low = two_sum(part, total.high)
        total = Wide(high, low + total.low)
    return two_sum(*total)


def _padded(x: Digits, before: int, after: int) -> Digits:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(before, after), (0, 0)])
