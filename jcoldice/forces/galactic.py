"""The common potentials of galaxies, which run files offer, and those of the library galax.

A position in 2D lies in the plane z = 0. `strength` is G times the mass.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcoldice.aliases import Scalar, as_float
from jcoldice.errors import InputError


class Galactic(eqx.Module):
    """A sum of potentials, each of which is a kind in `KINDS` and its parameters, with its `centre` among them."""

    kinds: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    parameters: tuple[dict[str, Array], ...] = eqx.field(
        converter=lambda parts: tuple({name: as_float(value) for name, value in part.items()} for part in parts)
    )

    def __call__(self, position: Float[Array, " dim"]) -> Scalar:
        total = jnp.zeros((), position.dtype)
        for kind, part in zip(self.kinds, self.parameters, strict=True):
            x = position - part["centre"]
            others = {name: value for name, value in part.items() if name != "centre"}
            total += KINDS[kind]((x[:2] ** 2).sum(), (x[2:] ** 2).sum(), **others)
        return total


# Each of these takes the squares of the distances from the z axis and from the plane z = 0.
def _point_mass(across: Scalar, along: Scalar, strength: Scalar) -> Scalar:
    return -strength / jnp.sqrt(across + along)


def _plummer(across: Scalar, along: Scalar, strength: Scalar, radius: Scalar) -> Scalar:
    return -strength / jnp.sqrt(across + along + radius**2)


def _nfw(across: Scalar, along: Scalar, strength: Scalar, radius: Scalar) -> Scalar:
    # The cusp's tide is infinite at the centre, where a node may well start. It is rounded off within 0.1% of r_s.
    s = jnp.sqrt((across + along) / radius**2 + 1e-6 / (1 + 1e6 * (across + along) / radius**2))
    return -strength / radius * jnp.log1p(s) / s


def _logarithmic(across: Scalar, along: Scalar, speed: Scalar, core_radius: Scalar, flattening: Scalar) -> Scalar:
    return speed**2 / 2 * jnp.log(core_radius**2 + across + along / flattening**2)


def _miyamoto_nagai(across: Scalar, along: Scalar, strength: Scalar, radius: Scalar, height: Scalar) -> Scalar:
    return -strength / jnp.sqrt(across + (radius + jnp.sqrt(along + height**2)) ** 2)


KINDS: dict[str, Callable[..., Scalar]] = {
    "point_mass": _point_mass,
    "plummer": _plummer,
    "nfw": _nfw,
    "logarithmic": _logarithmic,
    "miyamoto_nagai": _miyamoto_nagai,
}


class _FromGalax(eqx.Module):
    potential: Any
    length: Any = eqx.field(static=True)
    speed: Any = eqx.field(static=True)

    def __call__(self, position: Float[Array, " dim"], time: Scalar) -> Scalar:
        from unxt import Quantity

        x = Quantity(jnp.pad(position, (0, 3 - len(position))), self.length)
        return self.potential.potential(x, Quantity(time, self.length / self.speed)).ustrip(self.speed**2)


def from_galax(
    potential: Any, length: str = "kpc", speed: str = "km/s"
) -> Callable[[Float[Array, " dim"], Scalar], Scalar]:
    """Turn a potential of galax into a solver's `external`. It may depend on time, and its parameters have derivatives.

    `length` and `speed` name the units of the run, whatever those of the potential are. Time is in `length` / `speed`,
    which by default is 0.978 Gyr. A 2D sheet moves in the plane z = 0.
    """
    if not (hasattr(potential, "potential") and hasattr(potential, "units")):
        raise InputError(f"from_galax takes a potential of galax, not {type(potential).__name__}")
    from astropy.units import Unit

    units = [Unit(name, parse_strict="silent") for name in (length, speed)]
    if not (units[0].is_equivalent("m") and units[1].is_equivalent("m/s")):
        raise InputError(f'length and speed must name units, such as "kpc" and "km/s", not {length!r} and {speed!r}')
    return _FromGalax(potential, *units)
