"""The sum over all close pairs, in memory that does not depend on how they cluster.

The nodes are sorted into columns as wide as the force's reach, and along each column into blocks. A tile is one block
of targets with one of sources. There is no list of neighbours: only the length of the loop over tiles follows the
clustering, and so nothing can overflow.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jcoldice.aliases import Count, Flag
from jcoldice.forces.pairs.kernel import Kernel
from jcoldice.loops.blocks import add_at, apart, only_if, take
from jcoldice.loops.derivatives import call_with_derivatives
from jcoldice.loops.forms import on_accelerator
from jcoldice.parallel.devices import DeviceGroup

#: A node has a place and a mass. The derivatives of the energy by those are minus its force, and its potential.
Nodes = Float[Array, "nodes columns"]
#: These are the places, and for sources the masses too, of one block of nodes for each tile.
Tiles = Float[Array, "tiles _columns block"]
_BLOCK, _LAYERS_A_REACH = 16, 4
#: A turn of the loop takes so many tiles on a CPU, and on an accelerator, which waits for the host at each turn.
_TILES = 128, 2**16


def energy_gradient(nodes: Nodes, kernel: Kernel, devices: DeviceGroup, by_mass: Flag | bool = True) -> Nodes:
    """Return the derivatives of the pairs' energy by each node's place, and by its mass or else zero.

    The devices share the targets. The Jacobian is that energy's Hessian, which is symmetric. So reverse mode is forward
    mode, and stores nothing.
    """

    def share(inputs: tuple[Nodes, Count, Flag]) -> Nodes:
        return _sums(*inputs, devices.size, kernel)

    def along(direction: Nodes, nodes: Nodes, rank: Count, by_mass: Flag) -> Nodes:
        return jax.jvp(lambda nodes: share((nodes, rank, by_mass)), (nodes,), (direction,))[1]

    def pull_back(inputs: tuple, _: None, cotangent: Nodes, __: tuple) -> tuple:
        direction = cotangent.at[:, -1].multiply(inputs[2].astype(cotangent.dtype))
        return along(direction, inputs[0], inputs[1], jnp.bool_(True)), None, None

    inputs = devices.gather(nodes).reshape(-1, nodes.shape[1]), devices.rank(), jnp.asarray(by_mass)
    sums = call_with_derivatives(share, lambda inputs, _, ways: along(ways[0], *inputs), pull_back, inputs, twice=True)
    return devices.all_to_all(sums.reshape(devices.size, *nodes.shape)).sum(0)


class _Columns(NamedTuple):
    """The order of the nodes. Each column is padded to whole blocks, and is cut into layers to find a place in it.

    Attributes:
        slots: The slot of each node. Those without mass share one that no block holds.
        begins: How many nodes come before each layer of each column.
        blocks: How many blocks come before each column.
    """

    shape: tuple[int, ...]
    slots: Int[Array, " nodes"]
    begins: Int[Array, " layers"]
    blocks: Int[Array, " ends"]

    @classmethod
    def of(
        cls, x: Float[Array, "nodes dim"], mass: Float[Array, " nodes"], shape: tuple, box: tuple, spare: int
    ) -> "_Columns":
        cell, count, layers = jnp.int32(0), math.prod(shape), shape[-1]
        for along, n, side in zip(x.T, shape, box, strict=True):
            cell = cell * n + jnp.clip((along * (n / side)).astype(jnp.int32), 0, n - 1)
        cell, ranks = jnp.where(mass > 0, cell, count), jnp.arange(len(x), dtype=jnp.int32)
        begins = jnp.cumsum(add_at(jnp.zeros(count + 2, jnp.int32), cell + 1, jnp.int32(1)), dtype=jnp.int32)
        first = begins[: count + 1 : layers]
        blocks = jnp.cumulative_sum(-(-jnp.diff(first) // _BLOCK), dtype=jnp.int32, include_initial=True)
        cell, order = jax.lax.sort_key_val(cell, ranks)
        slots = jnp.where(cell < count, take(blocks * _BLOCK - first, cell // layers) + ranks, spare)
        return cls(shape, jnp.zeros_like(slots).at[order].set(slots, unique_indices=True), begins, blocks)

    def runs(self, targets: Float[Array, "blocks columns block"], kernel: Kernel) -> tuple[Array, ...]:
        """Return the blocks that each target meets in each column around it, which may wrap around the column's end.

        A run is given by its column's first block and number of blocks, and its own start and length within those.
        """
        (*sides, layers), column = self.shape, jnp.int32(0)
        steps = np.array(list(product((-1, 0, 1), repeat=len(sides))), np.int32)
        for axis, (n, side) in enumerate(zip(sides, kernel.box, strict=False)):
            own = jnp.clip((targets[:, axis, :1] * (n / side)).astype(jnp.int32), 0, n - 1)
            column = column * n + (own + steps[None, :, axis]) % n
        z, live = targets[:, -2] * (layers / kernel.box[-1]), targets[:, -1] > 0
        reach = kernel.wide * layers / kernel.box[-1]
        low = jnp.floor(jnp.where(live, z, layers).min(1, keepdims=True) - reach).astype(jnp.int32)
        high = jnp.floor(jnp.where(live, z, 0).max(1, keepdims=True) + reach).astype(jnp.int32) + 1
        first, count = take(self.blocks, column), take(jnp.diff(self.blocks), column)
        before = take(self.begins, column * layers)

        def blocks_before(layer: Array, rounding: int) -> Array:
            rank = take(self.begins, column * layers + layer % layers) - before
            return layer // layers * count + (rank + rounding) // _BLOCK

        start = blocks_before(low, 0)
        length = jnp.where(live[:, :1], blocks_before(high, _BLOCK - 1) - start, 0)
        return tuple(each.ravel() for each in (first, jnp.maximum(count, 1), start, length))


def _sums(nodes: Nodes, rank: Count, by_mass: Flag, devices: int, kernel: Kernel) -> Nodes:
    """Return the sums for this device's share of the blocks, and zero for the other nodes."""
    *sides, layers = (int(side / kernel.wide + 1e-9) for side in kernel.box)
    shape, box, tiles = (
        (*sides, _LAYERS_A_REACH * layers),
        np.array([kernel.box], nodes.dtype),
        _TILES[on_accelerator()],
    )
    capacity = -(-(len(nodes) // _BLOCK + math.prod(sides)) // devices) * devices
    x, mass = nodes[:, :-1] - box * jnp.floor(nodes[:, :-1] / box), nodes[:, -1]
    columns = _Columns.of(*jax.lax.stop_gradient((x, mass)), shape, kernel.box, capacity * _BLOCK)
    blocks = jnp.zeros((capacity * _BLOCK, nodes.shape[1]), nodes.dtype)
    blocks = blocks.at[columns.slots].add(jnp.column_stack([x, mass]), mode="drop")
    blocks = blocks.reshape(capacity, _BLOCK, -1).swapaxes(1, 2)
    places = blocks[:, :-1]
    own = jnp.arange(0, capacity, devices, dtype=jnp.int32) + rank
    *runs, lengths = columns.runs(jax.lax.stop_gradient(take(blocks, own)), kernel)
    # This count may wrap around 2^32. Only its differences within one turn are used.
    ends = jnp.cumsum(jnp.pad(lengths, (0, tiles)), dtype=jnp.int32)
    table = jnp.stack([jnp.repeat(own, len(lengths) // len(own)), *runs[:2], runs[2] + lengths], 1)

    def turn(loop: tuple) -> tuple:
        passed, done, pull, potential = loop
        ahead, tile = jax.lax.dynamic_slice_in_dim(ends, passed, tiles) - done, jnp.arange(tiles, dtype=jnp.int32)
        run = jnp.searchsorted(ahead, tile, "right", method="scan_unrolled" if on_accelerator() else "compare_all")
        target, first, count, end = table.at[passed + run].get(mode="clip").T
        image, source = jnp.divmod(end + tile - ahead.at[run].get(mode="clip"), count)
        sources = take(blocks, first + source)
        at, target = _nearest(take(places, target), sources, image, kernel), jnp.where(run < tiles, target, capacity)
        pull = pull.at[target].add(_pull(kernel, at, sources), mode="drop")
        potential = potential.at[target].add(only_if(by_mass, partial(_potential, kernel), at, sources), mode="drop")
        return passed + (ahead <= tiles).sum(dtype=jnp.int32), done + jnp.minimum(ahead[-1], tiles), pull, potential

    start = jnp.int32(0), jnp.int32(0), jnp.zeros_like(places), jnp.zeros_like(blocks[:, -1])
    *_, pull, potential = jax.lax.while_loop(lambda loop: loop[0] < len(lengths), turn, start)
    sums = pull.swapaxes(1, 2).reshape(-1, len(shape)), potential.ravel()
    pull, potential = (each.at[columns.slots].get(mode="fill", fill_value=0) for each in sums)
    return jnp.column_stack([-mass[:, None] * pull, potential])


def _nearest(targets: Tiles, sources: Tiles, image: Int[Array, " tiles"], kernel: Kernel) -> Tiles:
    """Move the targets to the image that their sources meet. Across the columns, that is the nearest one."""
    box, is_along = np.array([kernel.box], targets.dtype), np.arange(len(kernel.box))[None] == len(kernel.box) - 1
    across = jnp.round((sources[:, :-1, 0] - targets[:, :, 0]) / box)
    return targets + (box * jnp.where(is_along, -image[:, None].astype(box.dtype), across))[..., None]


def _for_each_pair(function: Callable[[Array], Array], at: Tiles, sources: Tiles) -> Float[Array, "tiles block block"]:
    squares = ((sources[:, axis, :, None] - at[:, axis, None]) ** 2 for axis in range(at.shape[1]))
    return sources[:, -1, :, None] * function(reduce(jnp.add, squares))


def _pull(kernel: Kernel, at: Tiles, sources: Tiles) -> Tiles:
    # On a CPU, this fence and the unrolled sum are several times quicker than one reduction.
    weights = apart(partial(_for_each_pair, kernel.pull), at, sources)
    return reduce(jnp.add, (weights[:, None, j] * (sources[:, :-1, j, None] - at) for j in range(_BLOCK)))


def _potential(kernel: Kernel, at: Tiles, sources: Tiles) -> Float[Array, "tiles block"]:
    return _for_each_pair(kernel.potential, at, sources).sum(1)
