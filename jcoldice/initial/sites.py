"""Find the lattice that a set of displaced particles came from. Lengths are in units of the box."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Integer

PerParticle = Float[np.ndarray, "particles 3"]
Order = Int[np.ndarray, " particles"]


class Sites(NamedTuple):
    """A lattice whose site (i, j, k) is at ((i, j, k) + offset) / n, and holds particle order[(i n + j) n + k]."""

    order: Order
    offset: Float[np.ndarray, " 3"]
    displacement: Float[np.ndarray, "n n n 3"]
    found_from: str
    inverted: float  # This share of the cells is turned inside out.
    jumps: int  # This many differences between neighbours' displacements are over half a spacing off their velocities.
    torn: bool  # This says that the jumps are whole spacings in a smooth field, so some particles are at wrong sites.


def find_sites(
    x: PerParticle,
    u: PerParticle,
    ids: Integer[np.ndarray, " particles"] | None,
    guesses: Sequence[PerParticle],
    n: int,
) -> Sites | None:
    """Of the lattices that are hardly folded, the first with the fewest jumps; or else the least folded, or None.

    No order is taken on trust: one stray ID moves all that follow it by a site, which shears the sheet but folds none
    of it. `u` holds the velocities in any unit, and `guesses` are estimates of the displacements, for when they are
    too large to tell the nearest site.
    """
    best = None
    for order, name in _orders(x, ids, guesses, n):
        if (sites := _fit(x, u, order, n, name)) is not None and (best is None or _faults(sites) < _faults(best)):
            best = sites
            if not any(_faults(best)):
                break
    return best


def _faults(sites: Sites) -> tuple[float, int]:
    return sites.inverted if sites.inverted >= 0.01 else 0.0, sites.jumps


def _orders(
    x: PerParticle, ids: np.ndarray | None, guesses: Sequence[PerParticle], n: int
) -> Iterator[tuple[Order, str]]:
    """Yield the likely orders of the particles on the lattice, each with a name for how it was found."""
    if ids is not None:
        rank = (ids - ids.min()).astype(np.int64)
        order = _inverse(rank) if rank.max() == len(x) - 1 else np.argsort(ids, kind="stable")
        if order is not None:
            yield _along_axes(x, order, n, f"IDs from {int(ids.min())}")
    for guess in (0, *guesses):
        cell = (x - guess) * n
        phase = np.exp(2j * np.pi * cell[:: len(x) // 50_000 + 1]).mean(0)
        site = np.rint(cell - np.angle(phase) / (2 * np.pi)).astype(np.int64) % n
        if abs(phase).min() > 0.2 and (order := _inverse(np.ravel_multi_index(tuple(site.T), (n,) * 3))) is not None:
            yield order, "positions"
    yield _along_axes(x, np.arange(len(x)), n, "the order in the file")


def _inverse(permutation: Order) -> Order | None:
    inverse = np.full(len(permutation), -1)
    inverse[permutation] = np.arange(len(permutation))
    return inverse if inverse.min() >= 0 else None


def _along_axes(x: PerParticle, order: Order, n: int, name: str) -> tuple[Order, str]:
    """Of the six ways to count through a cube, choose the one in which the positions follow the count."""
    cube = order.reshape(n, n, n)
    axes = max(permutations(range(3)), key=lambda axes: abs(_phase(x, cube.transpose(axes))).sum())
    return cube.transpose(axes).ravel(), f"{name}, {'xyz'[axes.index(2)]} fastest"


def _phase(x: PerParticle, cube: Int[np.ndarray, "n n n"]) -> np.ndarray:
    """The circular mean of position minus site. It has length 1 for the right lattice, and nearly 0 for a wrong one."""
    site = np.random.default_rng(0).integers(len(cube), size=(20_000, 3))
    return np.exp(2j * np.pi * (x[cube[tuple(site.T)]] - site / len(cube))).mean(0)


def _fit(x: PerParticle, u: PerParticle, order: Order, n: int, name: str) -> Sites | None:
    """The lattice that puts the particles in this order, or None if their positions do not follow it."""
    phase = _phase(x, order.reshape(n, n, n))
    if not abs(phase).min() >= 0.7:
        return None
    shift = np.angle(phase) / (2 * np.pi)
    moved = x[order].reshape(n, n, n, 3) - np.moveaxis(np.indices((n,) * 3), 0, -1) / n - shift
    moved -= np.rint(moved)
    offset = (shift + moved.mean((0, 1, 2))) * n
    # Displacements average to zero, but for rounding and the second-order terms.
    offset = np.where(abs(offset - np.rint(2 * offset) / 2) < 0.01, np.rint(2 * offset) / 2, offset) + 0.0
    moved += shift - offset / n
    jumps, torn = _jumps(moved, u[order].reshape(moved.shape))
    a, b, c = (np.roll(moved, -1, axis) - moved + np.eye(3)[axis] / n for axis in range(3))
    return Sites(order, offset, moved, name, float(((np.cross(a, b) * c).sum(-1) <= 0).mean()), jumps, torn)


def _jumps(moved: Float[np.ndarray, "n n n 3"], u: Float[np.ndarray, "n n n 3"]) -> tuple[int, bool]:
    """Count the jumps between neighbours that the velocities do not explain, and say whether they are tears.

    A rough field has more small jumps than large ones. A tear has jumps of a spacing or more, and few in between.
    """
    rest = (moved - u * (np.vdot(u, moved) / max(np.vdot(u, u), 1e-300))) * len(moved)
    counts = np.zeros(3, np.int64)
    for axis in range(3):
        steps = abs(np.roll(rest, -1, axis) - rest)
        counts += [np.count_nonzero(steps > size) for size in (0.25, 0.5, 0.75)]
    over_a_quarter, over_a_half, whole = counts.tolist()
    return over_a_half, whole > 4 * (over_a_quarter - whole)
