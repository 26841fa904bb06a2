"""Compare the results and the times of a few runs on the accelerator with those on the CPU."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.evolve import evolve
from jcoldice.dynamics.solver import Solver
from jcoldice.initial.analytic import sine_waves
from jcoldice.loops.forms import form
from jcoldice.measure.density import density
from jcoldice.refine.options import Refinement

#: The rms difference over the rms value may be at most this.
TOLERANCE = {"float64": 1e-8, "float32": 1e-2}


class Comparison(NamedTuple):
    """The outcome of one case. Each pair holds the seconds on the CPU, and then those on the other device."""

    case: str
    difference: float
    compiling: tuple[float, float]
    running: tuple[float, float]


def compare(device: jax.Device, cells: int, precision: str) -> Iterator[Comparison]:
    """Run each case on the CPU and on the device, which takes the accelerator's form even if it is a CPU."""

    def waves(amplitudes: Float[Array, " dim"], cells: int, scheme: str) -> Array:
        cosmology, grid = Cosmology(), 2 * cells
        sheet = sine_waves(amplitudes, cells, cosmology)
        solver = Solver(grid, cosmology, Refinement(0.2 / cells**3), scheme=scheme, precision=precision)
        return density(evolve(sheet.with_capacity(4 * sheet.capacity), solver, 0.025), grid)

    amplitudes = np.array([0.4, 0.3, 0.2], precision)
    cases: dict[str, tuple[Callable, np.ndarray]] = {
        "a 2D sweep of four": (
            jax.vmap(lambda a: waves(a, 4 * cells, "paper")),
            np.linspace(amplitudes[:2], amplitudes[1:], 4, dtype=precision),
        ),
        "a 3D run, the paper's scheme": (lambda a: waves(a, cells, "paper"), amplitudes),
        "a 2D gradient, the accurate scheme": (
            jax.grad(lambda a: jnp.mean(waves(a, 4 * cells, "accurate") ** 2)),
            amplitudes[:2],
        ),
    }
    for case, (function, given) in cases.items():
        (expected, *own), (found, *other) = (
            _timed(function, given, *where) for where in ((jax.devices("cpu")[0], False), (device, True))
        )
        difference = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
        yield Comparison(case, difference, (own[0], other[0]), (own[1], other[1]))


def _timed(function: Callable, given: np.ndarray, device: object, accelerator: bool) -> tuple[np.ndarray, float, float]:
    with jax.default_device(device), form(accelerator):
        began, placed = time.perf_counter(), jax.device_put(given, device)
        program = jax.jit(function).lower(placed).compile()
        compiled = time.perf_counter()
        return np.asarray(program(placed)), compiled - began, time.perf_counter() - compiled
