"""The growing modes in a table, made once for a run. Its entries do not depend on where the run starts or ends."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Flag, Scalar
from jcoldice.cosmology import EARLY_MODES, Cosmology, growth_rates, runge_kutta

#: In ln a. Before the first entry, matter dominates.
_FIRST, _LAST, _STEP = -13, 3, 1 / 16
#: As a closed universe nears its halt, matter's share of H^2 grows without bound. The table stops at this much.
_MOST_MATTER = 20


class Modes(NamedTuple):
    first: Array  # D
    second: Array  # E
    first_speed: Array  # dD / d(tau)
    second_slope: Array  # dE / dD


class GrowthTable(eqx.Module):
    cosmology: Cosmology
    values: Float[Array, "entries 4"]
    rates: Float[Array, "entries 4"]

    @staticmethod
    @jax.jit
    def of(cosmology: Cosmology) -> "GrowthTable":
        def rates(modes: Array, log_a: Array) -> Array:
            a = jnp.exp(log_a)
            expands = _MOST_MATTER * cosmology._cubic(a) > cosmology.omega_m
            return jnp.where(expands, growth_rates(cosmology, modes, jnp.where(expands, a, 0)), 0)

        def advance(modes: Array, log_a: Array) -> tuple[Array, tuple[Array, Array]]:
            later = runge_kutta(lambda modes, share: _STEP * rates(modes, log_a + share * _STEP), modes)
            return later, (modes, rates(modes, log_a))

        log_a = _entries(cosmology.omega_m.dtype)
        return GrowthTable(cosmology, *jax.lax.scan(advance, jnp.array(EARLY_MODES, log_a.dtype), log_a)[1])

    def covers(self, a: Scalar) -> Flag:
        return (a < np.exp(_LAST).item()) & (_MOST_MATTER / 4 * self.cosmology._cubic(a) > self.cosmology.omega_m)

    def at(self, a: Float[Array, "*a"]) -> Modes:
        first, first_slope, second, second_slope = self._scaled(a)
        speed = first_slope * a * jnp.sqrt(a * self.cosmology._cubic(a))
        return Modes(a * first, a**2 * second, speed, a * second_slope / first_slope)

    def time_of(self, growth: Scalar) -> Scalar:
        """The scale factor at which the first mode is so large: a linear guess, and one step of Newton's."""
        log_a, values = _entries(growth.dtype), jax.lax.stop_gradient(self.values)
        a = jnp.exp(jnp.interp(jax.lax.stop_gradient(jnp.log(growth)), log_a + jnp.log(values[:, 0]), log_a))
        first, first_slope, _, _ = self._scaled(a)
        return a * (growth / (a * first)) ** (first / first_slope)

    def _scaled(self, a: Float[Array, "*a"]) -> Float[Array, "4 *a"]:
        """Hermite's cubic between the two nearest entries."""
        place = jnp.clip((jnp.log(a) - _FIRST) / _STEP, 0, len(self.values) - 1)
        index = jnp.minimum(place.astype(jnp.int32), len(self.values) - 2)
        t = (place - index.astype(a.dtype))[..., None]
        low, high = self.values[index], self.values[index + 1]
        bend = (1 - t) * (_STEP * self.rates[index] - (high - low)) - t * (_STEP * self.rates[index + 1] - (high - low))
        return jnp.moveaxis(low + t * (high - low) + t * (1 - t) * bend, -1, 0)


def _entries(dtype: np.dtype) -> Float[Array, " entries"]:
    return jnp.asarray(np.arange(_FIRST, _LAST + _STEP, _STEP), dtype)
