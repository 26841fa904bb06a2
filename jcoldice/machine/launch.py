"""Which devices and processes a run has, and the flags that XLA starts with."""

import os
from contextlib import suppress

import jax

from jcoldice.errors import InputError
from jcoldice.machine.cluster import launched_rank, launched_size, number, own_gpus
from jcoldice.machine.control_groups import allowed_cores, own_cores
from jcoldice.parallel.backends import group_of
from jcoldice.parallel.devices import ALONE, DeviceGroup

#: Each core has a window on the grid, and beyond this many the windows outweigh the sheet.
_MOST_CORES = 8
#: No program takes so many seconds to compile.
_NEVER = 1e9
XLA_FLAGS = (
    # XLA would spread each device's loops over all cores, which makes their rounding depend on how many there are.
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
    # This pass moves one reshape along a long formula in each round, and every round runs the other passes again.
    "--xla_disable_hlo_passes=reshape-mover",
    # By default, XLA ends a run in which one device waits 40 s for the others.
    "--xla_cpu_collective_call_terminate_timeout_seconds=86400",
    # Between processes it allows 1,800 s, and the others may wait longer than that while the leader measures.
    "--xla_cpu_collective_timeout_seconds=86400",
)
#: This flag picks the older emitter for all but scatters. It compiles in a third less time, and steps a little slower.
_OLDER_LOOPS = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"


def require_one_process(command: str) -> None:
    if launched_size() > 1:
        raise InputError(
            f"{command} uses all the cores or accelerators of one machine by itself; start it without mpiexec or srun"
        )


def _launcher() -> str | None:
    return "jax" if "JAX_COORDINATOR_ADDRESS" in os.environ else "mpi" if launched_size() > 1 else None


def start_devices(devices: int | None) -> DeviceGroup:
    """Start the devices that --devices and the launcher ask for, and return them as a group."""
    if _launcher() == "jax":
        return _distributed(devices)
    if _launcher() is None:
        _make_host_devices(devices or 1)
        return group_of(devices or 1)
    if devices not in (None, 1):
        raise InputError("under MPI each rank has one device; leave --devices out, or start it without mpiexec")
    for kind in "cuda", "rocm":
        jax.config.update(f"jax_{kind}_visible_devices", str((own_gpus(several=False) or [0])[0]))
    group = group_of("mpi")
    ranks = launched_size()
    if group.size < ranks:
        raise InputError(
            f"the launcher started {ranks} ranks, and MPI sees {group.size}; use the mpiexec of the MPI library "
            "that mpi4py loads"
        )
    if _handles_are_addresses():
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _NEVER)
    return group


def _handles_are_addresses() -> bool:
    """Say whether MPI names a communicator by its address, as Open MPI does.

    mpi4jax compiles that name into each program, and the address is new in each process, so no later run could use one.
    """
    from mpi4py import MPI

    return abs(MPI.COMM_WORLD.handle) >= 2**32


def _distributed(devices: int | None) -> DeviceGroup:
    rank = launched_rank()
    count = number("JAX_NUM_PROCESSES") or (None if rank is None else launched_size())
    if devices is not None:
        _make_host_devices(-(-devices // (count or 1)))
    # The preemption service would take SIGTERM for itself, and JAX's cluster detection would give each task one GPU.
    jax.config.update("jax_enable_preemption_service", False)
    detection = None if rank is None else "deactivate"
    jax.distributed.initialize(None, count, rank, own_gpus(several=True), cluster_detection_method=detection)
    if devices not in (None, jax.device_count()):
        raise InputError(f"--devices is {devices}, and the processes have {jax.device_count()}; leave it out")
    return group_of(jax.device_count())


def idle_cores() -> DeviceGroup:
    """Return the cores that a run without --devices may move to. Call this before JAX starts."""
    if _launcher():
        return ALONE
    count = min(usable_cores(), _MOST_CORES)
    _make_host_devices(count)
    return group_of(min(count, jax.device_count())) if jax.default_backend() == "cpu" else ALONE


def usable_cores() -> int:
    """Count the cores that this process may run on, unless the user has chosen a number of devices."""
    return number("JAX_NUM_CPU_DEVICES") or own_cores()


def set_flags() -> None:
    """Put jcoldice's flags before the user's, and size XLA's pool of threads, which knows of no quota."""
    given, choice = os.environ.get("XLA_FLAGS", "").split(), "--xla_cpu_use_fusion_emitters"
    others = [flag for flag in given if not flag.startswith(choice)]
    if jax.__version_info__ >= (0, 11):  # These have the newer emitter alone, and abort on the flag that chose it.
        given = others
    elif given == others:
        given = [_OLDER_LOOPS, *given]
    os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys([*XLA_FLAGS, *given]))
    if "NPROC" not in os.environ and own_cores() < allowed_cores():
        os.environ.setdefault("PJRT_NPROC", str(own_cores()))


def _make_host_devices(count: int) -> None:
    if count > 1:
        with suppress(RuntimeError):  # If JAX has started already, it keeps the devices that it has.
            jax.config.update("jax_num_cpu_devices", count)
