"""A start from a power spectrum."""

from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from jcoldice.files import read_noise
from jcoldice.initial.built_in import (
    PAPERS_BARYONS,
    PAPERS_H,
    PLANCKS_A_S,
    PLANCKS_N_S,
    boltzmann_spectrum,
    eisenstein_hu,
)
from jcoldice.initial.fine_region import expected_simplices
from jcoldice.initial.gaussian import gaussian_sheet, power_in_box, wave_numbers_in_box
from jcoldice.initial.noise import white_noise, white_noise_planes, wrong_variance
from jcoldice.initial.spectra import Spectrum
from jcoldice.initial.tabulated import read_spectrum
from jcoldice.mesh_arrays.grid import Grid, require_addressable
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.runfile.keys import Coordinates, Positive
from jcoldice.runfile.starts.base import LatticeKeys, Power, Start, grown
from jcoldice.stepper.balance import distribute

_TABLE_KEYS = ("format", "column", "redshift", "k_unit", "matter")


class SpectrumKeys(LatticeKeys):
    """A Gaussian random field in a periodic box."""

    kind: Literal["spectrum"]
    cells: Annotated[int, Field(ge=3)] | None = Field(
        None, description="Cells a side. Default 32, or half the noise's."
    )
    dim: Annotated[int, Field(ge=2, le=3)] | None = Field(None, description="2 or 3. Default 3, or the noise's.")
    box: Positive = Field(20.0, description="The side in Mpc/h.")
    seed: Annotated[int, Field(ge=0, lt=2**63)] = Field(0, description="Gives the same long waves at every resolution.")
    noise: str | None = Field(None, description="A .npy file of unit white noise, in place of the seed.")
    fixed: bool = Field(False, description="Give every mode exactly its mean power.")
    paired: bool = Field(False, description="Reverse the sign of the field.")
    f_nl: float = Field(0.0, description="Local non-Gaussianity, in the convention of the CMB.")
    order: Annotated[int, Field(ge=1, le=3)] = Field(2, description="The order of Lagrangian perturbation theory.")
    sigma8: Positive | None = Field(
        None, description="The amplitude at a = 1. Default 0.811 for Eisenstein and Hu, or a table's own amplitude."
    )
    n_s: float | None = Field(
        None,
        description="The primordial slope. Default 0.96, or 0.9665 for boltzmann; a transfer table needs it given.",
    )
    transfer: Literal["boltzmann", "eisenstein_hu"] | None = Field(
        None,
        description="The built-in spectrum: CAMB's, emulated, or a formula. Default: the first if `m_nu` is given.",
    )
    wdm_mass_kev: Positive | None = Field(None, description="The particle mass for a warm dark matter cut-off.")
    file: str | None = Field(None, description="A table, in place of the built-in spectrum.")
    format: str | None = Field(None, description="What the table holds, where that cannot be told.")
    column: Annotated[int, Field(ge=2)] | None = Field(None, description="The table's matter column, counting from 1.")
    k_unit: Literal["h/Mpc", "1/Mpc", "h/kpc", "1/kpc"] | None = Field(
        None, description="The table's unit of k. Default: its header's, or h/Mpc."
    )
    redshift: Annotated[float, Field(ge=0)] | None = Field(
        None, description="The table's redshift. Default: its header's, or 0."
    )
    matter: Literal["total", "cold"] | None = Field(
        None,
        description="With massive neutrinos, what the table is of. Default: the total, as CAMB and CLASS write it.",
    )
    A_s: Positive | None = Field(
        None,
        description="In place of `sigma8`; a transfer table needs `h` with it. Default 2.105e-9 for boltzmann.",
    )
    fine_centre: Coordinates | None = Field(
        None, description="The centre of a ball of finer cells, in Mpc/h, as `jcoldice region` prints it."
    )
    fine_radius: Positive | None = Field(None, description="Its radius in Mpc/h.")
    fine_levels: Annotated[int, Field(ge=1, le=6)] | None = Field(
        None, description="How often its cells are halved. Default 1."
    )


class FromSpectrum(Start[SpectrumKeys]):
    """A Gaussian field that displaces the lattice by Lagrangian perturbation theory, as in appendix F.2."""

    Keys = SpectrumKeys
    always_expands = True

    def complete(self) -> None:
        given, error = self.keys, self.run_file.error
        self.default_cosmology(omega_m=0.276, a_start=0.02)
        if given.file is None:
            key = next((key for key in _TABLE_KEYS if getattr(given, key) is not None), None)
            if key:
                raise error(f"initial.{key}", "applies only to a table; name one with file, or leave this out")
            self._complete_built_in()
        elif given.transfer is not None:
            raise error("initial.transfer", "chooses a built-in spectrum, and file names a table; give one of them")
        if given.sigma8 is not None and given.A_s is not None:
            raise error("initial.A_s", "sigma8 and A_s both set the amplitude; give one")
        if given.noise is not None:
            shape = read_noise(self.run_file.locate(given.noise)).shape
            if "seed" in self.run_file.content["initial"]:
                raise error("initial.seed", "has no effect beside noise; give one of them")
            if given.dim not in (None, len(shape)):
                raise error("initial.dim", f"the noise has {len(shape)} dimensions; leave dim out")
            self.default_keys(dim=len(shape), cells=shape[0] // 2 ** (1 + self.halvings))
        self.dim, self.is_random_field = self.keys.dim or 3, given.fine_centre is None
        self.default_keys(dim=self.dim, cells=32)
        if given.fine_centre or given.fine_radius or given.fine_levels:
            if len(given.fine_centre or ()) != self.dim or given.fine_radius is None:
                key = "fine_centre" if given.fine_radius else "fine_radius"
                raise error(f"initial.{key}", f"a fine region needs a radius and a centre of {self.dim} numbers")
            self.default_keys(fine_levels=1)
            with self.run_file.blaming("initial.fine_levels"):
                require_addressable((2 * self.finest_cells,) * self.dim)
            if given.noise is not None and shape[0] != 2 * self.finest_cells:
                message = f"the fine region needs {2 * self.finest_cells} values a side, and this has {shape[0]}"
                raise error("initial.noise", f"{message}; change cells or fine_levels")

    def _complete_built_in(self) -> None:
        has_mass = self.cosmology_keys is not None and self.cosmology_keys.m_nu is not None
        self.default_keys(transfer="boltzmann" if has_mass else "eisenstein_hu")
        if self.keys.transfer == "boltzmann":
            self.default_keys(A_s=PLANCKS_A_S if self.keys.sigma8 is None else None, n_s=PLANCKS_N_S)
        else:
            self.default_keys(sigma8=0.811 if self.keys.A_s is None else None, n_s=0.96)
            self.default_cosmology(h=PAPERS_H, omega_b=PAPERS_BARYONS)

    @property
    def halvings(self) -> int:
        return 0 if self.keys.fine_centre is None else self.keys.fine_levels or 1

    @property
    def finest_cells(self) -> int:
        return self.cells * 2**self.halvings

    def counts(self, lattice: Grid) -> tuple[int, int]:
        nodes, simplices = super().counts(lattice)
        finer = expected_simplices(lattice, (self.keys.fine_radius or 0) / self.keys.box, self.halvings)
        return nodes * finer // simplices, finer

    @cached_property
    def spectrum(self) -> Spectrum:
        """The run file's table if it names one, and otherwise the built-in spectrum."""
        keys = self.keys
        given = {key: getattr(keys, key) for key in ("sigma8", "A_s", "n_s", "wdm_mass_kev", *_TABLE_KEYS)}
        given = {key: value for key, value in given.items() if value is not None}
        if keys.file is not None:
            return read_spectrum(self.run_file.locate(keys.file), self.cosmology, **given)
        if keys.transfer != "boltzmann":
            return eisenstein_hu(self.cosmology, **given)
        with self.run_file.blaming("initial.transfer"):
            return boltzmann_spectrum(self.cosmology, **given)

    def sheet(self, devices: DeviceGroup) -> Sheet:
        keys, spectrum = self.keys, self.spectrum
        noise: Any
        if keys.noise:
            noise = read_noise(self.run_file.locate(keys.noise))
            if not keys.fixed and (message := wrong_variance(noise)):
                raise self.run_file.error("initial.noise", message)
        elif devices.size > 1 and not self.halvings:
            noise = white_noise_planes(keys.seed, 2 * self.cells, self.dim, devices)
        else:
            noise = white_noise(keys.seed, (2 * self.finest_cells,) * self.dim)
        options = {key: getattr(keys, key) for key in ("cells", "order", "fixed", "paired", "f_nl")}
        if self.halvings:
            options["fine"] = keys.fine_centre, keys.fine_radius
            return distribute(gaussian_sheet(noise, spectrum, keys.box, self.cosmology, self.time, **options), devices)
        return gaussian_sheet(noise, spectrum, keys.box, self.cosmology, self.time, devices=devices, **options)

    def reads_baryons(self) -> bool:
        return self.keys.file is None

    def linear_power(self) -> Power:
        in_box = wave_numbers_in_box(self.keys.box, self.cells, self.dim)
        k = np.geomspace(in_box[0], in_box[-1], 128)
        power = np.asarray(self.spectrum(k)) * (k / np.pi if self.dim == 2 else 1)
        return grown(np.stack([k, power], 1), self.cosmology, 1.0, back=True)

    def assumptions(self) -> list[str]:
        assumed = self.spectrum.assumed
        return [f"{self.keys.file} is taken to mean that {'; '.join(assumed)}"] if assumed else []

    def facts(self) -> dict[str, Any]:
        spectrum = self.spectrum
        # This call refuses a table that does not cover the box's wavenumbers, as the run itself would.
        power_in_box(spectrum, self.keys.box, self.finest_cells, self.dim)
        return {"box": self.keys.box} | ({"sigma8": float(spectrum.sigma8())} if spectrum.covers_sigma8 else {})
