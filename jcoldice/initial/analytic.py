"""Initial sheets given by formulas."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Number, Vectors, as_float
from jcoldice.arguments import positive, public, require_usual
from jcoldice.cosmology import Cosmology
from jcoldice.errors import (
    InputError,
    counts_per_axis,
    is_concrete,
    per_axis,
    require_choice,
    require_finite,
    require_positive,
)
from jcoldice.loops.closure import Closure
from jcoldice.mesh_arrays.elements import determinant
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.integrals import total_mass
from jcoldice.mesh_arrays.kuhn import flat_sheet, with_density
from jcoldice.mesh_arrays.sheet import Sheet, on_each_device
from jcoldice.parallel.backends import Devices, group_of
from jcoldice.universe import Universe

Vector = Float[ArrayLike, " dim"] | Sequence[Number]


@public
def sine_waves(
    amplitudes: Vector,
    cells: int | Sequence[int],
    cosmology: Cosmology | None = None,
    a_start: Number = 0.01,
    *,
    devices: Devices = 1,
) -> Sheet:
    """The sine waves of section 5.2 and equation (45), one on each axis of the periodic unit box.

    The sheet has unit mass, and x = q + A / (2 pi) sin(2 pi q). If there is a cosmology, the waves are on the growing
    mode at `a_start`. Otherwise they are at rest at t = 0. `devices` is as in `distribute`.
    """
    amplitudes = _vector("amplitudes", amplitudes)
    sheet = flat_sheet(Grid(counts_per_axis("cells", cells, len(amplitudes))), group_of(devices))
    a = rate = as_float(0 if cosmology is None else a_start)
    if cosmology is not None:
        a = as_float(require_usual("a_start", a_start))
        rate = _supercomoving(cosmology.growth(a).first_rate, cosmology, a)
    return _waves(sheet, amplitudes, rate, a).replace(universe=cosmology and Universe(cosmology))


@jax.jit
def _supercomoving(rate: Array, cosmology: Cosmology, a: Array) -> Array:
    """Turn a rate per unit of ln a into one per unit of supercomoving time (equation F.1)."""
    return rate * a**2 * cosmology.hubble(a)


@on_each_device
def _waves(sheet: Sheet, amplitudes: Array, rate: Array, a: Array) -> Sheet:
    displacement, u = _moved(sheet.q, amplitudes, rate)
    return sheet.replace(displacement=displacement, u=u, time=a)


@jax.jit
def _moved(q: Vectors, amplitudes: Array, rate: Array) -> tuple[Vectors, Vectors]:
    displacement = amplitudes[None] / (2 * np.pi) * jnp.sin(2 * np.pi * q)
    return displacement, rate * displacement


@public
def patch(
    centre: Vector,
    velocity: Vector,
    size: float | Sequence[float],
    cells: int | Sequence[int],
    mass: Number = 1.0,
    *,
    devices: Devices = 1,
    shape: str = "box",
) -> Sheet:
    """A uniform square or cube with free boundaries, moving as one at t = 0 (section 5.1). q counts from its centre.

    With `shape="ball"` it is a uniform disc or sphere, and `size` is its diameter. Its q still fills the cube.
    """
    require_choice("shape", shape, ["box", "ball"])
    centre, velocity = _vector("centre", centre), _vector("velocity", velocity)
    if velocity.shape != centre.shape:
        raise InputError(f"centre has {len(centre)} numbers and velocity {len(velocity)}; give both 2, or both 3")
    mass = positive("mass", mass)
    sides = per_axis("size", size, len(centre))
    require_positive("size", sides)
    lattice = Grid(counts_per_axis("cells", cells, len(centre)), sides, [-s / 2 for s in sides], False)
    if shape == "ball":
        return ball(lambda arm: (centre + arm, velocity), lattice, sides, mass, devices)
    return _moving(flat_sheet(lattice, group_of(devices)), centre, velocity, mass)


def ball(
    flow: Callable[[Array], tuple[Array, Array]], lattice: Grid, sides: Sequence[float], mass: Number, devices: Devices
) -> Sheet:
    """A uniform disc or ellipsoid with these diameters. `flow` gives (x, u) from a point's place within it."""

    def rounded(q: Array) -> Array:
        """Map the lattice's cube smoothly onto the unit ball."""
        a = 2 * q / np.array(lattice.box)
        others = jnp.roll(jnp.pad(a**2, (0, 3 - len(a))), 1), jnp.roll(jnp.pad(a**2, (0, 3 - len(a))), 2)
        return a * jnp.sqrt(1 - (others[0] + others[1]) / 2 + others[0] * others[1] / 3)[: len(a)]

    def volume(q: Array) -> Array:
        return jnp.abs(determinant(list(jax.jacfwd(rounded)(q)))) * math.prod(lattice.box)

    sheet = sheet_from_function(
        lambda q: flow(rounded(q) * np.divide(sides, 2)), lattice, density=volume, devices=devices
    )
    return sheet.replace(weights=sheet.weights * (mass / total_mass(sheet)))


@on_each_device
def _moving(sheet: Sheet, centre: Array, velocity: Array, mass: Array) -> Sheet:
    displacement, u = (jnp.where(sheet.node_mask[:, None], vector[None], 0) for vector in (centre, velocity))
    return sheet.replace(displacement=displacement, u=u, weights=sheet.weights * mass)


@public
def sheet_from_function(
    function: Callable[[Float[Array, " dim"]], tuple[Vector, Vector]],
    lattice: Grid,
    *,
    density: Callable[[Float[Array, " dim"]], Number] | Number = 1.0,
    time: Number = 0.0,
    devices: Devices = 1,
) -> Sheet:
    """The sheet (x, u) = function(q), for any JAX function of one Lagrangian position.

    The flow may rotate: refinement follows the change of each Poincaré invariant from its value here.

    Args:
        function: The map from q to (x, u). If the lattice is periodic, x - q and u must be too.
        lattice: The cells in Lagrangian space, and whether they are periodic.
        density: The mass per Lagrangian volume, as a number or as a JAX function of q.
        time: The scale factor, or t without expansion.
        devices: The devices that share the sheet, as in `distribute`.
    """
    sheet = flat_sheet(lattice, group_of(devices))

    def phase_space(q: Array) -> tuple[Array, Array]:
        result: Any = function(q)
        pair = [jnp.asarray(z, q.dtype) for z in result] if len(result) == 2 else []
        if [z.shape for z in pair] != [q.shape] * 2:
            raise InputError(f"function(q) must return (x, u), each of shape {q.shape} like q")
        return pair[0] - q, pair[1]

    require_finite("time", time)
    functions: list[Any] = [phase_space, density if callable(density) else positive("density", density)]
    if sheet.partition is not None:
        # The arrays that the functions close over must reach the devices as arguments, so that their derivatives are
        # summed over the devices.
        point = jnp.zeros(lattice.dim, sheet.u.dtype)
        functions = [Closure(f, point) if callable(f) else f for f in functions]
    sheet = _mapped(sheet, functions[0], functions[1], as_float(time))
    require_finite("function(q)", jnp.sum(sheet.displacement * 0) + jnp.sum(sheet.u * 0))
    if lattice.periodic:
        samples = np.random.default_rng(0).random((61, lattice.dim)) * lattice.box
        _require_periodic(phase_space, jnp.asarray(samples), lattice)
    return sheet


@on_each_device
def _mapped(sheet: Sheet, phase_space: Callable[[Array], tuple[Array, Array]], density: Any, time: Array) -> Sheet:
    live = sheet.node_mask[:, None]
    # Padding sits at the origin, where a function may be singular, so it is moved to a live point.
    q, sheet = sheet.q, sheet.replace(q=jnp.where(live, sheet.q, sheet.q[:1]))
    displacement, u = (jnp.where(live, field, 0) for field in jax.vmap(phase_space)(sheet.q))
    if callable(density):
        sheet = with_density(sheet, density)
    else:
        sheet = sheet.replace(weights=sheet.weights * density * math.prod(sheet.lattice.box))
    return sheet.replace(q=q, displacement=displacement, u=u, reference=(displacement, u), time=time)


def _require_periodic(phase_space: Callable[[Array], tuple[Array, Array]], q: Array, lattice: Grid) -> None:
    for axis, side in enumerate(lattice.box):
        low, high = (jnp.stack(jax.vmap(phase_space)(q.at[:, axis].set(face))) for face in (0, side))
        if is_concrete(high - low) and abs(high - low).max() > 1e-6 * (side + abs(low).max()):
            raise InputError(
                f"x - q or u jumps across the box on axis {axis}; make function(q) periodic, or give "
                "the lattice periodic=False"
            )


def _vector(name: str, value: Vector) -> Float[Array, " dim"]:
    vector = jnp.asarray(value, jnp.result_type(float))
    if vector.shape not in ((2,), (3,)):
        raise InputError(f"{name} must be two numbers for 2D or three for 3D, not an array of shape {vector.shape}")
    require_finite(name, vector)
    return vector
