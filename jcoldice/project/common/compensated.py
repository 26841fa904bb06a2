"""Compensated sums in voxels, by scatter-add.

Terms that land in one voxel at once cannot pass through a two-sum in turn. So each term and the
running sum are split at a quantum that suits that voxel: the coarse parts then add up exactly, in
any order, and the remainders add up beside them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Int

from jcoldice.aliases import Lanes
from jcoldice.loops.blocks import add_at, set_at, take
from jcoldice.project.common.pairs import Pair, packed, unpacked
from jcoldice.project.common.wide import power_of_two_below


class CompensatedSums(NamedTuple):
    """The running sum in each voxel, with what is needed to keep it exact.

    Attributes:
        sums: The sum of the coarse parts, packed with the sum of the remainders.
        bounds: The sum of the terms' sizes, packed with the sum of their errors.
    """

    sums: Complex[Array, "voxels *weights"]
    bounds: Complex[Array, "voxels *weights"]

    @classmethod
    def empty(cls, shape: int | tuple[int, ...], dtype: DTypeLike) -> "CompensatedSums":
        return cls(*[jnp.zeros(shape, jnp.promote_types(dtype, jnp.complex64))] * 2)

    @property
    def total(self) -> Float[Array, "voxels *weights"]:
        coarse, remainder = unpacked(self.sums)
        return coarse + remainder

    @property
    def error(self) -> Float[Array, "voxels *weights"]:
        _, error = unpacked(self.bounds)
        return error

    def add(self, voxels: Int[Array, " terms"], terms: Pair, errors: Lanes) -> "CompensatedSums":
        """Add terms to these voxels. Each term is a pair of a leading part and a far smaller correction."""
        # A finished member of a vmap adds zeros at addresses below zero, which must not wrap to the last voxels.
        (leading, _), voxels = unpacked(terms), jnp.maximum(voxels, 0)
        bounds = add_at(self.bounds, voxels, packed(jnp.abs(leading), errors))
        sizes, _ = unpacked(take(bounds, voxels))
        shift = 6 * power_of_two_below(sizes)
        sums = set_at(self.sums, voxels, _split(take(self.sums, voxels), shift), mode="promise_in_bounds")
        return CompensatedSums(add_at(sums, voxels, _split(terms, shift)), bounds)


def _split(pair: Pair, shift: Lanes) -> Pair:
    """Round the leading part to the last digit of `shift`, and move what that takes off into the correction."""
    leading, correction = unpacked(pair)
    coarse = (leading + shift) - shift
    return packed(coarse, (leading - coarse) + correction)
