"""A start from a file of particles."""

from dataclasses import fields
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from jcoldice.initial.particles import IN_HEADERS, ParticleLattice, read_gadget
from jcoldice.measure.spectrum import power_spectrum
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.runfile.keys import Positive
from jcoldice.runfile.sections import CosmologySection
from jcoldice.runfile.starts.base import LatticeKeys, Power, Start, grown


class GadgetKeys(LatticeKeys):
    """Particles displaced from a cubic lattice, in a Gadget, AREPO or SWIFT file."""

    kind: Literal["gadget"]
    file: str = Field(description="The file, or any part or the base name of a set of files.")
    cells: Annotated[int, Field(ge=3)] | None = Field(
        None, description="Cells a side. Default: half the particles; else they are resampled in Fourier space."
    )
    box: Positive | None = Field(None, description="The side in Mpc/h, if the header lacks it.")
    length_unit: Literal["Mpc/h", "kpc/h", "Mpc", "kpc"] | None = Field(
        None, description="The file's unit of length, where that cannot be told."
    )
    velocities: Literal["gadget", "peculiar", "comoving", "momentum"] | None = Field(
        None,
        description="The file stores v / sqrt(a), v, v / a or a v, with v the peculiar velocity. Default: by format.",
    )


class FromGadget(Start[GadgetKeys]):
    """The particles of an initial-conditions file become the nodes of the sheet. Its header gives the cosmology."""

    Keys = GadgetKeys
    always_expands = is_random_field = True

    particles: ParticleLattice

    def complete(self) -> None:
        keys, section = self.keys, self.cosmology_keys or CosmologySection.model_validate({})
        given = {key: getattr(section, key) for key in {*IN_HEADERS, "a_start"} & section.model_fields_set}
        path = self.run_file.locate(keys.file)
        with self.run_file.blaming("initial.file"):
            found = read_gadget(path, box=keys.box, length_unit=keys.length_unit, velocities=keys.velocities, **given)
        header = {key: getattr(found, key) for key in IN_HEADERS} | {"a_start": found.a}
        self.particles, self.dim = found, 3
        self.keys = keys.model_copy(update={"cells": keys.cells or found.lattice.shape[0], "box": found.box})
        self.cosmology_keys = section.model_copy(update=header)

    def sheet(self, devices: DeviceGroup) -> Sheet:
        return self.particles.sheet(self.cells, devices=devices)

    def linear_power(self) -> Power:
        """Measure the spectrum from the divergence of the displacements, by equation (F.11)."""
        displacement = self.particles.sites.displacement
        waves = 2j * np.pi * np.fft.rfftfreq(len(displacement), 1 / len(displacement))
        components = (np.moveaxis(displacement[..., axis], axis, -1) for axis in range(3))
        slopes = (np.fft.irfft(waves * np.fft.rfft(component)) for component in components)
        divergence = sum(np.moveaxis(slope, -1, axis) for axis, slope in enumerate(slopes))
        shells, power, _ = power_spectrum(divergence, box=self.particles.box, deconvolve=False)
        return grown(np.stack([shells, power], 1), self.cosmology, self.particles.a, back=True)

    def assumptions(self) -> list[str]:
        found = self.particles
        return [
            f"the particles are read with lengths in {found.length_unit}, and {found.velocities} velocities: a box of "
            f"{found.box:g} Mpc/h at a = {found.a:.5g}, with omega_m = {found.omega_m:g} and omega_lambda = "
            f"{found.omega_lambda:g}"
        ]

    def facts(self) -> dict[str, Any]:
        return particle_facts(self.particles)


def particle_facts(found: ParticleLattice) -> dict[str, Any]:
    """Return what `jcoldice info` shows of a particle file."""
    return {field.name: getattr(found, field.name) for field in fields(found) if field.repr} | {
        "cells": found.lattice.shape[0],
        "lattice_from": found.sites.found_from,
        "offset": found.sites.offset.tolist(),
    }
