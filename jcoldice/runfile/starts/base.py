"""What the rest of a run may ask of its start, whatever its kind."""

from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from jaxtyping import Float
from pydantic import Field, model_validator

from jcoldice.cosmology import Cosmology
from jcoldice.dynamics.defaults import Outline
from jcoldice.mesh_arrays.bodies import Bodies
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet, lattice_counts
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.runfile.keys import Section
from jcoldice.runfile.sections import CosmologySection, GravitySection
from jcoldice.runfile.text import RunFile

#: Each row holds a wavenumber in h/Mpc and the power there in (Mpc/h)^dim.
Power = Float[np.ndarray, "rows 2"]


def grown(table: Power, cosmology: Cosmology, a: float, back: bool = False) -> Power:
    """Multiply the power in a table by the square of the growing mode, or to go `back`, divide it by that."""
    factor = np.asarray(cosmology.growth(a, table[:, 0]).first, float) ** 2
    return np.stack([table[:, 0], table[:, 1] / factor if back else table[:, 1] * factor], 1)


class StartKeys(Section):
    """The keys that [initial] has for every kind."""

    kind: str
    cells: int | None = None


class LatticeKeys(StartKeys):
    """The keys of a kind whose nodes lie on a periodic lattice."""

    nodes: Annotated[int, Field(ge=6, multiple_of=2)] | None = Field(
        None, description="The nodes a side, which other codes call particles, in place of half as many `cells`."
    )

    @model_validator(mode="after")
    def _in_cells(self) -> Self:
        if self.nodes is not None and self.cells not in (None, self.nodes // 2):
            raise ValueError("nodes must be twice the cells; give one of them")
        return self if self.nodes is None else self.model_copy(update={"cells": self.nodes // 2})


KeysOfKind = TypeVar("KeysOfKind", bound=StartKeys)


class Start(ABC, Generic[KeysOfKind]):
    """The initial conditions that a run file asks for (section 4.1).

    Making a start checks its keys and fills in their defaults. The sheet itself is built only by `sheet`.

    Attributes:
        keys: The section [initial], with its defaults filled in.
        cosmology_keys: The section [cosmology], with its defaults filled in; None without expansion.
        dim: The number of dimensions.
    """

    Keys: ClassVar[type[StartKeys]]
    #: A kind that sets this expands even if the run file has no [cosmology].
    always_expands: ClassVar[bool] = False

    dim: int
    #: This holds for one lattice from a spectrum or a particle file.
    is_random_field: bool = False
    #: The setup gives this once it has filled in the section's defaults.
    gravity: GravitySection

    def __init__(self, run_file: RunFile, keys: KeysOfKind, cosmology_keys: CosmologySection | None) -> None:
        self.run_file, self.keys, self.cosmology_keys = run_file, keys, cosmology_keys
        self.complete()
        section = self.cosmology_keys
        if section is not None and section.omega_m is not None:
            self.default_cosmology(omega_lambda=1 - section.omega_m - section.omega_r)

    @abstractmethod
    def complete(self) -> None:
        """Check the keys against each other, set `dim`, and fill in the defaults of the keys and the cosmology."""

    @abstractmethod
    def sheet(self, devices: DeviceGroup) -> Sheet:
        """Build the initial sheet on these devices."""

    def default_keys(self, **defaults: Any) -> None:
        """Give these values to the keys of [initial] that were left out."""
        self.keys = self.keys.with_defaults(**defaults)

    def default_cosmology(self, **defaults: Any) -> None:
        """Give these values to the keys of [cosmology] that were left out, if the run expands."""
        if self.cosmology_keys is None and self.always_expands:
            self.cosmology_keys = CosmologySection.model_validate({})
        if self.cosmology_keys is not None:
            self.cosmology_keys = self.cosmology_keys.with_defaults(**defaults)

    @property
    def cells(self) -> int:
        """The cells on a side of the lattice."""
        assert self.keys.cells is not None
        return self.keys.cells

    @property
    def cosmology(self) -> Cosmology:
        """The cosmology of a start that expands."""
        return Cosmology.of(dict(self.cosmology_keys or {}))

    @property
    def time(self) -> float:
        """The first scale factor, or zero without expansion."""
        return (self.cosmology_keys and self.cosmology_keys.a_start) or 0.0

    def bodies(self) -> Bodies | None:
        """Return where the bodies lie, or None for a sheet that fills a periodic box."""
        return None

    def has_mass(self) -> bool:
        """Return whether the sheet has a mass that is meant to pull, and is not a mere tracer of a potential."""
        return True

    def outline(self) -> Outline:
        """Return what the solver's defaults need to know of the sheet."""
        lattice = Grid((self.cells,) * self.dim, periodic=self.bodies() is None)
        return Outline(lattice, None, self.is_random_field, False, self.bodies)

    def counts(self, lattice: Grid) -> tuple[int, int]:
        """Return the numbers of nodes and simplices of the sheet, given its lattice."""
        return lattice_counts(lattice)

    def inherited(self, settings: Any) -> dict[str, Any]:
        """Return the sections that the run takes over from an earlier one, where these `Settings` do not differ."""
        return {}

    def earlier_settings(self) -> dict[str, Any]:
        """Return the stored settings of the run that this one follows, if any."""
        return {}

    def slips(self) -> dict[str, str]:
        """Return a warning for each key that is at odds with the input files."""
        return {}

    def reads_baryons(self) -> bool:
        """Return whether `omega_b` has any effect on the sheet."""
        return False

    def linear_power(self) -> Power | None:
        """Return the linear spectrum divided by the square of the growing mode, if this start has a spectrum."""
        return None

    def assumptions(self) -> list[str]:
        """Return a note for each thing that was assumed in reading the input files."""
        return []

    def facts(self) -> dict[str, Any]:
        """Return what `jcoldice info` shows of this start, besides its settings."""
        return {}
