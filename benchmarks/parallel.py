"""What sharing a run costs: memory and traffic from the compiled step, and speed on two cores against one.

Usage: python benchmarks/parallel.py [compiled | speed]
"""

import json
import math
import os
import re
import statistics
import subprocess
import sys
import time

import jax
import psutil
from speed import compiled_halves, step_bytes
from timing import set_up

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.machine.launch import start_devices
from jcoldice.stepper.loop import Stepper

TIMED = [(2, 512, 1024), (3, 32, 64)]
COMPILED = [(3, 64, 256)]
_COLLECTIVE = re.compile(r"= (.*) (all-to-all|all-gather|all-reduce|collective-permute)\(")


def stepper_for(dim: int, cells: int, grid: int, devices: object) -> Stepper:
    sheet = jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, jc.Cosmology(), devices=devices)
    solver = jc.Solver(grid, jc.Cosmology(), jc.Refinement(1.0), jc.TimeStep(expansion=1e-4), scheme="paper")
    return Stepper(as_state(sheet.with_capacity(sheet.capacity + 8)), solver)


def traffic(text: str) -> dict[str, int]:
    """The bytes that each kind of collective in a compiled program delivers to one device."""
    totals = dict.fromkeys(["all-to-all", "all-gather", "all-reduce", "collective-permute"], 0)
    for shapes, kind in _COLLECTIVE.findall(text):
        for bits, sizes in re.findall(r"[a-z](\d+)\[([\d,]*)\]", shapes):
            totals[kind] += int(bits) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
    return totals


def compiled_row(dim: int, cells: int, grid: int, devices: int) -> str:
    halves = compiled_halves(stepper_for(dim, cells, grid, devices))
    sent = traffic("\n".join(half.as_text() for half in halves))
    sizes = [step_bytes(halves), sent.pop("all-to-all"), sum(sent.values())]
    return f"| {dim}, {cells}, {grid} | {devices} | " + " | ".join(f"{size / 1e6:.3g}" for size in sizes) + " |"


def time_steps(case: list[int], devices: int | None) -> None:
    """In a process of its own. Each rank has one core, and the threads of host devices have two between them."""
    cores, rank = sorted(os.sched_getaffinity(0)), int(os.environ.get("PMI_RANK", 0))
    os.sched_setaffinity(0, cores[:2] if devices == 2 else [cores[rank]])
    set_up(one_core=False)
    stepper = stepper_for(*case, group := start_devices(devices))
    stepper.begin()
    for _ in range(3):
        stepper.advance(1.0)
    for line in sys.stdin if group.leads else iter(lambda: "go", None):
        if group.from_processes(line.strip())[0] != "go":
            return
        began = time.perf_counter()
        for _ in range(8):
            stepper.advance(1.0)
        if group.leads:
            print(time.perf_counter() - began, flush=True)


def speed_row(case: tuple[int, int, int]) -> str:
    """The three take turns, and the two that wait are suspended."""
    script = [sys.executable, __file__, "time", json.dumps(case)]
    commands = [[*script, "1"], [*script, "2"], ["mpiexec", "-n", "2", *script, "null"]]
    rivals = [psutil.Popen(c, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) for c in commands]

    def turn(rival: psutil.Popen, word: str) -> float:
        family = [rival, *rival.children(recursive=True)]
        for process in family:
            process.resume()
        rival.stdin.write(word + "\n")
        if word != "go":
            return rival.wait()
        seconds = float(rival.stdout.readline())
        for process in rival.children(recursive=True):
            process.suspend()
        return seconds

    rounds = [[turn(rival, "go") for rival in rivals] for _ in range(6)][1:]
    for rival in rivals:
        turn(rival, "stop")
    shares = [statistics.median(times[0] / times[i] / 2 for times in rounds) for i in (1, 2)]
    return f"| {', '.join(map(str, case))} | {shares[0]:.0%} | {shares[1]:.0%} |"


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["compiled", "speed"]
    if wanted[0] == "time":
        time_steps(*map(json.loads, wanted[1:]))
    if "compiled" in wanted:
        jax.config.update("jax_num_cpu_devices", 32)
        set_up(one_core=False)
        print("| Dimension, cells, grid | Devices | Memory, MB | All-to-all, MB | Other collectives, MB |")
        for case in COMPILED:
            for devices in (1, 2, 8, 32):
                print(compiled_row(*case, devices), flush=True)
    if "speed" in wanted:
        print("| Dimension, cells, grid | Two devices | Two ranks |")
        for case in TIMED:
            print(speed_row(case), flush=True)
