"""The unit of a centre that a user gives, and the warning for a centre that seems to be in another unit."""

import warnings

import numpy as np
from jaxtyping import ArrayLike

from jcoldice.errors import AccuracyWarning, is_concrete
from jcoldice.mesh_arrays.grid import Grid

#: Positions are not wrapped, so a centre that is read off a sheet may lie this many boxes outside its box.
_MARGIN = 0.5


def warn_if_far(
    centre: ArrayLike | list | tuple,
    lattice: Grid,
    name: str,
    cure: str = 'if it is in Mpc/h, divide it by the side of the box, or give units="Mpc/h"',
) -> None:
    """Warn if a centre, in the units of q, lies so far outside a periodic box that it is probably in another unit.

    Args:
        name: What the user calls the centre, such as an argument, a flag or a key.
        cure: The end of the message, which says what to do.
    """
    if not (lattice.periodic and is_concrete(centre)):
        return
    place = np.asarray(centre, float)
    in_boxes = (place - lattice.origin) / lattice.box
    if (np.abs(in_boxes - 0.5) > 0.5 + _MARGIN).any():
        given, sides = (", ".join(f"{x:g}" for x in np.ravel(values)) for values in (place, lattice.box))
        warnings.warn(
            f"{name} is at ({given}) in box units, far outside the periodic box of sides ({sides}), and is wrapped "
            f"into it; {cure}",
            AccuracyWarning,
            stacklevel=2,
        )
