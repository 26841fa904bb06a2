"""Find a particle file's unit of length and its convention for velocities, as stated or as gravity implies them."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

from jcoldice.errors import AccuracyWarning, InputError, require_choice
from jcoldice.formats.gadget_binary import Header

LENGTH_UNITS = {"Mpc/h": 1.0, "kpc/h": 1e-3, "Mpc": 1.0, "kpc": 1e-3}
#: A stored velocity times this power of a is the peculiar velocity.
VELOCITIES = {"gadget": 0.5, "peculiar": 0.0, "comoving": 1.0, "momentum": -1.0}


#: Baryons and radiation can put right velocities off the growing mode, but by less than this share.
_FARTHEST = 0.2


class Reading(NamedTuple):
    unit: str
    box: float  # The box is in Mpc/h.
    velocities: str
    reason: str = ""  # This says how the unit was found, if nothing stated it.


def possible_boxes(path: Path, header: Header, side: float, h: float | None, unit: str | None) -> dict[str, float]:
    """The side of the box in Mpc/h, for each unit that the file may be in."""
    if unit is not None:
        require_choice("length_unit", unit, LENGTH_UNITS)

    def in_mpc_h(name: str, factor: float) -> float:
        if h is None and not name.endswith("/h"):
            raise InputError(f"{path}: its lengths are in {name}, and its header gives no h; set h under [cosmology]")
        return side * factor * (h if h and not name.endswith("/h") else 1)

    if header.length_unit is None:
        usual = ["Mpc", "kpc"] if header.without_h else ["Mpc/h", "kpc/h"]
        return {name: in_mpc_h(name, LENGTH_UNITS[name]) for name in ([unit] if unit else usual)}
    stated = in_mpc_h(header.length_unit, header.length_factor)
    name = header.length_unit if header.length_factor == 1 else f"{header.length_factor:g} {header.length_unit}"
    if unit is not None and not math.isclose(in_mpc_h(unit, LENGTH_UNITS[unit]), stated, rel_tol=1e-3):
        raise InputError(f"{path}: says that its lengths are in {name}, not {unit}; leave length_unit out")
    return {name: stated}


def choose_reading(
    path: Path,
    header: Header,
    boxes: dict[str, float],
    side: float,
    h: float | None,
    velocities: str | None,
    implied: dict[str, float],
    by_mass: float,
) -> Reading:
    """Choose the unit of length and the convention for velocities that fit the file, and warn or refuse if none does.

    `implied` holds, for each convention, the box in Mpc/h that puts the particles on the growing mode. `by_mass` is the
    box that the particle mass and the mean density imply.
    """
    own = velocities or header.velocities or "gadget"
    clues = {"velocities": implied[own], "particle mass": by_mass}
    found = (
        Reading(unit, size, own, (f", from the {clue}" if len(boxes) > 1 else ""))
        for clue, wanted in clues.items()
        for unit, size in boxes.items()
        if len(boxes) == 1 or 0.85 < wanted / size < 1.15
    )
    reading = next(found, None)
    if reading and abs(implied[own] / reading.box - 1) <= 0.05:
        return reading
    others = (
        boxes
        if len(boxes) == 1
        else boxes | {unit: side * LENGTH_UNITS[unit] * (h or math.nan) for unit in ("Mpc", "kpc")}
    )
    fitting = [
        Reading(unit, size, name, ", from the velocities")
        for unit, size in others.items()
        for name, wanted in implied.items()
        if (
            abs(wanted / size - 1) < 0.03 if math.isfinite(size) else 0.55 < wanted / (side * LENGTH_UNITS[unit]) < 0.85
        )
    ]
    named = " or ".join(
        f'velocities = "{each.velocities}"'
        + (f' with length_unit = "{each.unit}"' if len(boxes) > 1 else "")
        + (" and h" if math.isnan(each.box) else "")
        for each in fitting
    )
    if len(fitting) == 1 and velocities is None and header.velocities is None and not math.isnan(fitting[0].box):
        return fitting[0]
    if reading is None:
        raise InputError(
            f"{path}: neither its velocities nor its particle mass fit lengths in Mpc/h or kpc/h; "
            + (
                f"it would fit {named}, so set that"
                if named
                else f"set length_unit under [initial] to one of {', '.join(LENGTH_UNITS)}"
            )
        )
    said = f"{path}: its velocities are {implied[own] / reading.box:.3g} times the growing mode's"
    if velocities is None and (named or abs(implied[own] / reading.box - 1) > _FARTHEST):
        cure = f"they would fit with {named}, so set that" if named else "check its units and cosmology"
        raise InputError(f'{said}; {cure}, or to take them as they are, set velocities = "{own}"')
    cure = f"they would fit with {named}" if named else "check its units and cosmology"
    warnings.warn(f"{said}; {cure}", AccuracyWarning, stacklevel=4)
    return reading


def evolved_reading(path: Path, boxes: dict[str, float], velocities: str, clues: dict[str, float | None]) -> Reading:
    """Choose the unit of length of an evolved snapshot. Each clue is a box in Mpc/h, and need only be roughly right."""
    for clue, wanted in clues.items():
        for unit, size in boxes.items():
            if len(boxes) == 1 or 0.2 < (wanted or 0) / size < 5:
                return Reading(unit, size, velocities, (f", from the {clue}" if len(boxes) > 1 else ""))
    raise InputError(
        f"{path}: neither its velocities nor its particle mass fit lengths in Mpc/h or kpc/h; set length_unit to one "
        f"of {', '.join(LENGTH_UNITS)}"
    )
