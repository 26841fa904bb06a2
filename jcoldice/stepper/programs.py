"""The compiled halves of a step. They compile apart, so that the first step need not wait for refinement's passes.

Each uses up the state that it is given, and reuses its arrays.
"""

from functools import partial

import jax

from jcoldice.aliases import Scalar
from jcoldice.dynamics.state import State
from jcoldice.dynamics.step import Dynamics, Pending, adapt, move
from jcoldice.loops.forms import form, on_accelerator
from jcoldice.mesh_arrays.sheet import on_each_device
from jcoldice.parallel.devices import Each

#: Left to itself, XLA allocates all of a step's temporaries at once, and uses half of AVX-512's lanes.
OPTIONS = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED", "xla_cpu_prefer_vector_width": 512}
#: The older emitters, while there are any, compile short kernels in two thirds of the time.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


@partial(jax.jit, donate_argnums=0, compiler_options=OPTIONS)
@on_each_device
def compiled_move(state: State, dynamics: Dynamics, until: Scalar) -> tuple[State, Each, Pending | None]:
    """Return the state, the voxel masses at mid-step, and what is left for `compiled_adapt`."""
    with form(on_accelerator()):
        state, force, pending = move(state, dynamics, until)
    return state, Each(force.voxel_masses), pending


@partial(jax.jit, donate_argnums=0, compiler_options=OPTIONS | _QUICK)
@on_each_device
def compiled_adapt(state: State, dynamics: Dynamics, pending: Pending) -> tuple[State, jax.Array, jax.Array]:
    """Return the state, the rows that each device now has, and whether pruning is due."""
    with form(on_accelerator()):
        state, _, due = adapt(state, dynamics, pending)
    return state, state.sheet.devices.gather(state.sheet.simplex_count), due
