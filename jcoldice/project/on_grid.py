"""The deposit's target for gravity: the whole grid, or on several devices the window that each one's part covers."""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

from jaxtyping import Array, Float

from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.window import Window, slab_margin, slab_shape, window_on
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.parallel.slabs import add_boxes
from jcoldice.project.deposit import Contents
from jcoldice.project.tree import WINDOW_STEP


class Deposit(NamedTuple):
    """The masses in this device's window, or in the whole grid if it has none, and all the mass outside the grid."""

    mass: Float[Array, "*shape"]
    outside: Float[Array, "*weights"]
    window: Window | None


class OnGrid(NamedTuple):
    """A grid that is the box of a periodic sheet, or any free grid for a free sheet."""

    grid: Grid

    def collect(self, contents: Contents) -> Deposit:
        sheet, grid, options, flat = contents.sheet, self.grid, contents.options, contents.flattened()
        step = math.gcd(WINDOW_STEP, *grid.shape) if options.adaptive else 1
        window = window_on(sheet, grid, step, None if flat.displacement is sheet.displacement else flat.displacement)
        found = [
            layer.spread(layer.source, grid, options, window) for layer in contents._replace(flat=flat).layers(grid)
        ]
        mass, outside = reduce(add, [each.mass for each in found]), reduce(add, [each.outside for each in found])
        return Deposit(mass, outside if grid.periodic else sheet.devices.sum(outside), window)


def summed(deposit: Deposit, grid: Grid, devices: DeviceGroup) -> Float[Array, "*shape"]:
    """Add up one weight from all devices, and return this device's slab of the grid (section 4.4)."""
    if deposit.window is None:
        return deposit.mass
    return add_boxes(deposit.mass, deposit.window.origin + slab_margin(grid), slab_shape(grid), devices)
