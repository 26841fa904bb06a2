"""A step as two programs, so that the first step need not wait for the passes of refinement to compile."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp

from jcoldice.aliases import Flag, Scalar, with_values
from jcoldice.dynamics.advance import concluded, stepped, within_budget
from jcoldice.dynamics.forces import Green
from jcoldice.dynamics.pruned import pruning_is_due
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.host.compiling import traced_once
from jcoldice.loops.blocks import choose
from jcoldice.mesh_arrays.sheet import on_each_device
from jcoldice.parallel.devices import Each
from jcoldice.refine.election import Selection
from jcoldice.refine.passes import Demand, demand_of, refine

#: Left to itself, XLA allocates all of a step's temporaries at once, and uses half of AVX-512's lanes.
OPTIONS = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED", "xla_cpu_prefer_vector_width": 512}
#: The older emitters, while there are any, compile short kernels in two thirds of the time.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_program = partial(jax.jit, donate_argnames="state", static_argnames="traces")


@partial(_program, compiler_options=OPTIONS)
def move(state: State, solver: Solver, green: Green, until: Scalar, traces: Path | None = None) -> tuple[State, tuple]:
    """Also the masses in the middle of the step, the `_tally`, whether `split` must follow, and what that takes."""
    return traced_once(_move, traces, state, solver, green, until)


@partial(_program, compiler_options=OPTIONS | _QUICK)
def split(state: State, solver: Solver, asked: tuple, traces: Path | None = None) -> tuple[State, tuple]:
    """Also the `_tally`."""
    return traced_once(_split, traces, state, solver, asked)


def _move(state: State, solver: Solver, green: Green, until: Scalar) -> tuple[State, tuple]:
    @on_each_device
    def on_one(before: State, solver: Solver, green: Green, until: Scalar) -> tuple:
        state, taken = stepped(before, with_values(solver, refinement=None), green, until)
        rule, moved = within_budget(solver, before, until).refinement, state.steps > before.steps
        nothing = Demand(Selection(jnp.zeros(0, jnp.int32), jnp.int32(0)), jnp.bool_(False), jnp.int32(0))
        demand = demand_of(state.sheet, rule) if rule else nothing
        state = choose(demand.anywhere, state, concluded(state, state.sheet.simplex_count, demand.needed))
        own = Each((taken.forces.voxel_masses, tuple(demand.flagged)))
        return state, own, _tally(state, solver, moved), demand.anywhere, (demand.needed, rule and rule.budget, moved)

    state, own, tally, unfinished, asked = on_one(state, solver.for_sheet(state.sheet), green, until)
    return state, (own.value[0], tally, unfinished, (own.value[1], *asked))


def _split(state: State, solver: Solver, asked: tuple) -> tuple[State, tuple]:
    @on_each_device
    def on_one(state: State, solver: Solver, flagged: Each, needed: Scalar, budget: Scalar, moved: Flag) -> tuple:
        demand = Demand(Selection(*flagged.value), jnp.bool_(True), needed)
        sheet, needed, _ = refine(state.sheet, with_values(solver.refinement, budget=budget), None, demand)
        state = concluded(state.replace(sheet=sheet), state.sheet.simplex_count, needed)
        return state, _tally(state, solver, moved)

    return on_one(state, solver.for_sheet(state.sheet), Each(asked[0]), *asked[1:])


def _tally(state: State, solver: Solver, moved: Flag) -> tuple:
    """The rows on each device, and whether pruning is due."""
    return state.sheet.devices.gather(state.sheet.simplex_count), pruning_is_due(state, solver, moved)
