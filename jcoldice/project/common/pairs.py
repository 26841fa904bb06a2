"""Two real arrays that travel as one complex array.

XLA makes one vector loop of a formula only if it has one output, and one gather or scatter is quicker than two. No
complex arithmetic is meant: pairs are only added, negated and selected.
"""

from jax import lax
from jaxtyping import Array, Complex, Float

Pair = Complex[Array, "*lanes"]


def packed(first: Float[Array, "*lanes"], second: Float[Array, "*lanes"]) -> Pair:
    return lax.complex(first, second)


def unpacked(pair: Pair) -> tuple[Float[Array, "*lanes"], Float[Array, "*lanes"]]:
    return lax.real(pair), lax.imag(pair)
