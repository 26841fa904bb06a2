"""A group of MPI ranks, each with one device. Importing this module starts MPI."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import mpi4jax
from jaxtyping import Array, Int, PyTree
from mpi4py import MPI
from mpi4py.util import pkl5

from jcoldice.loops.derivatives import call_with_derivatives
from jcoldice.parallel.devices import DeviceGroup, Result

# Each use has its own communicator, so that messages from the host never meet those of a running program.
_DEVICES, _FAILURES, _HOSTS = MPI.COMM_WORLD.Clone(), MPI.COMM_WORLD.Clone(), pkl5.Intracomm(MPI.COMM_WORLD.Clone())


def _summed(x: Array) -> Array:
    return mpi4jax.allreduce(x, MPI.SUM, comm=_DEVICES)


def _exchanged(x: Array) -> Array:
    return mpi4jax.alltoall(x, comm=_DEVICES)


def _passed_on(by: int, x: Array) -> Array:
    return mpi4jax.sendrecv(x, x, (_HOSTS.rank + by) % _HOSTS.size, (_HOSTS.rank - by) % _HOSTS.size, comm=_DEVICES)


_EFFECTS = frozenset(jax.make_jaxpr(_summed)(0.0).effects)


def _linear(function: Callable[[Array], Array], transpose: Callable[[Array], Array], x: Array) -> Array:
    """Apply a linear function whose transpose is given, so that both modes of differentiation pass through it."""
    if not eqx.is_inexact_array(x):
        return function(x)
    return call_with_derivatives(
        function, lambda _, __, tangent: function(tangent), lambda _, __, bar, ___: transpose(bar), x, effects=_EFFECTS
    )


@dataclass(frozen=True)
class Ranks(DeviceGroup):
    @property
    def size(self) -> int:
        return _HOSTS.size

    @property
    def effects(self) -> frozenset:
        return _EFFECTS

    def rank(self) -> Int[Array, ""]:
        return jnp.int32(_HOSTS.rank)

    def sum(self, x: Array) -> Array:
        return _linear(_summed, _summed, x)

    def max(self, x: Array) -> Array:
        return mpi4jax.allreduce(jax.lax.stop_gradient(x), MPI.MAX, comm=_DEVICES)

    def all_to_all(self, x: Array) -> Array:
        return _linear(_exchanged, _exchanged, x)

    def from_neighbour(self, x: Array, by: int) -> Array:
        return _linear(partial(_passed_on, by), partial(_passed_on, -by), x)

    def _on_each(self, function: Callable[[PyTree, PyTree], tuple], own: PyTree, common: PyTree) -> tuple:
        # As in `shard_map`, the cotangent of a common result is shared out, and that of a common argument is summed.
        own, common = function(own, jax.tree.map(lambda x: _linear(jnp.asarray, _summed, x), common))
        return own, jax.tree.map(lambda x: _linear(jnp.asarray, lambda bar: bar / self.size, x), common)

    @property
    def processes(self) -> range:
        return range(self.size)

    @property
    def process(self) -> int:
        return _HOSTS.rank

    def meet_after_failure(self) -> None:
        _FAILURES.Barrier()

    def from_processes(self, value: Result) -> list[Result]:
        jax.effects_barrier()
        return _HOSTS.allgather(value)

    def _between_processes(self, parcels: list[Any]) -> list[Any]:
        jax.effects_barrier()
        return _HOSTS.alltoall(parcels)
