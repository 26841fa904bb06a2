"""What the benchmarks share. On a noisy machine only ratios mean anything, so rivals are timed in turn."""

import math
import os
import time
from collections.abc import Callable

import jax

from jcoldice.machine.process import keep_freed_memory


def set_up(one_core: bool = True) -> None:
    if one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    keep_freed_memory()


def best_seconds(*rivals: Callable[[], object], rounds: int = 5, at_least: float = 3.0) -> list[float]:
    """The shortest time of each function, after a first call that compiles it."""
    for rival in rivals:
        jax.block_until_ready(rival())
    best, deadline = [math.inf] * len(rivals), time.perf_counter() + at_least
    while (rounds := rounds - 1) >= 0 or time.perf_counter() < deadline:
        for i, rival in enumerate(rivals):
            began = time.perf_counter()
            jax.block_until_ready(rival())
            best[i] = min(best[i], time.perf_counter() - began)
    return best
