"""Drop rows from a sheet under `jit`, and with them the nodes that nothing uses any longer."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped

from jcoldice.loops.blocks import running_count, take
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.seam import Seam


def compacted(sheet: Sheet, kept: Bool[Array, " simplices"], nodes: int, capacity: int) -> Sheet:
    """The sheet of the kept rows, particles first, in arrays of the given sizes. Its counts may exceed those sizes."""
    places = jnp.where(kept[:, None], sheet.simplices, len(sheet.u))
    used = jnp.zeros(len(sheet.u), bool).at[places].set(True, mode="drop")
    numbers, particles = running_count(used), running_count(kept & (sheet.level < 0))
    simplices = particles[-1] + running_count(kept & (sheet.level >= 0))
    node_source = _sources(numbers, used, nodes)
    row_source = _sources(jnp.where(sheet.level < 0, particles, simplices), kept, capacity)
    sheet = sheet.replace(simplices=take(numbers, sheet.simplices) - 1)
    sheet = sheet.changed(lambda x: _moved(x, node_source), lambda x: _moved(x, row_source))
    particle_count = None if sheet.particle_count is None else particles[-1]
    sheet = sheet.replace(node_count=numbers[-1], simplex_count=simplices[-1], particle_count=particle_count)
    return (
        sheet if sheet.partition is None else sheet.with_seam(Seam.blank(sheet.devices.size, sheet.partition.seam.room))
    )


def _sources(places: Int[Array, " old"], kept: Bool[Array, " old"], size: int) -> Int[Array, " new"]:
    """The old row for each new one, given the new places counted from 1. The padding gets a row out of range."""
    old = jnp.arange(len(kept), dtype=jnp.int32)
    return jnp.full(size, len(kept), jnp.int32).at[jnp.where(kept, places - 1, size)].set(old, mode="drop")


def _moved(array: Shaped[Array, "old ..."], source: Int[Array, " new"]) -> Shaped[Array, "new ..."]:
    return array.at[source].get(mode="fill", fill_value=0)
