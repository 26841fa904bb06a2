"""The types of array that several packages share. Each of these names has this one meaning."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Number = Scalar | float
Count = Int[Array, ""]
Flag = Bool[Array, ""]

#: One entry for each row of a block, all of which are worked on at once.
Lanes = Float[Array, "*lanes"]
Rows = Int[Array, "*lanes"]
Mask = Bool[Array, "*lanes"]
Columns = Sequence[Lanes]
#: The nodes of a block of simplices, as [node][axis]: the form in which XLA fuses gathers and formulas.
Points = Sequence[Columns]
#: A position, velocity or acceleration for each node.
Vectors = Float[Array, "nodes dim"]


def as_float(value: Number) -> Scalar:
    """A traceable parameter, of one type however it was written, so that nothing compiles twice."""
    return jnp.asarray(value, jnp.result_type(float))
