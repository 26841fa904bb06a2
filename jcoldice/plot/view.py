"""The subject of a picture: a sheet, a window on it, and the units of its axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jcoldice.aliases import time_name
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.errors import per_axis, require_positive
from jcoldice.io.snapshot import Snapshot
from jcoldice.measure.centres import CURES, box_of, length_in, require_near
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.pieces import whole_piece
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.ticks import space_linear_ticks


@dataclass(frozen=True)
class View:
    sheet: Sheet
    centre: Float[np.ndarray, " dim"]
    sides: Float[np.ndarray, " dim"]
    zoom: float
    title: str
    box_mpc_h: float | None
    expanding: bool

    @classmethod
    def of(
        cls,
        source: Snapshot | State | Sheet,
        zoom: float,
        centre: Sequence[float] | None,
        depth: float | None,
        units: str = "box",
    ) -> "View":
        snapshot = source if isinstance(source, Snapshot) else None
        sheet = sheet_of(source.state if isinstance(source, Snapshot) else source)
        require_positive("zoom", zoom)
        low, sides = _whole(sheet, snapshot.grid if snapshot else None)
        box = box_in_mpc_h(source)
        length = length_in(units, box)
        middle = low + sides / 2 if centre is None else np.array(per_axis("centre", centre, sheet.dim)) / length
        require_near(middle, sheet.lattice, CURES[units])
        sides = sides / zoom
        if depth is not None and sheet.dim == 3:
            require_positive("depth", depth)
            sides[2] = depth / length
        if snapshot is None and sheet.universe is None:
            return cls(sheet, middle, sides, zoom, f"time {float(sheet.time):.6g}", None, False)
        expanding = snapshot is None or snapshot.expanding
        return cls(sheet, middle, sides, zoom, time_title(expanding, float(sheet.time), box), box, expanding)

    @property
    def length(self) -> float:
        """The sheet's unit of length, expressed in the unit of the axes."""
        return self.box_mpc_h or 1.0

    @property
    def speed(self) -> tuple[float, str]:
        """The sheet's unit of velocity expressed in the unit of the labels, and the name of that unit."""
        if self.box_mpc_h:
            return 100 * self.box_mpc_h / float(self.sheet.time), " [km/s]"
        return 1.0, " [$H_0 L / a$]" if self.expanding else ""

    def label(self, name: str) -> str:
        return name + length_unit(self.box_mpc_h, self.sheet.lattice.periodic)

    def limits(self, axis: int) -> tuple[float, float]:
        low, high = self.length * (self.centre[axis] + self.sides[axis] * np.array([-0.5, 0.5]))
        return low, high

    def frame(self, axes: Any) -> None:
        axes.set(xlim=self.limits(0), ylim=self.limits(1), xlabel=self.label("x"), ylabel=self.label("y"))
        axes.set_aspect("equal")
        space_linear_ticks(axes)

    def window(self, pixels: int) -> Grid:
        """The grid of a map, which in 3D has one voxel along z."""
        shape = [max(1, round(pixels * side / self.sides[:2].max())) for side in self.sides[:2]]
        return Grid([*shape, 1][: self.sheet.dim], self.sides, self.centre - self.sides / 2, periodic=False)  # type: ignore[arg-type]

    def nearest(self, x: Float[np.ndarray, "facets corners dim"]) -> Float[np.ndarray, "facets corners dim"]:
        """The periodic image of each facet that is nearest to the centre."""
        lattice = self.sheet.lattice
        return x - np.round((x.mean(1, keepdims=True) - self.centre) / lattice.box) * lattice.box * lattice.periodic


def box_in_mpc_h(source: Snapshot | State | Sheet) -> float | None:
    """The side of the box in Mpc/h, if it is known. Older snapshots have it only among their units."""
    if isinstance(source, Snapshot):
        return source.units.get("box_mpc_h") or box_in_mpc_h(source.state)
    box = box_of(sheet_of(source))
    return None if box is None else float(box)


def time_title(expanding: bool, time: float, box_mpc_h: float | None) -> str:
    return f"{time_name(expanding)} = {time:.6g}" + (f",  z = {round(1 / time - 1, 6) + 0:.4g}" if box_mpc_h else "")


def length_unit(box_mpc_h: float | None, periodic: bool) -> str:
    return " [Mpc/h]" if box_mpc_h else " / box" if periodic else ""


def with_superscripts(label: str) -> str:
    return label.replace("^2", "²").replace("^3", "³").replace("^4", "⁴").replace("^6", "⁶")


def _whole(sheet: Sheet, grid: Grid | None) -> tuple[np.ndarray, np.ndarray]:
    """The lowest corner and the sides of the periodic box, or else of the run's grid, or of a cube around the sheet."""
    known = sheet.lattice if sheet.lattice.periodic else grid
    if known is not None:
        return np.array(known.origin), np.array(known.box)
    x = np.asarray(whole_piece(sheet).x)
    side = 1.05 * np.ptp(x, axis=0).max()
    return (x.min(0) + x.max(0) - side) / 2, np.full(sheet.dim, side)
