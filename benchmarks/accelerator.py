"""What an accelerator's form of a step would ask of it, counted by running that form on the CPU.

A CPU runs it slowly, so this is a scale model of ten million tetrahedra: the mesh and all blocks are smaller alike.
Usage: python benchmarks/accelerator.py
"""

from collections import Counter
from collections.abc import Callable
from unittest.mock import patch

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from speed import bent_sheet
from timing import set_up

import jcoldice as jc
from jcoldice.dynamics.start import dynamics_of
from jcoldice.dynamics.state import State, as_state
from jcoldice.dynamics.step import adapt, move
from jcoldice.host.programs import OPTIONS
from jcoldice.loops import blocks
from jcoldice.loops.forms import form
from jcoldice.project.common import tasks
from jcoldice.refine.criterion import sampled_violation

CELLS = 16
tally: Counter = Counter()


def traffic(jaxpr: Jaxpr) -> int:
    """Bytes, loops aside: two passes over the arrays of gathers, scatters, running sums, FFTs and barriers."""
    total = 0
    for equation in jaxpr.eqns:
        if (name := equation.primitive.name).startswith(("gather", "scatter", "cumsum", "fft", "optimization_barrier")):
            arrays = equation.invars[2:] if name.startswith("scatter") else equation.outvars
            total += 2 * sum(array.aval.size * array.aval.dtype.itemsize for array in arrays)
        elif name != "while":
            total += sum(map(traffic, jaxprs_in_params(equation.params)))
    return total


def while_loop(goes_on: Callable, body: Callable, start: object, plain: Callable = jax.lax.while_loop) -> object:
    each = traffic(jax.make_jaxpr(body)(start).jaxpr)

    def counted(carry: object) -> jax.Array:
        jax.debug.callback(lambda again: tally.update(waits=1, bytes=each * bool(again)), again := goes_on(carry))
        return again

    return plain(counted, body, start)


def fori_loop(first: jax.Array, stop: jax.Array, body: Callable, start: object) -> object:
    return while_loop(lambda loop: loop[0] < stop, lambda loop: (loop[0] + 1, body(*loop)), (first, start))[1]


def main() -> None:
    sheet = bent_sheet(3, CELLS)
    state = as_state(sheet.with_capacity(sheet.capacity + sheet.capacity // 10)).replace(started=np.True_)
    count = int(sheet.simplex_count)
    del sheet

    def step(state: State, threshold: jax.Array) -> State:
        solver = jc.Solver(2 * CELLS, jc.Cosmology(), jc.Refinement(threshold), jc.TimeStep(expansion=1e-4))
        dynamics = dynamics_of(solver, state)
        state, _, pending = move(state, dynamics, np.float64(1))
        return adapt(state, dynamics, pending)[0]

    with form(accelerator=True), patch("jax.lax.while_loop", while_loop), patch("jax.lax.fori_loop", fori_loop):
        traced = jax.jit(step, compiler_options=OPTIONS).trace(state, 1.0)
        program = traced.lower().compile()
    for refines in False, True:
        tally.clear()
        state = jax.block_until_ready(program(state, 0.98 * float(sampled_violation(state.sheet)) if refines else 1.0))
        jax.effects_barrier()
        moved = (tally["bytes"] + traffic(traced.jaxpr.jaxpr)) / count
        print(f"{count:,} simplices to {int(state.sheet.simplex_count):,}:", end=" ")
        print(f"{tally['waits']} waits for the host, and {moved:,.0f} bytes for each simplex", flush=True)


if __name__ == "__main__":
    set_up(one_core=False)
    smaller = 10_000_000 // (6 * CELLS**3)

    def scaled(on_cpu: int, capacity: int, plain: Callable = blocks.block_size) -> int:
        return min(capacity, max(1, plain(on_cpu, 2**31) // smaller))

    with patch.object(blocks, "block_size", scaled), patch.object(tasks, "_WIDE_CHUNK", tasks._WIDE_CHUNK // smaller):
        main()
