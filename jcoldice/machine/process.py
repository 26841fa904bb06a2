"""The settings of a whole process. Importing the package makes none of them."""

import ctypes
import gc
import os
import platform

import jax

from jcoldice.errors import InputError, counts_per_axis
from jcoldice.machine.cache import mend_on_warnings, open_cache
from jcoldice.machine.launch import set_flags, start_devices
from jcoldice.parallel.backends import Devices


def set_up_process(devices: int | None = None) -> Devices:
    """Set this process up as the command does, and return what to give as `devices` to the function that makes a sheet.

    Call it before JAX computes anything. It turns on float64 and the cache of compiled programs, sets XLA's flags, and
    keeps to a container's cores. Under `mpiexec` or `srun`, it also picks this process's GPUs and joins the others.

    Args:
        devices: How many devices share a run, as for `--devices`. On a CPU, it makes that many. By default a run has
            one device, or all that a launcher gives.
    """
    if devices is not None:
        counts_per_axis("devices", devices, 1)
    count = jax.config.values["jax_num_cpu_devices"]
    try:  # JAX refuses to change this number once it has started.
        for value in abs(count) + 1, count:
            jax.config.update("jax_num_cpu_devices", value)
    except RuntimeError:
        raise InputError("JAX has started, and would ignore the set-up; call set_up_process first of all") from None
    configure()
    keep_freed_memory()
    mend_on_warnings()
    return start_devices(devices)


def configure() -> None:
    """Set XLA's flags, turn on float64 and the cache of compiled programs, and collect garbage seldom."""
    jax.config.update("jax_enable_x64", True)
    set_flags()
    open_cache()
    collect_garbage_seldom()
    if jax.config.values["jax_logging_level"] in (None, "NOTSET") and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1":
        # On Intel CPUs, XLA logs pages of false alarms for each cached program. JAX's own warnings come back on.
        for level in ("CRITICAL", None):
            jax.config.update("jax_logging_level", level)


def collect_garbage_seldom() -> None:
    """Run Python's garbage collector less often, since it would search the millions of objects that tracing makes."""
    gc.set_threshold(100_000, 50, 100)


def keep_freed_memory() -> None:
    """Have glibc reuse each step's temporaries, instead of unmapping them and faulting them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)
