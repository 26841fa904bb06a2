"""A lattice whose cells are finer within a ball in Lagrangian space, where one halo comes from."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import Count, Scalar
from jcoldice.errors import InputError, is_concrete, per_axis, require_finite
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.kuhn import flat_sheet
from jcoldice.mesh_arrays.sheet import LARGEST_CAPACITY, Sheet
from jcoldice.refine.options import Element, Refinement
from jcoldice.refine.passes import refine


class _TooCoarse(eqx.Module):
    """A criterion that is 1 for the simplices of one level whose longest edge has its middle in a ball, and else 0."""

    centre: Float[Array, " dim"]
    radius: Scalar
    level: Count

    def __call__(self, element: Element) -> Scalar:
        first, second = (element.q[ends] for ends in np.triu_indices(len(self.centre) + 1, 1))
        apart = (first + second)[((first - second) ** 2).sum(1).argmax()] / 2 - self.centre
        inside = jnp.linalg.norm(apart - apart.round()) < self.radius
        return (inside & (element.level == self.level)).astype(apart.dtype)


def halvings(cells: int, values: int) -> int:
    """Return how often the cells must be halved for their nodes to hold noise of so many values a side."""
    count = round(math.log2(values / (2 * cells)))
    if count < 1 or 2 * cells * 2**count != values:
        raise InputError(
            f"a fine region has the resolution of the noise, which for {cells} cells must be {4 * cells}, {8 * cells} "
            f"or a further power of two times that, and not {values}; change the noise or the cells"
        )
    return count


def expected_simplices(lattice: Grid, radius: float, times: int) -> int:
    """Estimate the simplices of a lattice that is halved so many times in a ball, and less often around it."""
    dim, sides = lattice.dim, lattice.shape[0] * 2.0 ** np.arange(1, times + 1)
    shares = np.minimum(1, {2: np.pi, 3: 4 * np.pi / 3}[dim] * (radius + (1 + dim / 2) / sides) ** dim)
    return math.factorial(dim) * round(math.prod(lattice.shape) + (1 - 0.5**dim) * shares @ sides**dim)


def fine_sheet(lattice: Grid, fine: Any, box: float, values: int) -> Sheet:
    """Return a flat sheet with nodes at all `values` a side in the ball `fine`, which is in the units of `box`."""
    if not (isinstance(fine, Sequence) and len(fine) == 2 and np.shape(fine[0]) == (lattice.dim,)):
        raise InputError(f"fine must be a centre of {lattice.dim} numbers and a radius, in Mpc/h; not {fine!r}")
    if not is_concrete(fine):
        raise InputError("the fine region sets the sizes of the arrays, so it cannot be traced; give plain numbers")
    require_finite("the fine region's centre", fine[0])
    radius = per_axis("the fine region's radius", fine[1], 1)[0]
    if not radius > 0:
        raise InputError(f"the fine region's radius must be above zero, not {radius:g}")
    centre, dtype = np.divide(fine[0], box).tolist(), jnp.result_type(float)
    arrays = _bisected(lattice, tuple(centre), radius / box, halvings(lattice.shape[0], values), dtype)
    return jax.tree.map(jnp.array, arrays)


@lru_cache(maxsize=1)
def _bisected(lattice: Grid, centre: tuple[float, ...], radius: float, times: int, _: np.dtype) -> Sheet:
    """Bisect the longest edges. Each `dim` bisections halve a lattice's simplices, so all nodes stay on a lattice.

    That holds only if all simplices around an edge have one level. So each level's ball is wider than the next one's,
    by the distance from the middle of an edge to the middle of the edge that was split before it.
    """
    dim, levels = lattice.dim, np.arange(1, lattice.dim * times + 1)
    gaps = np.where(levels % dim, 1, dim**0.5) / 2 ** (levels // dim + 1) / lattice.shape[0]
    radii = radius + gaps[-1] + 1.001 * np.cumsum(gaps[::-1])[::-1]
    room = math.ceil(1.3 * expected_simplices(lattice, radius, times))
    if room > LARGEST_CAPACITY:
        raise InputError(f"the fine region needs about {room:,} simplices, over {LARGEST_CAPACITY:,}; make it smaller")
    with jax.core.eval_context():  # The mesh is a constant, even of a traced function.
        sheet, level = flat_sheet(lattice), 0
        while level < len(radii):
            criterion = _TooCoarse(jnp.array(centre), jnp.array(radii[level]), jnp.int32(level))
            sheet, needed, _ = refine(sheet.with_capacity(room), Refinement(0.5, "longest", criterion=criterion))
            level, room = (level + 1, room) if needed <= room else (level, 2 * int(needed))
        return jax.tree.map(np.asarray, sheet.with_capacity(sheet.least_capacity()))
