"""Find the lattice that a set of displaced particles came from. Lengths are in units of the box."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jcoldice.initial.numbering import Order, PerParticle, inverse, on_the_lattice, order_of, phase

#: The length of the mean phase that shows a lattice: in initial conditions, and after a run has moved the particles.
_CLEAR, _FAINT = 0.7, 0.35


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
    guesses: Iterable[PerParticle],
    n: int,
) -> Sites | None:
    """Of the lattices that are hardly folded, the first with the fewest jumps; or else the least folded, or None.

    No order is taken on trust: one stray ID moves all that follow it by a site, which shears the sheet but folds none
    of it. `u` holds the velocities in any unit, and `guesses` are estimates of the displacements, for when they are
    too large to tell the nearest site.
    """
    best = None
    for order, name in filter(None, _orders(x, ids, guesses, n)):
        sites = fitted(x, u, order, name, _CLEAR)
        if sites is not None and (best is None or _faults(sites) < _faults(best)):
            best = sites
            if not any(_faults(best)):
                break
    return best


def sites_by_ids(x: PerParticle, u: PerParticle, ids: Integer[np.ndarray, " particles"] | None, n: int) -> Sites | None:
    """The lattice that the IDs count through, however far the particles have moved, or None.

    Nothing would show a stray ID in a wound sheet, so the IDs must rise in equal steps.
    """
    if ids is None or (order := order_of(ids)) is None or np.ptp(steps := np.diff(ids[order])) or not steps[0]:
        return None
    found = on_the_lattice(x, order, n, f"IDs from {int(ids.min())}")
    return found and fitted(x, u, *found)


def _faults(sites: Sites) -> tuple[float, int]:
    return sites.inverted if sites.inverted >= 0.01 else 0.0, sites.jumps


def _orders(
    x: PerParticle, ids: np.ndarray | None, guesses: Iterable[PerParticle], n: int
) -> Iterator[tuple[Order, str] | None]:
    """Yield the likely orders of the particles on the lattice, each with a name for how it was found."""
    if ids is not None and (order := order_of(ids)) is not None:
        yield on_the_lattice(x, order, n, f"IDs from {int(ids.min())}")
    for guess in chain([0], guesses):
        cell = (x - guess) * n
        turn = np.exp(2j * np.pi * cell[:: len(x) // 50_000 + 1]).mean(0)
        site = np.rint(cell - np.angle(turn) / (2 * np.pi)).astype(np.int64) % n
        if abs(turn).min() > 0.2 and (order := inverse(np.ravel_multi_index(tuple(site.T), (n,) * 3))) is not None:
            yield order, "positions"
    yield on_the_lattice(x, np.arange(len(x)), n, "the order in the file")


def fitted(x: PerParticle, u: PerParticle, order: Order, name: str, least_phase: float = _FAINT) -> Sites | None:
    """The lattice that puts the particles in this order, or None if their positions do not follow it.

    It works plane by plane, so that a large file needs little more memory than the result.
    """
    n = round(len(order) ** (1 / 3))
    cube = order.reshape(n, n, n)
    turn = phase(x, cube)
    if not abs(turn).min() >= least_phase:
        return None
    shift, moved, sites = np.angle(turn) / (2 * np.pi), x[cube], np.moveaxis(np.indices((1, n, n)), 0, -1)[0]
    for i, plane in enumerate(moved):
        plane -= np.add(sites, [i, 0, 0]) / n
        plane -= shift
        plane -= np.rint(plane)
    offset = (shift + moved.mean((0, 1, 2))) * n
    # Displacements average to zero, but for rounding and the second-order terms.
    offset = np.where(abs(offset - np.rint(2 * offset) / 2) < 0.01, np.rint(2 * offset) / 2, offset) + 0.0
    moved += shift - offset / n
    slope = sum(np.vdot(u[rows], plane) for rows, plane in zip(cube, moved, strict=True)) / max(np.vdot(u, u), 1e-300)
    inverted, counts = 0, np.zeros(3, np.int64)
    for i in range(n):
        pair = moved[[i, (i + 1) % n]]
        a, b, c = _differences(pair) + np.eye(3)[:, None, None] / n
        inverted += int(((np.cross(a, b) * c).sum(-1) <= 0).sum())
        # These are the jumps between neighbours that the velocities do not explain.
        jumps = n * abs(_differences(pair - slope * u[cube[[i, (i + 1) % n]]]))
        counts += [np.count_nonzero(jumps > size) for size in (0.25, 0.5, 0.75)]
    # A rough field has more small jumps than large ones. A tear has jumps of a spacing or more, and few in between.
    over_a_quarter, over_a_half, whole = counts.tolist()
    return Sites(order, offset, moved, name, float(inverted / n**3), over_a_half, whole > 4 * (over_a_quarter - whole))


def _differences(pair: Float[np.ndarray, "2 n n 3"]) -> Float[np.ndarray, "3 n n 3"]:
    """Return the change of a field from each site in the first of two planes to the next site on each axis."""
    return np.stack([pair[1], np.roll(pair[0], -1, 0), np.roll(pair[0], -1, 1)]) - pair[0]
