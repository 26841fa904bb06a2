"""The equations of the growing modes, solved on a list of times without a loop over them.

Each mode is followed as its ratio F to a power of Meszaros's solution, which is the first mode while there is only
matter and radiation. The equations are then linear in F, so a Runge-Kutta step is a small matrix, and all their
products are found by doubling. It works in NumPy too, so a cosmology whose numbers are known compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Background(NamedTuple):
    """What the equations need at the start, the middle and the end of each step. Rates are per unit of ln a.

    Attributes:
        share: The slope d ln D / d ln a of Meszaros's solution.
        pull: 3/2 of matter's share of H^2.
        drag: The friction 2 + d ln H / d ln a.
        slowing: The factor of F in the first mode's equation. It is written out so that its large terms cancel exactly.
    """

    share: Any
    pull: Any
    drag: Any
    slowing: Any


class Ratio(NamedTuple):
    """A mode's F and its first two derivatives by ln a, at the end of each step. `during` is F as in `Background`."""

    value: Any
    slope: Any
    bend: Any
    during: Any


def ratios(steps: Any, at: Background, order: int) -> list[Ratio]:
    """Return the two modes of equation (F.9), and for the third order three more, of which the last is transverse."""
    share = at.share[0, 0]

    def higher(power: int, early: float, source: Any, feedback: int = 1) -> Ratio:
        """The mode is `early` times that power of the first while matter dominates."""
        gain = power * at.share
        stiffness = gain * (1 - at.share + gain + at.drag) - feedback * at.pull
        # Deep in the radiation era, a mode's slope is what the pull of matter has given it so far.
        slope = share * (1 - share) * ((feedback - power) * early + source[0, 0])
        return _solved(steps, 2 * gain + at.drag, stiffness, at.pull * source, early, slope)

    first = _solved(steps, 2 * at.share + at.drag, at.slowing, 0 * at.pull, 1, 0 * share)
    if order < 2:
        return [first]
    second = higher(2, -3 / 7, -(first.during**2))
    if order < 3:
        return [first, second]
    cube, mixed = first.during**3, first.during * second.during
    return [
        first,
        second,
        higher(3, -1 / 3, -2 * cube),
        higher(3, 10 / 21, 2 * (cube - mixed)),
        higher(3, -1 / 7, -cube, 0),
    ]


def runge_kutta(change: Callable[[Any, float], Any], y: Any) -> Any:
    """Take one step of fourth order. `change(value, share)` is the whole step's, at the rate for that share of it."""
    first = change(y, 0)
    second = change(y + first / 2, 0.5)
    third = change(y + second / 2, 0.5)
    return y + (first + 2 * (second + third) + change(y + third, 1)) / 6


def _solved(steps: Any, friction: Any, stiffness: Any, source: Any, value: float, slope: Any) -> Ratio:
    """Solve F'' + friction F' + stiffness F = source, from this value and slope. The matrices act on (F, F', 1)."""
    xp, zero = steps.__array_namespace__(), 0 * steps

    def change(matrix: Any, share: float) -> Any:
        i = round(2 * share)
        bend = source[i][None] * matrix[2] - stiffness[i][None] * matrix[0] - friction[i][None] * matrix[1]
        return steps[None, None] * xp.stack([matrix[1], bend, 0 * bend])

    def doubled(matrix: Any, reach: Any) -> Any:
        rows = xp.arange(len(steps), dtype=np.int32) - reach
        earlier = xp.where((rows >= 0).reshape(1, 1, -1, *[1] * (steps.ndim - 1)), matrix[:, :, rows], identity)
        return sum(matrix[:, i, None] * earlier[None, i] for i in range(3))

    identity = np.eye(3, dtype=steps.dtype).reshape(3, 3, *[1] * steps.ndim) + zero[None, None]
    whole, reaches = runge_kutta(change, identity), 2 ** np.arange((len(steps) - 1).bit_length(), dtype=np.int32)
    if xp is np:
        for reach in reaches:
            whole = doubled(whole, reach)
    else:
        whole = jax.lax.scan(lambda *both: (doubled(*both), None), whole, reaches)[0]
    ends = [row[0] * value + row[1] * slope[None] + row[2] for row in whole[:2]]
    starts = [
        xp.concatenate([first, end[:-1]]) for first, end in zip((zero[:1] + value, slope[None]), ends, strict=True)
    ]
    middle = (starts[0] + ends[0]) / 2 + steps * (starts[1] - ends[1]) / 8
    bend = source[2] - stiffness[2] * ends[0] - friction[2] * ends[1]
    return Ratio(ends[0], ends[1], bend, xp.stack([starts[0], middle, ends[0]]))
