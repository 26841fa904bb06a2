"""The members of a vmap, dealt out to several devices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree


def vmap_over_devices(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map `function` over the first axis of every argument, like `jax.vmap`, but spread over the local devices.

    A CPU is one device unless, before JAX computes anything, `jax.config.update("jax_num_cpu_devices", n)`
    makes it n. The members then run on n cores.
    """

    def call(*args: PyTree) -> PyTree:
        members = len(jax.tree.leaves(args)[0])
        each = -(-members // jax.local_device_count())
        devices = jax.local_devices()[: -(-members // each)]
        if len(devices) == 1:
            return jax.vmap(function)(*args)
        # Neighbours tend to cost alike, so they go to different devices. The last member fills any gap.
        dealt = np.arange(each * len(devices)).reshape(each, -1).T.ravel()
        mesh, split = Mesh(np.array(devices), ("members",)), PartitionSpec("members")
        spread = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        results = spread(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[np.minimum(dealt, members - 1)], args))
        return jax.tree.map(lambda leaf: leaf[np.argsort(dealt)[:members]], results)

    return jax.jit(call)
