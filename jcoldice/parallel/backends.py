"""Turn the `devices` that a user names into a group of devices."""

from collections.abc import Sequence
from typing import Any

import jax

from jcoldice.errors import InputError
from jcoldice.parallel.device_mesh import DeviceMesh
from jcoldice.parallel.devices import ALONE, DeviceGroup

#: A user names a number of `jax.devices()`, a list of devices, or "mpi".
Devices = int | Sequence[Any] | str | DeviceGroup


def group_of(devices: Devices) -> DeviceGroup:
    if isinstance(devices, DeviceGroup):
        return devices
    if isinstance(devices, str) and devices == "mpi":
        try:
            from jcoldice.parallel.mpi import Ranks
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"running on MPI ranks needs mpi4py and mpi4jax ({str(error).splitlines()[0]}); install the extra "
                "'mpi' as docs/parallel.md describes, or use several devices in one process"
            ) from None
        return Ranks() if Ranks().size > 1 else ALONE
    if type(devices) is int and devices > 0:
        if devices > jax.device_count():
            raise InputError(
                f"{devices} devices were asked for, and JAX has {jax.device_count()}; ask for fewer, or on a CPU "
                f'call jax.config.update("jax_num_cpu_devices", {devices}) before JAX computes anything'
            )
        return ALONE if devices == 1 else DeviceMesh(tuple(jax.devices()[:devices]))
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(device, jax.Device) for device in listed) or len(set(listed)) < len(listed):
        raise InputError(
            f'devices must be a count above zero, a list of distinct JAX devices or "mpi", not {devices!r}'
        )
    return ALONE if len(listed) == 1 else DeviceMesh(listed)
