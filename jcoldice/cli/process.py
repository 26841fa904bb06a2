"""How a command answers signals, and how it reports warnings and errors."""

import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil
import typer

from jcoldice.cli.streams import complain
from jcoldice.errors import InputError, RunError
from jcoldice.jobs.job import Requests
from jcoldice.machine.cache import mend_on_warnings
from jcoldice.machine.cluster import SIZES, launched_rank, number
from jcoldice.parallel.devices import ALONE, DeviceGroup

#: A process that has failed waits so many seconds for the others to fail in the same way.
_PATIENCE = 5.0
_NAMES = "SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2"
HANDLED_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


class Signals:
    """SIGUSR1 asks for a checkpoint; the others for a checkpoint and a stop. A second SIGINT kills."""

    def __init__(self) -> None:
        self.requests = Requests(began=time.monotonic() - (time.time() - psutil.Process().create_time()))
        self.stopped_by: int | None = None
        for handled in HANDLED_SIGNALS:
            # Under nohup, SIGHUP is ignored already, and the run is meant to outlive its terminal.
            if handled.name != "SIGHUP" or signal.getsignal(handled) != signal.SIG_IGN:
                signal.signal(handled, self._handle)

    def ask_for_checkpoint(self) -> None:
        self.requests.checkpoint = True

    def _handle(self, number: int, _: Any) -> None:
        self.ask_for_checkpoint()
        if number != getattr(signal, "SIGUSR1", None):
            self.requests.stop, self.stopped_by = True, number
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def plain_messages(devices: DeviceGroup = ALONE, resumes: bool = False) -> Iterator[None]:
    """Print each warning as one line, and each error as one message. Bad input exits with 2, a failed run with 1."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if devices.leads:
            complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        mend_on_warnings()
        try:
            yield
        except Exception as error:
            explained = explain(error, resumes)
            if isinstance(error, BrokenPipeError) or (explained is None and devices.size == len(devices.ranks)):
                raise
            message, status = explained or (traceback.format_exc(), 1)
            fail_together(devices, f"error: {message}", status)
            raise typer.Exit(status) from None


def explain(error: Exception, resumes: bool = True) -> tuple[str, int] | None:
    """Return the message and the exit status for an error that a user can cure, and None for any other."""
    if isinstance(error, InputError):
        return str(error), 2
    if isinstance(error, RunError):
        return str(error), 1
    if isinstance(error, OSError):
        cure = "what was saved before is whole, so make room and " + (
            "continue with --resume" if resumes else "try again"
        )
        return f"{error.filename or 'output'}: {error.strerror or error}; {cure}", 1
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        cure = "set a lower [run] memory_gb, and continue with --resume" if resumes else "ask for a coarser map"
        return f"out of memory; {cure}", 1
    return None


def fail_together(devices: DeviceGroup, message: str, status: int) -> None:
    """Print one message. If the other processes have not failed too, they wait for this one in vain, so end them."""
    met = threading.Event()

    def give_up() -> None:
        # If several processes failed, the lowest rank prints first, and its exit ends the others.
        if met.wait(_PATIENCE + min(devices.process, 20) / 2):
            return
        complain(message)
        time.sleep(0.1)  # The launcher needs a moment to pass the message on.
        os._exit(status)

    if devices.size > len(devices.ranks):
        threading.Thread(target=give_up, daemon=True).start()
        devices.meet_after_failure()
        met.set()
    if devices.leads and (devices.size > 1 or not launched_rank() or number(*SIZES) is None):
        complain(message)
