"""Cut the Peano-Hilbert curve so that every device has the same work, which is step (vi) of section 4."""

from collections.abc import Sequence
from functools import singledispatch

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jcoldice.mesh_arrays.kuhn import even_cuts
from jcoldice.mesh_arrays.pieces import END, Cuts, dealt, first_reach, placed, simplex_keys, whole_piece
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.mesh_arrays.window import within_reach
from jcoldice.parallel.devices import DeviceGroup

#: No device gets much more than this many times the mean number of simplices, whatever they cost.
MEMORY_IMBALANCE = 2.0

Totals = Float[np.ndarray, " devices"]


def balanced_cuts(
    pieces: Sequence[Sheet], costs: Sequence[np.ndarray], devices: DeviceGroup
) -> tuple[Cuts, Totals, Totals]:
    """Cuts that give every device the same cost, with each device's resulting count of simplices and cost.

    Where memory demands it, the cuts give more nearly equal counts instead. The pieces may be divided in any way, and
    stay where they are, since the cuts are found by bisection.
    """
    tables = []
    for piece, cost in zip(pieces, costs, strict=True):
        keys, place = np.unique(simplex_keys(piece), return_inverse=True)
        sums = [np.bincount(place, weights, len(keys)) for weights in (None, cost[: len(place)])]
        tables.append((keys, np.pad(np.cumsum(sums, 1, float), [(0, 0), (1, 0)])))

    def before(cuts: Cuts) -> Float[np.ndarray, "2 cuts"]:
        """The count and the cost of the simplices that lie before each cut, over all devices."""
        own = np.sum([running[:, np.searchsorted(keys, cuts)] for keys, running in tables], 0)
        return np.sum(devices.from_processes(own), 0)

    totals, shares = before(np.array([END])), np.arange(1, devices.size) / devices.size
    for by_count in (0, 0.1, 0.25, 1 / MEMORY_IMBALANCE):
        mix = np.array([by_count, 1 - by_count]) / totals[:, 0]
        cuts = np.zeros(devices.size - 1, np.int64)
        for bit in reversed(range(30)):
            cuts += (mix @ before(cuts + (1 << bit)) <= shares) << bit
        # The next cell takes each device past its share, but perhaps by less than it now lacks.
        cuts += mix @ (before(cuts) + before(cuts + 1)) < 2 * shares
        cuts = np.concatenate([[0], cuts, [END]])
        counts, cost = np.diff(before(cuts))
        if counts.max() <= MEMORY_IMBALANCE * counts.mean():
            break
    return cuts, counts, cost


@singledispatch
def dealt_out(start: Sheet, group: DeviceGroup) -> Sheet:
    """Put a sheet from any devices on these, in even parts."""
    whole = whole_piece(start)
    if group.size == 1:
        whole = jax.tree.map(jnp.asarray, whole)
        return whole.with_capacity(max(whole.least_capacity(), start.capacity * start.devices.size))
    cuts = even_cuts(start.lattice, group)
    pieces = dealt(
        [(0, whole)] if group.leads else [(group.ranks[0], whole.changed(lambda x: x[:0], lambda x: x[:0]))],
        cuts,
        group,
    )
    capacity = -(-start.capacity * start.devices.size // group.size)
    return within_reach(placed(pieces, cuts, group, capacity, first_reach(pieces, start.lattice, group)), anew=True)
