"""Run a sweep: deal its members out to workers, and gather their results in the table.

On a CPU a worker is a process of its own, and on accelerators a thread with one of them. It takes one member after
another, and so compiles their step only once.
"""

import math
import multiprocessing
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any

import jax

from jcoldice.cli.process import HANDLED_SIGNALS, explain
from jcoldice.errors import InputError, RunError
from jcoldice.jobs.job import Requests
from jcoldice.jobs.sweep.jobs import Failure, enter_results, run_member, share_memory, unfinished_members
from jcoldice.jobs.sweep.members import Member, Sweep
from jcoldice.jobs.sweep.table import Table, failure_message
from jcoldice.machine.cache import mend_on_warnings
from jcoldice.machine.launch import usable_cores
from jcoldice.machine.process import configure, keep_freed_memory

_SECONDS_BETWEEN_LOOKS, _SECONDS_BETWEEN_TABLES = 0.05, 5.0
_DIED = "its process died; if the memory ran out, set a lower [run] memory_gb, and continue with --resume"
#: In a worker process, these are the requests of its jobs.
_OWN = Requests()


def run_pool(sweep: Sweep, requests: Requests, say: Callable[[str], object], *, resume: bool) -> bool:
    """Run each member as an ordinary job, and return whether all of them reached their last output.

    A member that fails holds up no other. Its error is raised when the others have ended.
    """
    table, failures, warned = Table(sweep), dict[int, Failure](), set(sweep.slips)
    with sweep.folder.claimed():
        if not resume:
            sweep.folder.clear(sweep.inputs)
        members = unfinished_members(sweep, table)
        table.write()
        if not members:
            return True
        on_cpu, total = jax.default_backend() == "cpu", len(sweep.members)
        workers, memory_gb = share_memory(members, usable_cores() if on_cpu else 1)
        workers, finished = workers if on_cpu else jax.local_device_count(), total - len(members)
        say(
            f"{f'resuming {len(members)} of' if finished else 'starting'} {total} runs over "
            f"{', '.join(members[0].values)}: {workers} at a time, each within {memory_gb:.3g} GB"
        )
        written_at = time.monotonic()
        for member, outcome, messages in _outcomes(members, workers, memory_gb, requests, on_cpu):
            for message in set(messages) - warned:
                warnings.warn(f"member {member.index}: {message}", stacklevel=2)
            warned.update(messages)
            if isinstance(outcome, Failure):
                failures[member.index] = outcome
                say(f"member {member.index} failed: {outcome.message}")
            elif outcome:
                finished += 1
                say(f"member {member.index} finished ({finished} of {total})")
            enter_results(table, member, failures.get(member.index))
            if time.monotonic() - written_at > _SECONDS_BETWEEN_TABLES:
                table.write()
                written_at = time.monotonic()
        table.write()
    if failures and not requests.stop:
        error = InputError if failures[min(failures)].status == 2 else RunError
        raise error(failure_message(sweep, {index: failure.message for index, failure in failures.items()}))
    return finished == total


def _outcomes(
    members: list[Member], workers: int, memory_gb: float, requests: Requests, on_cpu: bool
) -> Iterator[tuple]:
    """Yield each member as its job ends, with its outcome and its warnings. After a stop, no further one is begun."""
    context, waiting, ended = multiprocessing.get_context("spawn"), iter(members), SimpleQueue[tuple]()
    # The workers read these: whether to stop, and how many checkpoints have been asked for.
    orders, limit = context.Array("i", 2, lock=False), members[0].settings.run.max_seconds or math.inf
    # A lock starts Python's tracker of resources. That must not die of SIGUSR1, nor later unblock a worker's signals.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED_SIGNALS)
    context.Lock()
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def work(place: int) -> None:
        # A terminal or a batch queue signals every process of a job. The workers inherit this mask, and take no notice.
        signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED_SIGNALS)
        with ExitStack() as stack:
            process, start = None, (orders, place, workers, time.monotonic() - requests.began, time.time())
            for member in waiting:
                if not on_cpu:
                    with jax.default_device(jax.local_devices()[place]):
                        result = _carried_out(member, memory_gb, requests), list[str]()
                else:
                    process = process or stack.enter_context(ProcessPoolExecutor(1, context, _set_up, start))
                    try:
                        result = process.submit(_in_a_process, member, memory_gb).result()
                    except BrokenExecutor:
                        process, result = None, (Failure(_DIED, 1), [])
                ended.put((member, *result))
                if result[0] is False or orders[0] or time.monotonic() - requests.began > limit:
                    break

    with ThreadPoolExecutor(workers) as threads:
        running = [threads.submit(work, place) for place in range(workers)]
        try:
            while not (all(each.done() for each in running) and ended.empty()):
                orders[0] = requests.stop
                if on_cpu and requests.checkpoint:
                    requests.checkpoint, orders[1] = False, orders[1] + 1
                with suppress(Empty):
                    yield ended.get(timeout=_SECONDS_BETWEEN_LOOKS)
        finally:
            orders[0] = True
    for each in running:
        each.result()


def _set_up(orders: Any, place: int, workers: int, seconds: float, then: float) -> None:
    """Give a new process its share of the cores. The sweep had run for so many `seconds` at the time `then`."""

    def listen() -> None:
        asked, sweep = orders[1], multiprocessing.parent_process()
        while sweep is not None and sweep.is_alive():
            _OWN.stop, _OWN.checkpoint, asked = bool(orders[0]), _OWN.checkpoint or asked < orders[1], orders[1]
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(0)  # A file takes its name only when it is whole, so it is safe to end at any moment.

    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[place % len(cores) :: workers])
    _OWN.began = time.monotonic() - seconds - (time.time() - then)
    threading.Thread(target=listen, daemon=True).start()
    configure()
    keep_freed_memory()


def _in_a_process(member: Member, memory_gb: float) -> tuple[bool | Failure, list[str]]:
    messages = []
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: messages.append(str(message))
        mend_on_warnings()
        return _carried_out(member, memory_gb, _OWN), messages


def _carried_out(member: Member, memory_gb: float, requests: Requests) -> bool | Failure:
    try:
        with jax.enable_x64(member.settings.precision == "float64"):
            return run_member(member, memory_gb, requests)
    except Exception as error:
        return Failure(*(explain(error) or (traceback.format_exc(), 1)))
