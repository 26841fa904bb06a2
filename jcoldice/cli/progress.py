"""Show a run's progress as a bar on a terminal, and as plain lines anywhere else."""

import math
import statistics
import sys
import time
from collections import deque
from datetime import timedelta
from pathlib import Path
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from jcoldice.aliases import Row
from jcoldice.cli.streams import say
from jcoldice.jobs import job

_SECONDS_BETWEEN_LINES, _STEPS_FOR_A_PACE = 10, 5
_LONG = timedelta(hours=1)


class RunProgress(job.Progress):
    """Prints a job's progress, with the time that is left at the pace of the last steps.

    The share done is measured in t or in ln a, or in a itself for a lattice, whose steps are even in the growth.
    """

    def __init__(self, silent: bool = False) -> None:
        self._say = (lambda _: None) if silent else say
        console = Console(force_terminal=sys.stdout.isatty() and not silent)
        columns = BarColumn(bar_width=16), TaskProgressColumn(), TextColumn("{task.description}")
        self._bar = Progress(*columns, console=console, disable=not console.is_terminal)
        self._task = self._bar.add_task("compiling", total=1.0)
        self._paces: deque[float] = deque(maxlen=9)
        self._printed_at, self._line = -math.inf, ""
        self._nodes, self._cure = 0, ""

    def __enter__(self) -> "RunProgress":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def expects(self, nodes: int, cure: str) -> None:
        self._nodes, self._cure = nodes, cure

    def _size(self, simplices: float) -> str:
        return f"{self._nodes:,} nodes" if self._nodes else f"{simplices:,} simplices"

    def started(self, name: str, now: float, end: float, simplices: int, resumed: bool) -> None:
        self._name, self._scale = name, math.log if name == "a" and not self._nodes else float
        self._first, self._last, self._done = self._scale(now), self._scale(end), 0.0
        self._say(f"{'resuming' if resumed else 'starting'} at {name} = {now:.6g} with {self._size(simplices)}")
        self._bar.start()

    def noted(self, note: str) -> None:
        self._say(f"note: {note}")

    def stepped(self, row: Row) -> None:
        done = (self._scale(row[self._name]) - self._first) / ((self._last - self._first) or 1)
        if done > self._done:
            self._paces.append(row["seconds"] / (done - self._done))
        self._done = done
        size = self._size(row["simplices"])
        if "sheet_share" in row:
            size += f"  {row['sheet_share']:.1%} of the mass is sheet"
        self._line = f"step {row['step']}  {self._name} = {row[self._name]:.5g}  {size}"
        if len(self._paces) >= _STEPS_FOR_A_PACE:
            left = timedelta(seconds=math.ceil(min(statistics.median(self._paces) * (1 - done), 1e9)))
            self._line += f"  {left} left"
            if self._cure and left > _LONG:
                self.noted(f"at its present pace, this run needs another {left}; {self._cure}")
                self._cure = ""
        self._bar.update(self._task, completed=done, description=self._line)
        if self._bar.disable and time.monotonic() - self._printed_at > _SECONDS_BETWEEN_LINES:
            self._printed_at = time.monotonic()
            self._say(f"{self._line}  energy error {row['energy_error']:.1e}")

    def wrote(self, path: Path) -> None:
        self._say(f"wrote {path}")
