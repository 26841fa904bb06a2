"""The limits on the length of a step (sections 4.3 and F.3)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcoldice.aliases import LEFT_OUT, LeftOut, Number, Scalar
from jcoldice.arguments import positive, public
from jcoldice.errors import InputError, is_concrete
from jcoldice.loops.blocks import Block, block_size, fold_blocks
from jcoldice.mesh_arrays.sheet import Sheet


class TimeStep(eqx.Module):
    """The step is the shortest of three limits, or `fixed`. With expansion it is supercomoving time.

    The solver's scheme chooses the limits that are left out. The paper's has a `cfl` of 0.25, and 0.1 for `dynamical`
    and `expansion`. The accurate one has no `cfl`, an `expansion` of 0.5, and a `dynamical` of 0.3 with expansion and
    0.1 without. The hybrid scheme chooses its steps from the sheet instead, or takes a number of `steps`. A `cfl` of
    None is no limit.

    Args:
        cfl: The share of a voxel that the fastest node may cross along an axis (equation 31).
        dynamical: The share of the shortest dynamical time, 1 / sqrt(4 pi G rho) (equations 32 and F.15). Without
            expansion it is also the share of the time in which an external tide changes along any orbit.
        expansion: The largest relative growth of the scale factor (equation F.16).
        fixed: A step that replaces the limits.
        longest: A fourth limit, on the step itself.
        steps: For the hybrid scheme, the number of steps from the start to the end. They are uniform in the growth
            factor. A run that goes on to a later end takes the pace that it would have had if that had been its end.
    """

    cfl: Scalar | None
    dynamical: Scalar
    expansion: Scalar
    fixed: Scalar | None
    longest: Scalar | None
    steps: Scalar | None

    @public
    def __init__(
        self,
        cfl: Number | LeftOut | None = LEFT_OUT,
        dynamical: Number | LeftOut = LEFT_OUT,
        expansion: Number | LeftOut = LEFT_OUT,
        fixed: Number | None = None,
        longest: Number | None = None,
        steps: int | Scalar | None = None,
    ) -> None:
        given = {"cfl": cfl, "dynamical": dynamical, "expansion": expansion, "fixed": fixed, "longest": longest}
        if steps is not None and is_concrete(steps) and np.any(np.asarray(steps) % 1):
            raise InputError(f"steps must be a whole number, not {steps}")
        if steps is not None and fixed is not None:
            raise InputError("steps and fixed both set the steps; give one of them")
        for name, value in (given | {"steps": steps}).items():
            if not isinstance(value, LeftOut | None):
                value = positive(name, value)
            setattr(self, name, value)


def velocity_range(sheet: Sheet) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
    """Return the lowest and the highest velocity of any live node, along each axis."""

    def visit(ends: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        (low, high), u, live = ends, block.read(sheet.u), block.live[:, None]
        return jnp.where(live & (u < low), u, low), jnp.where(live & (u > high), u, high)

    far = jnp.full((block_size(1024, len(sheet.u)), sheet.dim), jnp.inf, sheet.u.dtype)
    low, high = fold_blocks(visit, (far, -far), sheet.node_count, len(sheet.u), 1024)
    return -sheet.devices.max(-low.min(0)), sheet.devices.max(high.max(0))
