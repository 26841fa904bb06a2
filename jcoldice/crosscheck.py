"""Compare the results and the times of a few runs on the accelerator with those on the CPU."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.arguments import public
from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.evolve import evolve
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.errors import InputError, require_choice
from jcoldice.initial.analytic import sine_waves
from jcoldice.initial.built_in import eisenstein_hu
from jcoldice.initial.gaussian import gaussian_sheet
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
    gigabytes: float


@public
def check(cells: int | None = None, precision: str | None = None) -> bool:
    """Run all three schemes on the accelerator and on the CPU, print what was found, and say whether the two agree.

    This is the command `jcoldice check`. Without an accelerator, the CPU runs an accelerator's program.

    Args:
        cells: A side of the refining 3D run; 24 by default. The hybrid box has four times as many nodes a side.
        precision: "float64" or "float32". The default is the first, except on a TPU.
    """
    device, failed = jax.devices()[0], False
    precision = precision or ("float32" if device.platform == "tpu" else "float64")
    require_choice("precision", precision, TOLERANCE)
    if cells is not None and not (isinstance(cells, int) and 4 <= cells <= 256):
        raise InputError(f"cells must be a whole number from 4 to 256, not {cells!r}")
    if device.platform == "cpu":
        print("JAX sees no accelerator, so the CPU runs an accelerator's program; those times say nothing of one")
    print(f"{precision}, JAX {jax.__version__}: the CPU, and then {device.device_kind}", flush=True)
    with jax.enable_x64(precision == "float64"):
        for found in compare(device, cells or (4 if device.platform == "cpu" else 24), precision):
            agrees, (own, other) = found.difference <= TOLERANCE[precision], found.running
            failed |= not agrees
            print(f"{found.case}: {'agrees to' if agrees else 'DIFFERS by'} {found.difference:.0e}")
            print("  compiles in {:.3g} and {:.3g} s;".format(*found.compiling), end=" ")
            print(
                f"runs in {own:.3g} and {other:.3g} s, {own / other:.2g} times as fast; needs {found.gigabytes:.2g} GB",
                flush=True,
            )
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit:
        print(f"JAX may use {limit / 1e9:.3g} GB of this device")
    return not failed


def compare(device: jax.Device, cells: int, precision: str) -> Iterator[Comparison]:
    """Run each case on the CPU and on the device, which takes the accelerator's form even if it is a CPU."""

    def waves(amplitudes: Float[Array, " dim"], cells: int, scheme: str) -> Array:
        cosmology, grid = Cosmology(), 2 * cells
        sheet = sine_waves(amplitudes, cells, cosmology)
        solver = Solver(grid, cosmology, Refinement(0.2 / cells**3), scheme=scheme, precision=precision)
        return density(evolve(sheet.with_capacity(4 * sheet.capacity), solver, 0.025, throw=False), grid)

    def box(noise: Float[Array, "n n n"]) -> Array:
        """A cold box with nodes 4 Mpc/h apart, in ten steps to the present."""
        cosmology = Cosmology(0.3)
        sheet = gaussian_sheet(noise, eisenstein_hu(cosmology), 4.0 * len(noise), cosmology)
        solver = Solver(2 * len(noise), cosmology, None, TimeStep(steps=10), scheme="hybrid", precision=precision)
        return evolve(sheet, solver, 1.0, throw=False).sheet.displacement

    amplitudes = np.array([0.4, 0.3, 0.2], precision)
    noise = np.random.default_rng(0).normal(size=(4 * cells,) * 3).astype(precision)
    cases: dict[str, tuple[Callable, np.ndarray]] = {
        f"a hybrid box of {len(noise)}^3 nodes in 10 steps": (box, noise),
        "its gradient by the white noise": (jax.grad(lambda noise: jnp.mean(box(noise) ** 2)), noise),
        "a 2D sweep of four, the paper's scheme": (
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
        yield Comparison(case, difference, (own[0], other[0]), (own[1], other[1]), other[2])


def _timed(function: Callable, given: np.ndarray, device: object, accelerator: bool) -> tuple[Any, float, float, float]:
    """Return the result, the seconds of compiling and of running, and the gigabytes that the program needs."""
    with jax.default_device(device), form(accelerator):
        began, placed = time.perf_counter(), jax.device_put(given, device)
        program = jax.jit(function).lower(placed).compile()
        compiling = time.perf_counter() - began
        for _ in range(1 + (placed.device.platform != "cpu")):  # An accelerator's first call loads its kernels.
            began, result = time.perf_counter(), np.asarray(program(placed))
        running, used = time.perf_counter() - began, program.memory_analysis()
        return result, compiling, running, getattr(used, "temp_size_in_bytes", np.nan) / 1e9
