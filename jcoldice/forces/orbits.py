"""The step that orbits in an external potential need. The paper has no such limit.

A limit that is found at the start of a step differs from that of the same step taken backward, and the energies of
eccentric orbits then drift. This one is found at the step's middle, which depends on the step, so it is iterated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Count, Flag, Scalar
from jcoldice.forces.potentials import at_points
from jcoldice.mesh_arrays.sheet import Sheet

_ITERATIONS, _TOLERANCE = 8, 1e-3
#: So many nodes look ahead, at so many places in all.
_SCOUTS, _PROBES = 8, 2048
#: A step ends where the tide has risen or fallen so many times, unless it deforms the sheet by under this much.
_STEEP, _FAINTEST = 10, 1e-12


def limit_of_orbits(external: Any, sheet: Sheet, share: Scalar, longest: Scalar) -> Scalar:
    """Return the length of the longest step that the orbits allow.

    `longest` is the step that the other limits and the run's end allow. It is negative in a run backward.
    """
    (external, sheet), way = jax.lax.stop_gradient((external, sheet)), jnp.sign(longest)

    def shortened(loop: tuple[Count, Scalar, Flag]) -> tuple[Count, Scalar, Flag]:
        count, allowed, _ = loop
        tried = way * jnp.minimum(allowed, abs(longest))
        allowed = jnp.minimum(allowed, _step_at_its_middle(external, sheet, share, tried))
        ahead = _way_to_a_well(external, sheet, way * jnp.minimum(allowed, abs(longest)))
        return count + 1, jnp.minimum(allowed, ahead), (ahead < allowed) & (count < _ITERATIONS)

    start = jnp.int32(0), jnp.full_like(longest, jnp.inf), jnp.bool_(True)
    return jax.lax.while_loop(lambda loop: loop[2], shortened, start)[1]


def _way_to_a_well(external: Any, sheet: Sheet, dt: Scalar) -> Scalar:
    """Look along the paths of a few outermost nodes for a tide that changes steeply within the step.

    A well such as a Gaussian has no tide at all from afar, so the middle of a long step may give no notice of it.
    Return the time until the first such change, or infinity if there is none.
    """
    scouts = jnp.concatenate([sheet.x, sheet.u], 1)
    # No two nodes of a lattice lie equally far along these directions, so the choice does not depend on their order.
    directions = np.cos(np.outer(np.arange(1, sheet.dim + 1), np.arange(1, _SCOUTS + 1)) * 2.4).astype(dt.dtype)
    lead = jnp.where(sheet.node_mask[:, None], (sheet.x[:, :, None] * directions[None]).sum(1), -jnp.inf)
    best, leaders = sheet.devices.gather(lead.max(0)), sheet.devices.gather(scouts[lead.argmax(0)])
    x, u = jnp.split(leaders[best.argmax(0), np.arange(_SCOUTS)], 2, 1)

    def tide_after(time: Scalar, x: Array, u: Array) -> Scalar:
        return jnp.linalg.norm(jax.hessian(external.at(sheet.time + time))(x + time * u) * dt * dt)

    shares = (np.arange(_PROBES) / _PROBES).astype(dt.dtype).reshape(-1, _SCOUTS)
    shares[0] = 0
    tides = jax.vmap(jax.vmap(tide_after), (0, None, None))(shares * dt, x, u)
    steep = (tides > _STEEP * tides[0].max() + _FAINTEST) | (_STEEP * tides + _FAINTEST < tides[0].min())
    # Only a change that comes well within the step shortens it, so that a shortened step is then let pass.
    return jnp.where(steep & (shares < 0.9), shares * abs(dt), jnp.inf).min()


def _step_at_its_middle(external: Any, sheet: Sheet, share: Scalar, longest: Scalar) -> Scalar:
    """Return the length of a step that is this `share` of the shortest time scale at its own middle."""
    x, u, time = sheet.x, sheet.u, sheet.time

    def improve(loop: tuple[Count, Scalar, Scalar]) -> tuple[Count, Scalar, Scalar]:
        tried = jnp.minimum(loop[2], abs(longest))
        shared = external, time, jnp.sign(longest) * tried, (1e4 * tried / longest) ** 2
        phase = sheet.devices.max(at_points(_squared_phase, shared, (x, u), sheet.node_count).max())
        return loop[0] + 1, tried, jnp.where(phase > 0, share * tried / jnp.sqrt(phase), jnp.inf)

    def unsettled(loop: tuple[Count, Scalar, Scalar]) -> Array:
        count, tried, allowed = loop
        return (count < _ITERATIONS) & (abs(jnp.minimum(allowed, abs(longest)) - tried) > _TOLERANCE * tried)

    return jax.lax.while_loop(unsettled, improve, (jnp.int32(0), jnp.zeros_like(time), jnp.full_like(time, jnp.inf)))[2]


def _squared_phase(shared: tuple, node: tuple[Float[Array, " dim"], Float[Array, " dim"]]) -> Scalar:
    """Return the square of a step over the time scale of one node's orbit.

    Its rate squared is the tide, plus the square of the rate at which the tide changes along the orbit. The second
    sees an encounter coming, however fast it is. It is left out where it would change the orbit by under 1e-6.
    """
    (external, start, dt, cap), (x, u) = shared, node
    x, time = x + dt / 2 * u, start + dt / 2

    def fall(x: Array, time: Scalar) -> Array:
        return -jax.grad(external.at(time))(x) * dt * dt

    norm = jnp.linalg.norm
    tide, change = map(norm, jax.jvp(jax.jacfwd(fall), (x, time), (dt * u + fall(x, time) / 2, dt)))
    phase = jnp.nan_to_num(tide + jnp.nan_to_num(change**2 / (tide**2 + change ** (4 / 3) / 100)))
    if external.timed:
        # A force may change without any tide. This is Aarseth's rate, which has a `cap` for forces that vanish.
        rates = [lambda time: fall(x, time)]
        for _ in range(3):
            rates.append(lambda time, last=rates[-1]: jax.jvp(last, (time,), (dt,))[1])  # type: ignore[misc]
        g = [norm(rate(time)) for rate in rates]
        phase += jnp.minimum(jnp.nan_to_num((g[1] * g[3] + g[2] ** 2) / (g[0] * g[2] + g[1] ** 2)), cap)
    return phase.astype(x.dtype)
