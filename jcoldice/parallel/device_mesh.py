"""A group of JAX devices, on one host or, after `jax.distributed.initialize`, on several."""

import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jcoldice.parallel.devices import DeviceGroup, Result

AXIS = "devices"
_OWN, _COMMON = PartitionSpec(AXIS), PartitionSpec()
_BARRIER_SECONDS = 3600


@dataclass(frozen=True)
class DeviceMesh(DeviceGroup):
    members: tuple[Any, ...]

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.members), (AXIS,))

    @property
    def axes(self) -> list[tuple[str, int]]:
        return [(AXIS, self.size)]

    def rank(self) -> Int[Array, ""]:
        return jax.lax.axis_index(AXIS)

    def sum(self, x: Array) -> Array:
        return jax.lax.psum(x, AXIS)

    def max(self, x: Array) -> Array:
        return jax.lax.pmax(jax.lax.stop_gradient(x), AXIS)

    def all_to_all(self, x: Array) -> Array:
        return jax.lax.all_to_all(x, AXIS, 0, 0, tiled=True)

    def from_neighbour(self, x: Array, by: int) -> Array:
        return jax.lax.ppermute(x, AXIS, [((rank + by) % self.size, rank) for rank in range(self.size)])

    def _on_each(self, function: Callable[[PyTree, PyTree], tuple], own: PyTree, common: PyTree) -> tuple:
        specs = _OWN, _COMMON
        spread = jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False)
        return jax.jit(spread)(own, common)

    @property
    def _hosts(self) -> list[int]:
        return list(dict.fromkeys(device.process_index for device in self.members))

    @property
    def processes(self) -> Sequence[int]:
        hosts = self._hosts
        return [hosts.index(device.process_index) for device in self.members]

    @property
    def process(self) -> int:
        return self._hosts.index(jax.process_index())

    @property
    def _one_on_each_host(self) -> "DeviceMesh":
        return DeviceMesh(tuple(self.members[self.processes.index(host)] for host in range(len(self._hosts))))

    def from_processes(self, value: Result) -> list[Result]:
        if len(self._hosts) == 1:
            return [value]
        data = pickle.dumps(value)
        longest = self._gathered(np.array(len(data), np.int32)).max()
        return [pickle.loads(row.tobytes()) for row in self._gathered(_padded(data, longest))]

    def _gathered(self, row: np.ndarray) -> np.ndarray:
        """Return the rows of all the group's processes.

        JAX's own gather needs every process of the job to take part, and cannot be called while `jit` traces.
        """
        devices = self._one_on_each_host
        return np.asarray(_gather(devices._stacked([row]), devices).addressable_data(0))

    def _between_processes(self, parcels: list[Any]) -> list[Any]:
        count, me = len(parcels), self.process
        data = [b"" if parcel is None or i == me else pickle.dumps(parcel) for i, parcel in enumerate(parcels)]
        sizes = np.array(self.from_processes([len(some) for some in data]))
        received = [parcel if i == me else None for i, parcel in enumerate(parcels)]
        for shift in range(1, count):
            longest = np.roll(sizes, -shift, 1).diagonal().max()
            if longest:
                row = self._sent(_padded(data[(me + shift) % count], longest), shift)
                received[me - shift] = pickle.loads(row.tobytes()) if sizes[me - shift, me] else None
        return received

    def as_constants(self, tree: PyTree) -> PyTree:
        def whole(array: Array) -> np.ndarray:
            return np.asarray(array) if array.is_fully_replicated else np.stack(self.from_devices(self._rows(array)))

        # All hosts compile one program, so each needs all of its constants.
        return tree if len(self._hosts) == 1 else jax.tree.map(whole, tree)

    def meet_after_failure(self) -> None:
        """Wait at a barrier of JAX's coordinator, since the devices' own channel may be in the middle of an exchange.

        The coordinator has only a private name. If a version of JAX lacks it, this waits as if the others never came,
        so that the command reports the failure after its own time limit and ends the job.
        """
        try:
            from jax._src import distributed

            state: Any = distributed.global_state
            wait_at_barrier = state.client.wait_at_barrier
        except (ImportError, AttributeError):
            time.sleep(_BARRIER_SECONDS)
        else:
            wait_at_barrier("jcoldice failure", 1000 * _BARRIER_SECONDS)

    def _sent(self, row: np.ndarray, shift: int) -> np.ndarray:
        """Send a row, and return that of the process `shift` before this one."""
        devices = self._one_on_each_host
        return devices._rows(_pass_on(devices._stacked([row]), devices, shift))[0]

    def _rows(self, array: Array) -> list[np.ndarray]:
        shards = {
            shard.device: shard.data
            for shard in jax.device_put(array, NamedSharding(self.mesh, _OWN)).addressable_shards
        }
        return [np.asarray(shards[self.members[rank]])[0, ...] for rank in self.ranks]

    def _stacked(self, rows: Sequence[np.ndarray]) -> Array:
        shards = [
            jax.device_put(np.asarray(row)[None], self.members[rank])
            for row, rank in zip(rows, self.ranks, strict=True)
        ]
        shape = self.size, *np.shape(rows[0])
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(self.mesh, _OWN), shards)

    def _everywhere(self, array: Any) -> Array:
        if isinstance(array, jax.core.Tracer):
            return array
        shards = [jax.device_put(np.array(array), self.members[rank]) for rank in self.ranks]
        return jax.make_array_from_single_device_arrays(np.shape(array), NamedSharding(self.mesh, _COMMON), shards)


@partial(jax.jit, static_argnames="devices")
def _gather(rows: Array, devices: DeviceMesh) -> Array:
    gather = partial(jax.lax.all_gather, axis_name=AXIS, tiled=True)
    return jax.shard_map(gather, mesh=devices.mesh, in_specs=_OWN, out_specs=_COMMON, check_vma=False)(rows)


@partial(jax.jit, static_argnames=("devices", "shift"))
def _pass_on(rows: Array, devices: DeviceMesh, shift: int) -> Array:
    send = partial(devices.from_neighbour, by=-shift)
    return jax.shard_map(send, mesh=devices.mesh, in_specs=_OWN, out_specs=_OWN, check_vma=False)(rows)


def _padded(data: bytes, longest: int) -> np.ndarray:
    """Pad the bytes to a power of two, so that few lengths are compiled. A pickle knows where it ends."""
    return np.frombuffer(data.ljust(1 << max(10, int(longest - 1).bit_length()), b"\0"), np.uint8)
