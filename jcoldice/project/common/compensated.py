"""Compensated sums in voxels, by scatter-add.

Terms that land in one voxel at once cannot pass through a two-sum in turn. So each term and the
running sum are split at a quantum that suits that voxel: the coarse parts then add up exactly, in
any order, and the remainders add up beside them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Int

from jcoldice.aliases import Lanes
from jcoldice.loops.blocks import add_at, set_at, take
from jcoldice.project.common.wide import power_of_two_below


class CompensatedSums(NamedTuple):
    """Pairs are kept as complex numbers, so that they share their gathers and scatters."""

    sums: Complex[Array, " voxels"]  # the coarse parts, and the remainders
    bounds: Complex[Array, " voxels"]  # the sums of the terms' sizes, and of their errors

    @classmethod
    def empty(cls, size: int, dtype: DTypeLike) -> "CompensatedSums":
        return cls(*[jnp.zeros(size, jnp.promote_types(dtype, jnp.complex64))] * 2)

    @property
    def total(self) -> Float[Array, " voxels"]:
        return self.sums.real + self.sums.imag

    @property
    def error(self) -> Float[Array, " voxels"]:
        return self.bounds.imag

    def add(self, voxels: Int[Array, " lanes"], terms: Complex[Array, " lanes"], errors: Lanes) -> "CompensatedSums":
        """Each term is the sum of its real and imaginary parts, the second far the smaller."""
        bounds = add_at(self.bounds, voxels, lax.complex(jnp.abs(terms.real), errors))
        shift = 6 * power_of_two_below(take(bounds, voxels).real)
        sums = set_at(self.sums, voxels, _split(take(self.sums, voxels), shift), mode="promise_in_bounds")
        return CompensatedSums(add_at(sums, voxels, _split(terms, shift)), bounds)


def _split(pair: Complex[Array, " lanes"], shift: Lanes) -> Complex[Array, " lanes"]:
    coarse = (pair.real + shift) - shift
    return lax.complex(coarse, (pair.real - coarse) + pair.imag)
