"""Compile steps and gradients for an H100, on a machine that has none, and describe the programs. No time is measured.

Usage: JAX_PLATFORMS=cpu python benchmarks/accelerator.py [PART ...]
It needs Python 3.12 or later, and `pip install "jax[cuda13-local]>=0.12" nvidia-cuda-nvcc`.
"""

import math
import re
import sys
from collections import Counter
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import plain_particles
from jax.experimental.topologies import get_topology_desc

import jcoldice as jc
from jcoldice.dynamics.parts import dynamics_of
from jcoldice.dynamics.soundness import watched
from jcoldice.dynamics.start import settled
from jcoldice.dynamics.state import as_state
from jcoldice.dynamics.step import move
from jcoldice.loops.forms import form

#: NVIDIA's figures for the H100 SXM, under the names that XLA gives them.
H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3_352_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
}

_INSTRUCTION = re.compile(r"(%\S+) = (.*?[})\]]) ([\w-]+)\((.*?)\)(,.*)?$", re.MULTILINE)


@cache
def placement() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    spec = f'gpu_device_info {{ {figures} cuda_compute_capability {{ major: 9 }} }} platform_name: "CUDA"'
    spec += ' device_description_str: "NVIDIA H100 80GB HBM3"'
    topology = get_topology_desc(platform="cuda", target_config=spec, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), ("device",)), jax.P())


def compiled(function: Callable, *like: object, donated: tuple = ()) -> jax.stages.Compiled:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placement()), like)
    with form(accelerator=True):
        return jax.jit(function, donate_argnums=donated).lower(*shapes).compile()


def tally(text: str) -> Counter:
    """Count what the program's text launches. A kernel moves the bytes of its operands and its results.

    The body of a loop counts once, or as often as it runs if the compiler knows that. Otherwise the host waits for it.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def size(types: str) -> int:
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
        return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)

    def within(name: str) -> Counter:
        found, sizes = Counter(), {}
        for result, types, kind, operands, rest in _INSTRUCTION.findall(bodies[name]):
            sizes[result] = size(types)
            if kind in ("fusion", "custom-call", "fft", "sort", "copy"):
                moved = sizes[result] + sum(sizes[operand] for operand in re.findall(r"%[\w.-]+", operands))
                found.update({"copies" if "copy" in result else "kernels": 1, "bytes": moved})
            elif kind in ("while", "conditional", "call"):
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                found.update(loops=int(kind == "while"), waits=int(kind != "call" and not trips))
                for inner in set(re.findall(r"%[\w.-]+", rest)) & set(bodies):
                    found.update({key: n * int(trips[1] if trips else 1) for key, n in within(inner).items()})
        return found

    return within(re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1])


def describe(name: str, program: jax.stages.Compiled, count: int, unit: str) -> Counter:
    found, memory = tally(program.as_text()), program.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    peak += memory.temp_size_in_bytes
    counts = ", ".join(f"{found[key]} {key}" for key in ("kernels", "copies", "loops", "waits"))
    print(f"{name}: {counts}; for each {unit} of {count:,}, {found['bytes'] / count:,.0f} bytes moved", end=" ")
    print(f"and {peak / count:,.0f} held, {peak / 1e9:.3g} GB in all", flush=True)
    return found


def case(scheme: str, cells: int, dim: int = 3, voxels: int | None = None, **options: object) -> tuple:
    """Return a maker of the start, the solver, and the number and the name of what it moves."""
    hybrid = scheme == "hybrid"
    voxels = voxels or {"paper": 2, "accurate": 3, "hybrid": 4}[scheme]
    rule = None if hybrid else jc.Refinement(1e-6)
    solver = jc.Solver(voxels * cells, jc.Cosmology(), rule, scheme=scheme, **options)
    size = ((2 * cells) ** dim, "node") if hybrid else ({2: 2, 3: 6}[dim] * cells**dim, "simplex")
    return partial(jc.sine_waves, cells=cells, cosmology=jc.Cosmology()), np.full(dim, 0.1), solver, size


def step(scheme: str, cells: int, **options: object) -> jax.stages.Compiled:
    """This is what `simulate` runs in a step that splits nothing."""
    start, amplitudes, solver, size = case(scheme, cells, **options)

    def ready() -> tuple:
        state = watched(settled(as_state(start(amplitudes)), solver, 1.0)[0], solver)
        return state, dynamics_of(solver, state), jnp.ones((), solver.precision)

    program = compiled(lambda *given: move(*given)[::2], *jax.eval_shape(ready), donated=(0,))
    describe(f"a step, {scheme} {options or ''}".strip(), program, *size)
    return program


def gradient(scheme: str, cells: int, differentiated: bool = True, **options: object) -> None:
    """This is a whole run under `evolve`, with its start and its refinement."""
    start, amplitudes, solver, size = case(scheme, cells, **options)

    def loss(amplitudes: jax.Array) -> jax.Array:
        return (jc.evolve(start(amplitudes), solver, 0.02, throw=False).sheet.u ** 2).sum()

    name, function = ("a gradient", jax.grad(loss)) if differentiated else ("a run", loss)
    describe(f"{name}, {scheme} {options or ''}".strip(), compiled(function, amplitudes), *size)


def steps() -> None:
    for scheme in "paper", "accurate":
        step(scheme, 32)
    for voxels in 4, 2:
        step("hybrid", 64, voxels=voxels)
        field, run = jax.ShapeDtypeStruct((128, 128, 128, 3), float), partial(plain_particles.run, grid=64 * voxels)
        describe(f"plain particles, grid {64 * voxels}", compiled(run, field, field, np.ones((1, 3))), 128**3, "node")


def boxes() -> None:
    """A whole run from noise, with its loop counted once, beside one of its steps; and a step with pairs."""
    cosmology = jc.Cosmology(0.31)
    spectrum, noise = jc.eisenstein_hu(cosmology), jax.ShapeDtypeStruct((64,) * 3, float)

    def run(noise: jax.Array) -> jax.Array:
        return jc.evolve(jc.gaussian_sheet(noise, spectrum, 128.0, cosmology), jc.Solver(), 1.0, throw=False).sheet.u

    describe("a run from noise", compiled(run, noise), 64**3, "node")
    step("hybrid", 64, softening=0.04)


def gradients() -> None:
    for scheme, cells in ("paper", 32), ("accurate", 32), ("hybrid", 64):
        gradient(scheme, cells)


def largest() -> None:
    """These are the largest sides that docs/accelerators.md gives for 80 GB."""
    for scheme, plain, differentiated in ("hybrid", 288, 200), ("accurate", 288, 176):
        gradient(scheme, plain, differentiated=False)
        gradient(scheme, differentiated)


def small() -> None:
    """This is for CI. It fails if a program no longer compiles, or if the host must wait for a hybrid step."""
    gradient("accurate", 8, dim=2)
    if tally(step("hybrid", 8).as_text())["waits"]:
        sys.exit("the host waits for the hybrid step")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, boxes, gradients, largest, small)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(parts)}.")
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or parts:
        parts[name]()
