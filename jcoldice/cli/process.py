"""Process-wide settings, which a command may make and a library may not."""

import ctypes
import gc
import os
import platform
import signal
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import psutil
import typer
from platformdirs import user_cache_path

from jcoldice.cli.launch import fail_together
from jcoldice.cli.streams import complain
from jcoldice.errors import InputError, RunError
from jcoldice.parallel.devices import ALONE, DeviceGroup
from jcoldice.run.job import Requests

_NAMES = "SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1"
HANDLED_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


def configure() -> None:
    """Turn on float64 and the cache of compiled programs, and collect garbage seldom."""
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(user_cache_path("jcoldice")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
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


class Signals:
    """SIGUSR1 asks for a checkpoint; the others for a checkpoint and a stop. A second SIGINT kills."""

    def __init__(self) -> None:
        self.requests = Requests(began=time.monotonic() - (time.time() - psutil.Process().create_time()))
        self.stopped_by: int | None = None
        for number in HANDLED_SIGNALS:
            # Under nohup, SIGHUP is ignored already, and the run is meant to outlive its terminal.
            if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._handle)

    def ask_for_checkpoint(self) -> None:
        self.requests.checkpoint = True

    def _handle(self, number: int, _: Any) -> None:
        self.ask_for_checkpoint()
        if number != getattr(signal, "SIGUSR1", None):
            self.requests.stop, self.stopped_by = True, number
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def plain_messages(devices: DeviceGroup = ALONE) -> Iterator[None]:
    """Print each warning as one line, and each error as one message. Bad input exits with 2, a failed run with 1."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if devices.leads:
            # The library names its argument, which is a flag here.
            complain(f"warning: {message}".replace('give units="Mpc/h"', "give --units Mpc/h"))

    with warnings.catch_warnings():
        warnings.showwarning = show
        ignore_cache_warnings()
        try:
            yield
        except Exception as error:
            explained = explain(error)
            if isinstance(error, BrokenPipeError) or (explained is None and devices.size == len(devices.ranks)):
                raise
            message, status = explained or (traceback.format_exc(), 1)
            fail_together(devices, f"error: {message}", status)
            raise typer.Exit(status) from None


def ignore_cache_warnings() -> None:
    """Hide JAX's warnings of a cache entry that it cannot read or write, which only costs a compilation."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def explain(error: Exception) -> tuple[str, int] | None:
    """Return the message and the exit status for an error that a user can cure, and None for any other."""
    if isinstance(error, InputError):
        return str(error), 2
    if isinstance(error, RunError):
        return str(error), 1
    if isinstance(error, OSError):
        cure = "what was saved before is whole, so make room and continue with --resume"
        return f"{error.filename or 'output'}: {error.strerror or error}; {cure}", 1
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; set a lower [run] memory_gb, and continue with --resume", 1
    return None
