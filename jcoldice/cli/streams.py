"""Print safely: no control character reaches the terminal, and a stream that is closed ends no run."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from jcoldice.errors import printable


def say(text: str) -> None:
    """Print a line on the standard output."""
    print(printable(text), flush=True)


def complain(text: str) -> None:
    """Print a line on the standard error."""
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def lasting_streams(on_loss: Callable[[], object]) -> Iterator[None]:
    """Go on in silence if the standard output or error fails, as when its reader ends. Call `on_loss` at that time."""
    with Path(os.devnull).open("w") as nowhere:
        # Python has no stream at all for a descriptor that was closed before it started.
        streams: list[Any] = [_Lasting(stream or nowhere, nowhere, on_loss) for stream in (sys.stdout, sys.stderr)]
        with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
            yield


class _Lasting:
    """A text stream that sends everything to `nowhere` once a write has failed."""

    def __init__(self, stream: TextIO, nowhere: TextIO, on_loss: Callable[[], object]) -> None:
        self._stream, self._nowhere, self._on_loss = stream, nowhere, on_loss

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._surviving():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._surviving():
            self._stream.flush()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            # The descriptor itself is redirected, since Python flushes the stream once more as it exits.
            with suppress(OSError):
                os.dup2(self._nowhere.fileno(), self._stream.fileno())
            self._on_loss()
