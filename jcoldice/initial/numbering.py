"""The ways in which the IDs of particles may count through a cubic lattice. Lengths are in units of the box."""

from itertools import permutations

import numpy as np
from jaxtyping import Complex, Float, Int, Integer

PerParticle = Float[np.ndarray, "particles 3"]
Order = Int[np.ndarray, " particles"]
Cube = Int[np.ndarray, "n n n"]
_SAMPLES = 20_000


def order_of(ids: Integer[np.ndarray, " particles"]) -> Order | None:
    """Return the rows in the order of their IDs, or None if IDs that ought to count up repeat."""
    rank = (ids - ids.min()).astype(np.int64)
    return inverse(rank) if rank.max() == len(ids) - 1 else np.argsort(ids, kind="stable")


def inverse(permutation: Order) -> Order | None:
    rows = np.full(len(permutation), -1)
    rows[permutation] = np.arange(len(permutation))
    return rows if rows.min() >= 0 else None


def on_the_lattice(x: PerParticle, order: Order, n: int, name: str) -> tuple[Order, str] | None:
    """Of all the ways to count through a cube, choose the one in which the positions follow the count.

    The count may take the axes in any order. It may also go tile by tile, as in N-GenIC, which copies one file of
    particles through the box. The result is None if that tile is a glass.
    """
    sites = np.random.default_rng(0).integers(n, size=(3, _SAMPLES))

    def agreement(way: tuple[int, tuple[int, ...]]) -> float:
        return abs(_mean_phase(x[order[_rank(sites, n, *way)]], sites, n)).sum()

    sides = [side for side in range(n, 1, -1) if n % side == 0]
    side, axes = max(((side, axes) for side in sides for axes in permutations(range(3))), key=agreement)
    cube = order[_rank(np.indices((n,) * 3, sparse=True), n, side, axes)]
    if side < n and _is_tiled_glass(x, cube, sites, side):
        return None
    return cube.ravel(), f"{name}, {'xyz'[axes.index(2)]} fastest" + (f", in tiles of {side}^3" if side < n else "")


def phase(x: PerParticle, cube: Cube) -> Complex[np.ndarray, " 3"]:
    """The circular mean of position minus site. It has length 1 for the right lattice, and nearly 0 for a wrong one."""
    sites = np.random.default_rng(0).integers(len(cube), size=(_SAMPLES, 3)).T
    return _mean_phase(x[cube[tuple(sites)]], sites, len(cube))


def _mean_phase(x: PerParticle, sites: np.ndarray, n: int) -> np.ndarray:
    return np.exp(2j * np.pi * (x - sites.T / n)).mean(0)


def _rank(sites: np.ndarray | tuple, n: int, side: int, axes: tuple[int, ...]) -> np.ndarray:
    """Return the place of each site in the count. The tiles go z fastest, and within one the axis `axes.index(2)`."""
    parts = (
        along // side * (n // side) ** (2 - axis) * side**3 + along % side * side ** (2 - axes[axis])
        for axis, along in enumerate(sites)
    )
    return np.asarray(sum(parts))


def _is_tiled_glass(x: PerParticle, cube: Cube, sites: np.ndarray, side: int) -> bool:
    """Say whether the steps between neighbours are far from a lattice's, and much the same in the next tile."""
    n = len(cube)

    def bends(sites: np.ndarray) -> np.ndarray:
        before, own, after = (x[cube[tuple((sites + by * np.eye(3, dtype=int)[:, 2:]) % n)]] for by in (-1, 0, 1))
        return n * ((after - own + 0.5) % 1 - (own - before + 0.5) % 1)

    here, there = bends(sites), bends(sites + side)
    disorder = (here * there).mean()
    return bool(disorder > 0.03 and disorder > 0.2 * (here**2).mean())
