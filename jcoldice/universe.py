"""A sheet's record of what it was made for."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Flag, Number, Scalar, as_float
from jcoldice.cosmology import Cosmology
from jcoldice.errors import InputError, is_concrete


class Universe(eqx.Module):
    """A cosmology, and where it is known the side of the box in Mpc/h. They fix the units of equations F.1 to F.4.

    Attributes:
        untouched: This holds until the sheet has been in a run.
        skew: For a start with `f_nl`, the rows of ln k and of f_nl k^2 Phi / delta, from which tracers take their bias.
            Phi is the primordial potential, and delta the linear contrast at a = 1.
    """

    cosmology: Cosmology
    box: Scalar | None
    untouched: Flag | np.bool_
    skew: Float[Array, "2 k"] | None

    def __init__(self, cosmology: Cosmology, box: Number | None = None, skew: Any = None) -> None:
        self.cosmology, self.untouched, self.skew = cosmology, np.True_, skew
        self.box = None if box is None else as_float(box)

    @property
    def h(self) -> Scalar | None:
        return self.cosmology.h

    @property
    def fresh(self) -> bool:
        """Whether the sheet is known not to have been in a run."""
        return is_concrete(self.untouched) and bool(np.asarray(self.untouched).all())

    def require(self, cosmology: Cosmology, user: str) -> Any:
        """Refuse a `user` of the sheet that has another cosmology. If that is traced, return whether it differs."""
        differs = self.cosmology.differences(cosmology)
        if is_concrete(differs) and any(differs.values()):
            pairs = {
                key: [getattr(each, key) for each in (self.cosmology, cosmology)] for key in differs if differs[key]
            }
            shown = {key: [np.round(0 if x is None else np.asarray(x), 6) for x in pair] for key, pair in pairs.items()}
            listed = "; ".join(f"{key} = {own}, not {other}" for key, (own, other) in shown.items())
            raise InputError(
                f"this sheet was made for another cosmology than that of {user}: {listed}. Give both the same one or, "
                "if the difference is meant, use sheet.replace(universe=None)"
            )
        return sum(differs.values()) > 0
