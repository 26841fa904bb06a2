"""The devices that share one run, and what they can do together. This base is one device alone.

A function given to `run` is written for one device, and calls the collectives where it needs the
others. Outside `run`, each array that differs between devices has a first axis that counts them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, Shaped

from jcoldice.aliases import Flag
from jcoldice.errors import InputError

Result = TypeVar("Result")


class Divided(eqx.Module):
    """A pytree whose arrays differ from device to device, but for the fields named in `common`."""

    common: ClassVar[tuple[str, ...]] = ()


class Each(Divided):
    value: Any


def own_and_common(tree: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves that differ between devices, and the rest, each with None in the others' places."""

    def marked(node: Any) -> Any:
        if not isinstance(node, Divided):
            return False
        return jax.tree.map_with_path(lambda path, _: path[0].name not in node.common, node)

    return eqx.partition(tree, jax.tree.map(marked, tree, is_leaf=lambda node: isinstance(node, Divided)))


@dataclass(frozen=True)
class DeviceGroup:
    # Inside `run`. Sums and exchanges have derivatives.

    @property
    def size(self) -> int:
        return 1

    @property
    def effects(self) -> frozenset:
        """What JAX must know of a function that calls the collectives."""
        return frozenset()

    @property
    def axes(self) -> list[tuple[str, int]]:
        """The names and sizes of the axes that JAX's collectives run over."""
        return []

    def first_part(self, tree: PyTree) -> PyTree:
        """Return what the first device sees of a tree within `run`."""
        own, common = own_and_common(tree)
        return tree if self.size == 1 else eqx.combine(jax.tree.map(lambda x: x[0], own), common)

    def rank(self) -> Int[Array, ""]:
        return jnp.int32(0)

    def sum(self, x: Array) -> Array:
        return x

    def max(self, x: Array) -> Array:
        return x

    def any(self, flag: Flag) -> Flag:
        return self.max(flag.astype(jnp.int32)) > 0

    def all_to_all(self, x: Shaped[Array, "devices *rest"]) -> Shaped[Array, "devices *rest"]:
        """Row i goes to device i, and comes from it."""
        return x

    def from_neighbour(self, x: Array, by: int) -> Array:
        """The array of the device whose rank is higher by so much. The ranks form a ring."""
        return x

    def gather(self, x: Shaped[Array, "*shape"]) -> Shaped[Array, "devices *shape"]:
        return self.all_to_all(jnp.broadcast_to(x, (self.size, *x.shape)))

    def run(self, function: Callable[..., Result], *args: PyTree) -> Result:
        arrays, constants = eqx.partition(args, eqx.is_array)

        def on_one(own: PyTree, common: PyTree) -> tuple[PyTree, PyTree]:
            own, common = own_and_common(function(*eqx.combine(jax.tree.map(lambda x: x[0], own), common, constants)))
            return jax.tree.map(lambda x: x[None], own), common

        return eqx.combine(*self._on_each(on_one, *own_and_common(arrays)))

    def _on_each(self, function: Callable[[PyTree, PyTree], tuple], own: PyTree, common: PyTree) -> tuple:
        return function(own, common)

    # On the host. Every process of the group must make the same calls.

    @property
    def processes(self) -> Sequence[int]:
        """The process that holds each device, counting from 0."""
        return [0]

    @property
    def process(self) -> int:
        return 0

    @property
    def ranks(self) -> list[int]:
        """The devices of this process."""
        return [rank for rank, process in enumerate(self.processes) if process == self.process]

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return self.process == 0

    def from_processes(self, value: Result) -> list[Result]:
        """One small value from each process."""
        return [value]

    def _between_processes(self, parcels: list[Any]) -> list[Any]:
        """Entry i goes to process i, and comes from it. None is for nothing."""
        return parcels

    def meet_after_failure(self) -> None:
        """Wait until every process has called this, whatever the others are waiting for meanwhile."""

    def from_devices(self, values: Sequence[Result]) -> list[Result]:
        """One small value from each device, given those of this process."""
        known = dict(
            pair for pairs in self.from_processes(list(zip(self.ranks, values, strict=True))) for pair in pairs
        )
        return [known[rank] for rank in range(self.size)]

    def deliver(self, parcels: Sequence[tuple[int, int, Result]]) -> list[list[Result]]:
        """Send each (source, target, value). For each device of this process, what it got, in order of source."""
        count = max(self.processes) + 1
        outbox = [
            [parcel for parcel in parcels if self.processes[parcel[1]] == process] or None for process in range(count)
        ]
        inbox = sorted(
            (parcel for some in self._between_processes(outbox) for parcel in some or ()), key=lambda p: p[0]
        )
        return [[value for _, target, value in inbox if target == rank] for rank in self.ranks]

    def together(self, action: Callable[[], Result]) -> Result:
        """The result of an action on each process. Bad input that any of them meets is raised on all."""
        result: Any = None
        try:
            result, failure = action(), None
        except InputError as error:
            failure = str(error)
        failures = [message for message in self.from_processes(failure) if message is not None]
        if failures:
            raise InputError(failures[0])
        return result

    def parts(self, tree: PyTree) -> list[PyTree]:
        """What each device of this process sees of a tree, in NumPy."""
        own, common = own_and_common(tree)
        leaves, structure = jax.tree.flatten(own)
        rows, common = [self._rows(leaf) for leaf in leaves], jax.tree.map(np.asarray, common)
        return [
            eqx.combine(jax.tree.unflatten(structure, [row[i] for row in rows]), common) for i in range(len(self.ranks))
        ]

    def joined(self, parts: Sequence[PyTree]) -> PyTree:
        """The reverse of `parts`."""
        own, common = zip(*map(own_and_common, parts), strict=True)
        return eqx.combine(jax.tree.map(lambda *rows: self._stacked(rows), *own), self.replicated(common[0]))

    def replicated(self, tree: PyTree) -> PyTree:
        """The common arrays, placed as `run` returns them, so that a second call compiles nothing."""
        own, common = own_and_common(tree)
        return eqx.combine(own, jax.tree.map(lambda x: self._everywhere(x) if eqx.is_array_like(x) else x, common))

    def as_constants(self, tree: PyTree) -> PyTree:
        """The same arrays, in a form that a compiled program may hold."""
        return tree

    def _rows(self, array: Array) -> list[np.ndarray]:
        return [np.asarray(array)[0, ...]]

    def _stacked(self, rows: Sequence[np.ndarray]) -> Array:
        return jnp.asarray(np.stack(rows))

    def _everywhere(self, array: Any) -> Array:
        return jnp.asarray(array)


ALONE = DeviceGroup()
