"""The Peano-Hilbert curve through a box of cells, in Moore's closed form.

Moore's curve has one mirror image of the open curve in each quadrant or octant, so equal stretches of it lie the same
way.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Int


def levels_for(shape: Sequence[int]) -> int:
    return max(1, (max(shape) - 1).bit_length())


def hilbert_key(cell: Sequence[Any], levels: int) -> Any:
    """A cell's place on the curve through a cube of 2^levels cells a side, from NumPy or JAX indices on each axis."""
    xp, dim = cell[0].__array_namespace__(), len(cell)
    table = xp.asarray(_transitions(dim))
    key, state = xp.zeros_like(cell[0]), xp.full_like(cell[0], dim * 4**dim)
    for level in reversed(range(levels)):
        entry = xp.take(
            table, state + sum((index >> level & 1) << axis for axis, index in enumerate(cell)), mode="clip"
        )
        key, state = key << dim | entry & 2**dim - 1, entry & -(2**dim)
    return key


@cache
def _transitions(dim: int) -> Int[np.ndarray, " entries"]:
    """The table that maps (state, child) to (next state, digit), with each pair packed into one number.

    A state is the corner where the curve enters a cube, and the axis along which it leaves that corner behind. One more
    state stands for the whole box.
    """
    size = 2**dim
    gray = [digit ^ digit >> 1 for digit in range(size)]

    def turned(bits: int, by: int) -> int:
        return (bits << by % dim | bits >> (dim - by % dim)) % size

    table = np.zeros((dim + 1, size, size), np.int32)
    for axis, corner, digit in product(range(dim), range(size), range(size)):
        odd = digit - 1 | 1
        entry, turn = (gray[odd - 1], (odd ^ odd + 1).bit_length() - 1) if digit else (0, 0)
        turn = (digit ^ digit + 1).bit_length() - 1 if digit % 2 else turn
        following = (axis + turn + 1) % dim * size + (corner ^ turned(entry, axis + 1))
        table[axis, corner, turned(gray[digit], axis + 1) ^ corner] = following * size + digit
    for digit, child in enumerate(turned(bits, 1) for bits in gray):
        table[dim, 0, child] = (size - 1 ^ child ^ digit % 2) * size + digit
    return table.ravel()


def cells_along(shape: Sequence[int], first: int, stop: int) -> Int[np.ndarray, "cells dim"]:
    """The cells that the curve visits from place `first` up to `stop`, in a box of any shape.

    The cost is in proportion to their number.
    """
    levels, dim = levels_for(shape), len(shape)
    corners, before = np.zeros((1, dim), np.int64), 0
    for level in reversed(range(levels)):
        corners = (corners[:, None] + (np.array(list(product((0, 1), repeat=dim))) << level)).reshape(-1, dim)
        corners = corners[np.argsort(hilbert_key(corners.T, levels))]
        counts = np.clip(np.array(shape) - corners, 0, 1 << level).prod(1)
        ends = before + counts.cumsum()
        before += counts[ends <= first].sum()
        corners = corners[(counts > 0) & (ends > first) & (ends - counts < stop)]
    return corners
