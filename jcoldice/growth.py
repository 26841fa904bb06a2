"""The growing modes in a table, made once for a run. The entries do not depend on where the run starts or ends."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Flag, Scalar
from jcoldice.cosmology import Cosmology, solved_modes
from jcoldice.errors import is_concrete
from jcoldice.host_or_device import on_the_host_if_known

#: These are in ln a. Before the first entry, there is only matter and radiation.
_FIRST, _LAST, _STEP = -13, 3, 1 / 16
#: As a closed universe nears its halt, matter's share of H^2 grows without bound. The table stops at this much,
#: and where dark energy's drag is too strong for its steps.
_MOST_MATTER, _MOST_DRAG = 20, 32


class Modes(NamedTuple):
    """The growing modes of equations F.9 and F.10."""

    first: Array  # D, the first growing mode
    second: Array  # E, the second
    first_speed: Array  # dD / d(tau)
    second_slope: Array  # dE / dD


class GrowthTable(eqx.Module):
    cosmology: Cosmology
    values: Float[Array, "entries 4"]
    rates: Float[Array, "entries 4"]
    end: Scalar  # No later entry can be trusted, even if the expansion becomes mild again.
    covers_the_run: bool = eqx.field(static=True, default=False)  # That is known before the run is compiled.

    @staticmethod
    def of(cosmology: Cosmology, span: tuple | None = None) -> "GrowthTable":
        """Make the table, for a run between the two times of `span`."""
        cosmology = cosmology.background
        values, rates, end = _table(cosmology)
        times = np.append(*map(np.asarray, span)) if span and is_concrete((cosmology, span)) else np.zeros(1)
        covered = times.min() > np.exp(_FIRST + 1) and times.max() < float(end)
        return GrowthTable(cosmology, values, rates, end, bool(covered))

    def covers(self, a: Scalar) -> Flag:
        """Say whether the table can be trusted at this scale factor."""
        early = (a < np.exp(_FIRST + 1).item()) & (self.cosmology.omega_r > 0)
        return ~early & (a < self.end)

    def at_each(self, *a: Scalar) -> list[Modes]:
        """Look up several times at once, which takes no more kernels than one does."""
        return [Modes(*modes) for modes in zip(*self.at(jnp.stack(a)), strict=True)]

    def at(self, a: Float[Array, "*a"]) -> Modes:
        first, first_slope, second, second_slope = self._scaled(a)
        scale = self.cosmology._early_growth(a)
        speed = first_slope * scale * jnp.sqrt(a * self.cosmology._cubic(a))
        return Modes(scale * first, scale**2 * second, speed, scale * second_slope / first_slope)

    def time_of(self, growth: Scalar) -> Scalar:
        """Find the scale factor at which the first mode is so large, by a linear guess and one Newton step."""
        log_a, values = _entries(growth.dtype), jax.lax.stop_gradient(self.values)
        known = jax.lax.stop_gradient(self.cosmology)._early_growth(jnp.exp(log_a)) * values[:, 0]
        # `interp` would search in a loop, each turn of which is several kernels on an accelerator.
        wanted, known = jax.lax.stop_gradient(jnp.log(growth)), jnp.log(known)
        index = jnp.clip(jnp.searchsorted(known, wanted, "right", method="compare_all") - 1, 0, len(known) - 2)
        a = jnp.exp(log_a[index] + _STEP * jnp.clip((wanted - known[index]) / (known[index + 1] - known[index]), 0, 1))
        first, first_slope, _, _ = self._scaled(a)
        return a * (growth / (self.cosmology._early_growth(a) * first)) ** (first / first_slope)

    def _scaled(self, a: Float[Array, "*a"]) -> tuple[Array, ...]:
        """Return both modes and their slopes by ln a, over Meszaros's solution or its square, by Hermite's cubic."""
        place = jnp.clip((jnp.log(a) - _FIRST) / _STEP, 0, len(self.values) - 1)
        index = jnp.minimum(place.astype(jnp.int32), len(self.values) - 2)
        t = (place - index.astype(a.dtype))[..., None]
        low, high = self.values[index], self.values[index + 1]
        bend = (1 - t) * (_STEP * self.rates[index] - (high - low)) - t * (_STEP * self.rates[index + 1] - (high - low))
        first, first_slope, second, second_slope = jnp.moveaxis(low + t * (high - low) + t * (1 - t) * bend, -1, 0)
        share = a / self.cosmology._early_growth(a)
        return first, first_slope + share * first, second, second_slope + 2 * share * second


@on_the_host_if_known
def _table(cosmology: Cosmology) -> tuple[Any, Any, Any]:
    xp, log_a = cosmology.omega_m.__array_namespace__(), np.arange(_FIRST, _LAST + _STEP, _STEP)
    log_a = xp.asarray(np.append(np.arange(_FIRST - 15, _FIRST, 4 * _STEP), log_a), cosmology.omega_m.dtype)
    first, second = solved_modes(cosmology, log_a, 2, partial(_is_mild, margin=1))
    values, rates = (
        xp.stack([*first[i : i + 2], *second[i : i + 2]], 1)[round(15 / (4 * _STEP)) - 1 :] for i in (0, 1)
    )
    return values, rates, xp.exp(xp.where(_is_mild(cosmology, xp.exp(log_a), 4), _LAST, log_a - _STEP).min())


def _is_mild(cosmology: Cosmology, a: Any, margin: float) -> Any:
    return (_MOST_MATTER * cosmology._cubic(a) > margin * cosmology.omega_m) & (
        margin * cosmology._drag(a) < _MOST_DRAG
    )


def _entries(dtype: np.dtype) -> Float[Array, " entries"]:
    return jnp.asarray(np.arange(_FIRST, _LAST + _STEP, _STEP), dtype)
