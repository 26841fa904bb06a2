"""Starts from uniform squares and rectangles with free boundaries. A run file calls them "patch" and "patches"."""

from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field

from jcoldice.dynamics.defaults import Outline
from jcoldice.initial.analytic import ball, sheet_from_function
from jcoldice.initial.analytic import patch as uniform_square
from jcoldice.mesh_arrays.bodies import Bodies
from jcoldice.mesh_arrays.fields import combine
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, resized
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.runfile.keys import Coordinates, Listed, Natural, Positive, Section
from jcoldice.runfile.sections import GravitySection
from jcoldice.runfile.starts.base import Start, StartKeys
from jcoldice.stepper.balance import distribute

Shape = Literal["box", "ball"]


class SquareKeys(StartKeys):
    """A uniform square or cube with free boundaries, moving as one."""

    kind: Literal["patch"]
    cells: Natural | None = Field(None, description="Cells a side. Default 128 in 2D, 16 in 3D.")
    centre: Coordinates = Field([1.0, 0.0], description="Two numbers for 2D, three for 3D.")
    velocity: Coordinates | None = Field(
        None, description="Default: 0.4 along y in an external potential, else at rest."
    )
    size: Positive = Field(0.01, description="The length of a side.")
    mass: Positive = Field(1.0, description="The total mass.")
    shape: Shape = Field("box", description="A ball is a disc or a sphere, and `size` is its diameter.")


class Square(Start[SquareKeys]):
    """One square or cube. By default it is the one that section 5.1 follows in the chaotic potential."""

    Keys = SquareKeys

    def complete(self) -> None:
        self.dim = dim = len(self.keys.centre)
        speed = 0.4 if "external" in self.run_file.content else 0.0
        self.default_keys(cells=128 if dim == 2 else 16, velocity=[0.0, speed, 0.0][:dim])
        if len(self.keys.velocity or ()) != dim:
            raise self.run_file.error("initial.velocity", f"must have {dim} numbers, like centre")

    def sheet(self, devices: DeviceGroup) -> Sheet:
        keys = self.keys
        assert keys.velocity is not None
        return uniform_square(
            keys.centre, keys.velocity, keys.size, self.cells, keys.mass, devices=devices, shape=keys.shape
        )

    def bodies(self) -> Bodies:
        keys = self.keys
        centre, velocity = np.array([keys.centre]), np.array([keys.velocity])
        return Bodies(centre - keys.size / 2, centre + keys.size / 2, velocity, np.array([keys.mass]))

    def has_mass(self) -> bool:
        return "mass" in self.keys.model_fields_set


class OneRectangle(Section):
    """Each rectangle has these keys, under a line `[[initial.patches]]` of its own."""

    centre: Coordinates = Field(description="Two numbers for 2D, three for 3D.")
    sides: Annotated[list[Positive], Listed] = Field(description="One length, or one for each axis.")
    velocity: Coordinates | None = Field(None, description="Default: at rest.")
    spin: float = Field(0.0, description="The angular velocity about its centre, from x toward y.")
    mass: Positive = Field(1.0, description="The rectangle's mass.")
    shape: Shape = Field("box", description="A ball is a disc or a sphere, and `sides` are its diameters.")


class RectanglesKeys(StartKeys):
    """Uniform rectangles or boxes with free boundaries, each moving and spinning."""

    kind: Literal["patches"]
    cells: Natural | None = Field(None, description="Cells a side, in each. Default 64 in 2D, 16 in 3D.")
    patches: Annotated[list[OneRectangle], Field(min_length=1, max_length=64)] = Field(description="See below.")
    periodic: bool | None = Field(
        None, description="Make the box of [gravity] periodic. Positions then count from its `origin`. Default: free."
    )


class Rectangles(Start[RectanglesKeys]):
    """Several rectangles or boxes. They all share the first one's lattice, whose q counts from its centre."""

    Keys = RectanglesKeys

    @property
    def rectangles(self) -> list[OneRectangle]:
        return self.keys.patches

    def complete(self) -> None:
        self.dim = dim = len(self.rectangles[0].centre)
        self.default_keys(cells=64 if dim == 2 else 16)
        for number, one in enumerate(self.rectangles, 1):
            if {len(one.centre), len(one.velocity or one.centre)} != {dim} or len(one.sides) not in (1, dim):
                message = f"rectangle {number} must have {dim} numbers in each of its lists"
                raise self.run_file.error("initial.patches", message)
        if self.keys.periodic and (self.cells < 3 or "external" in self.run_file.content):
            raise self.run_file.error("initial.periodic", "needs 3 cells or more, and no [external]; leave it out")

    def sheet(self, devices: DeviceGroup) -> Sheet:
        whole = combine([self._sheet_of(one) for one in self.rectangles], [one.mass for one in self.rectangles])
        if self.keys.periodic:
            whole = _in_periodic_box(whole, self.gravity)
        return whole if devices.size == 1 else distribute(whole, devices)

    def _sheet_of(self, rectangle: OneRectangle) -> Sheet:
        dim, sides = self.dim, np.broadcast_to(self.rectangles[0].sides, self.dim)
        lattice = Grid((self.cells,) * dim, sides.tolist(), (-sides / 2).tolist(), periodic=False)
        centre, velocity = np.array(rectangle.centre), np.array(rectangle.velocity or [0.0] * dim)

        def flow(arm: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
            turning = jnp.zeros(dim).at[0].set(-arm[1]).at[1].set(arm[0])
            return centre + arm, velocity + rectangle.spin * turning

        if rectangle.shape == "ball":
            return ball(flow, lattice, rectangle.sides, 1.0, 1)
        return sheet_from_function(lambda q: flow(q * np.divide(rectangle.sides, sides)), lattice)

    def bodies(self) -> Bodies:
        centres = np.array([one.centre for one in self.rectangles])
        sides = np.array([np.broadcast_to(one.sides, self.dim) for one in self.rectangles])
        velocities = np.array([one.velocity or [0.0] * self.dim for one in self.rectangles])
        return Bodies(
            centres - sides / 2, centres + sides / 2, velocities, np.array([one.mass for one in self.rectangles])
        )

    def has_mass(self) -> bool:
        return any("mass" in one.model_fields_set for one in self.rectangles)

    def outline(self) -> Outline:
        sides = np.max([np.broadcast_to(one.sides, self.dim) for one in self.rectangles], 0).tolist()
        lattice = Grid((self.cells,) * self.dim, sides, periodic=bool(self.keys.periodic))
        return Outline(lattice, None, False, len(self.rectangles) > 1, self.bodies)

    def counts(self, lattice: Grid) -> tuple[int, int]:
        nodes, simplices = super().counts(lattice)
        return nodes * len(self.rectangles), simplices * len(self.rectangles)


def _in_periodic_box(sheet: Sheet, gravity: GravitySection) -> Sheet:
    """Make the sheet's cells the middle ones of a periodic lattice, whose other cells are empty."""
    own, box, live = sheet.lattice, np.array(gravity.box)[None], sheet.node_mask[:, None]
    lattice, skipped = Grid([2 * n for n in own.shape], box[0].tolist()), np.array(own.shape)[None] // 2
    q = jnp.where(live, (own.in_voxels(sheet.q) + skipped) * np.array(lattice.spacing)[None], 0)
    displacement = jnp.where(live, sheet.x - np.array(gravity.origin)[None] - q, 0)
    moved = sheet.replace(lattice=lattice, q=q, displacement=displacement, reference=(displacement, sheet.u))
    return resized(moved, int(moved.room.capacity_for(len(q), sheet.capacity)))
