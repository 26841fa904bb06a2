"""The unit of a centre that a user gives, and the refusal of a centre that seems to be in another unit."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jcoldice.cosmology import PARAMETERS
from jcoldice.errors import InputError, is_concrete, require_choice
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet

#: Positions are not wrapped, so a centre that is read off a sheet may lie this many boxes outside its box.
_MARGIN = 0.5
#: The units that a centre may be given in, each with the advice for a centre that is far outside the box.
CURES = {
    "box": 'if it is in Mpc/h, divide it by the side of the box, or give units="Mpc/h" (--units Mpc/h)',
    "Mpc/h": "check that it is in Mpc/h, and not in kpc/h",
}


def box_of(sheet: Sheet) -> Any:
    """Return the sheet's unit of length in Mpc/h, which may be traced, or None if the sheet does not know it."""
    return None if sheet.universe is None else sheet.universe.box


def length_in(units: str, box_mpc_h: Any) -> Any:
    """Return the sheet's unit of length, expressed in the units that a user has chosen."""
    require_choice("units", units, CURES)
    if units == "box":
        return 1.0
    if box_mpc_h is None:
        raise InputError("lengths cannot be in Mpc/h, because this sheet has no physical size; give them in box units")
    return box_mpc_h


def require_near(centre: ArrayLike | list | tuple, lattice: Grid, cure: str) -> None:
    """Refuse a centre, in the units of q, that lies so far outside a periodic box that it must be in another unit."""
    if not (lattice.periodic and is_concrete(centre)):
        return
    place = np.asarray(centre, float)
    if (np.abs((place - lattice.origin) / lattice.box - 0.5) > 0.5 + _MARGIN).any():
        given, sides = (", ".join(f"{x:g}" for x in np.ravel(values)) for values in (place, lattice.box))
        raise InputError(
            f"the centre is at ({given}) in box units, far outside the periodic box of sides ({sides}); {cure}"
        )


def sheet_facts(sheet: Sheet, expanding: bool = False) -> dict[str, Any]:
    """Return the sheet's time, its box, and what it knows of its universe, as plain numbers."""
    facts = {"a" if expanding or sheet.universe else "t": float(sheet.time), "box": sheet.lattice.box}
    if sheet.universe is None:
        return facts
    numbers = {"box_mpc_h": sheet.universe.box}
    numbers |= {name: getattr(sheet.universe.cosmology, name) for name in PARAMETERS}
    return facts | {name: float(number) for name, number in numbers.items() if number is not None}
