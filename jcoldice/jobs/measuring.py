"""The measurements that a run file asks of a snapshot. Each leaves a file of numbers and a picture."""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jcoldice.errors import InputError
from jcoldice.io.catalogue import export_haloes, sky_table
from jcoldice.io.gadget_export import export_gadget
from jcoldice.io.sheet_groups import write_rows
from jcoldice.io.snapshot import Snapshot
from jcoldice.io.stamps import Facts, bears, facts_of, save_figure, stamped_hdf5, write_columns
from jcoldice.jobs.derived import derived_files, require_free
from jcoldice.measure.bias import lagrangian_bias
from jcoldice.measure.bispectrum import bispectrum
from jcoldice.measure.density import density
from jcoldice.measure.flow import flow_maps
from jcoldice.measure.haloes import find_haloes
from jcoldice.measure.light_cone import LightCone
from jcoldice.measure.profile import radial_profile
from jcoldice.measure.redshift import redshift_space
from jcoldice.measure.trust import least_trusted, least_trusted_members
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.measured import draw_curves, draw_maps, draw_sky
from jcoldice.plot.patches import open_patches
from jcoldice.plot.spectrum import draw_spectrum, spectrum_table, trusted_k
from jcoldice.plot.view import View
from jcoldice.project.options import Projection
from jcoldice.runfile.survey_sections import MEASUREMENTS, LightConeSection, MeasureSection

#: A function that builds the run's initial sheet.
FirstSheet = Callable[[], Sheet]


def files_of(stem: Path, kind: str) -> list[Path]:
    """Return the file of a measurement's numbers, and then any picture."""
    endings = [MEASUREMENTS[kind].ending] if kind == "nodes" else [MEASUREMENTS[kind].ending, ".png"]
    return [stem.with_name(f"{stem.name}.{kind}{ending}") for ending in endings]


def kinds_asked(section: MeasureSection | None, lensing: LightConeSection | None) -> list[str]:
    return [*(section.take if section else ()), *(["convergence"] if lensing else ())]


def kinds_owed(stem: Path, section: MeasureSection | None, lensing: LightConeSection | None, time: Facts) -> list[str]:
    """Return the kinds that are asked for or lie beside a snapshot, but not of this time and with these settings."""
    found = derived_files(stem.parent, f"{stem.name}.*") if section else []
    there = [kind for kind in MEASUREMENTS if kind != "convergence" and files_of(stem, kind)[0] in found]
    return [
        kind
        for kind in dict.fromkeys([*kinds_asked(section, lensing), *there])
        if not all(bears(file, time | _settings_of(kind, section, lensing)) for file in files_of(stem, kind))
    ]


def _settings_of(kind: str, section: MeasureSection | None, lensing: LightConeSection | None) -> Facts:
    if kind == "convergence":
        own = {f"light_cone.{key}": value for key, value in lensing or ()}
        is_listed = section and lensing and lensing.catalogue
        return own | {f"measure.{key}": getattr(section, key) for key in MEASUREMENTS[kind].keys if is_listed}
    return {f"measure.{key}": getattr(section, key) for key in MEASUREMENTS[kind].keys}


class Subject:
    """A snapshot as [measure] sees it. The method for each kind writes its file, and returns any picture."""

    def __init__(
        self,
        snapshot: Snapshot,
        keys: MeasureSection | None,
        lensing: LightConeSection | None,
        first_sheet: FirstSheet | None,
    ) -> None:
        keys = keys or MeasureSection.model_validate({})
        self.snapshot, self.keys, self.lensing, self.first_sheet = snapshot, keys, lensing, first_sheet
        self.view = view = View.of(snapshot, 1.0, None, None)
        self.sheet, lattice = view.sheet, view.sheet.lattice
        shape = [keys.grid or 2 * n for n in lattice.shape]
        corner = np.zeros(lattice.dim) if lattice.periodic else view.centre - view.sides / 2
        self.grid = Grid(shape, view.sides.tolist(), corner.tolist(), lattice.periodic)
        self.sides, self.axis = (view.sides * view.length).tolist(), "xyz".find(keys.redshift_axis or "x")
        self.title = (
            view.title
            + (", biased" if keys.biased else "")
            + (f", redshifts along {keys.redshift_axis}" if keys.redshift_axis else "")
        )

    def write(self, stem: Path, kind: str) -> bool:
        """Write STEM.KIND.*, and say whether the snapshot had anything of that kind."""
        path, *pictures = files = files_of(stem, kind)
        for file in files:
            require_free(file)
        self.facts = facts_of(self.snapshot) | _settings_of(kind, self.keys, self.lensing)
        if kind == "convergence" and not self._has_passed_the_cone():
            return False
        figure = getattr(self, kind)(path)
        for picture in pictures:
            save_figure(picture, figure, self.facts)
        return True

    def unit(self, power: int) -> str:
        names = {-1: "h/Mpc", 1: "Mpc/h"}
        return f" [{names.get(power, f'(Mpc/h)^{power}')}]" if self.view.box_mpc_h else ""

    @cached_property
    def seen(self) -> Sheet:
        if self.keys.redshift_axis is None:
            return self.sheet
        if self.sheet.universe is None:
            raise InputError("redshift space needs an expanding universe; leave redshift_axis out")
        return redshift_space(self.sheet, self.sheet.universe.cosmology, self.axis)

    @cached_property
    def weights(self) -> Any:
        if not self.keys.biased:
            return None
        if self.first_sheet is None:
            raise InputError("bias needs the run's start; give its own run file, or name its `initial` particle file")
        return lagrangian_bias(self.first_sheet(), self.sheet.time, **self.keys.bias)

    @cached_property
    def field(self) -> np.ndarray:
        return np.asarray(density(self.seen, self.grid, Projection(), weights=self.weights))

    @cached_property
    def waves(self) -> np.ndarray:
        """The map for the spectra, which has no aliases."""
        if not self.grid.periodic:
            raise InputError("a spectrum needs a periodic box, and this sheet has free boundaries; take its density")
        return np.asarray(density(self.seen, self.grid, Projection(), weights=self.weights, band_limited=True))

    def density(self, path: Path) -> Any:
        name = "density / mean" if self.grid.periodic else "density"
        self._write_maps(path, {"density": self.field})
        return self._draw_maps(self.title, {name: self.field})

    def velocity(self, path: Path) -> Any:
        """This is the matter's velocity in real space, since a mean with signed weights can have any size."""
        speed, unit = self.view.speed
        u, divergence, curl = (speed * np.asarray(each) for each in flow_maps(self.sheet, self.grid, 1, self.keys.over))
        divergence, curl = divergence / self.view.length, curl / self.view.length
        self._write_maps(path, {"velocity": u, "divergence": divergence, "vorticity": curl})
        slope = " [km/s / (Mpc/h)]" if self.view.box_mpc_h else ""
        maps = {f"$u_x${unit}": u[..., 0], f"divergence{slope}": divergence}
        maps[f"vorticity about z{slope}"] = curl[..., 2] if self.grid.dim == 3 else curl
        return self._draw_maps(f"{self.view.title}, means over the {self.keys.over}", maps)

    def power(self, path: Path) -> Any:
        axis = self.axis if self.keys.redshift_axis and self.grid.dim == 3 else None
        table = spectrum_table(self.snapshot, self.waves, self.weights, axis)
        write_columns(path, table, self.facts)
        return draw_spectrum(self.title, table)

    def bispectrum(self, path: Path) -> Any:
        k, values, triangles = map(np.asarray, bispectrum(self.waves, box=self.sides))
        name, reach = f"bispectrum{self.unit(2 * self.grid.dim)}", trusted_k(self.snapshot)
        columns = {f"k{side + 1}{self.unit(-1)}": k[:, side] for side in range(3)}
        write_columns(path, columns | {name: values, "triangles": triangles}, self.facts)
        # Two sides that lie in one shell have the same mean. The rows begin with those of the first shell.
        first_equal, last_equal = np.isclose(k[:, :2], k[:, 1:], rtol=1e-5, atol=0).T
        squeezed = np.arange(len(k)) < next(iter(np.flatnonzero(first_equal & last_equal)[1:]), len(k))
        shapes = {"equilateral": first_equal & last_equal, "squeezed": squeezed & last_equal}
        curves = {shape: (k[rows, 2], values[rows]) for shape, rows in shapes.items()}
        return draw_curves(self.title, f"k of the two long sides{self.unit(-1)}", name, curves, (0, reach))

    def profile(self, path: Path) -> Any:
        length, grid, solver = self.view.length, self.grid, self.snapshot.solver
        depth, place, _ = next(iter(open_patches(self.sheet) if self.sheet.patches else []), (0, None, None))
        if self.keys.centre is None and (place is None or self.keys.redshift_axis):
            place = grid.origin + (np.array(np.unravel_index(self.field.argmax(), grid.shape)) + 0.5) * grid.spacing
        centre = self.keys.centre or (length * np.asarray(place)).tolist()
        radii = np.geomspace(min(grid.spacing) / 2 ** (depth + 1), min(grid.box) / 2, 17 + 2 * depth)
        edges = np.array(self.keys.radii or length * radii)
        gravity = self.snapshot.grid if solver is None or solver.self_gravity else None
        trusted = length * least_trusted(self.sheet, gravity, np.divide(centre, length))
        values = np.asarray(radial_profile(self.seen, np.divide(centre, length), edges / length, weights=self.weights))
        name, unit = "density / mean" if grid.periodic else "density", self.unit(1)
        shells = {f"inner{unit}": edges[:-1], f"outer{unit}": edges[1:]}
        write_columns(path, shells | {name: values, "trusted": (edges[:-1] >= trusted).astype(int)}, self.facts)
        around = f"around ({', '.join(f'{x:.4g}' for x in centre)})"
        curves = {around: ((edges[:-1] + edges[1:]) / 2, values)}
        return draw_curves(self.title, f"radius{unit}", name, curves, (trusted, np.inf))

    def haloes(self, path: Path) -> Any:
        found = find_haloes(self.snapshot.state.sheet, self.keys.linking_length, self.keys.least_members)
        least = least_trusted_members(self.sheet, self.snapshot.solver)
        export_haloes(path, found._replace(trusted=found.members >= least, facts=self.facts))
        mass = f"mass [{found.units['mass']}]" if found.units["mass"] else "mass"
        counts = np.arange(1, len(found.mass) + 1) / math.prod(self.sides)
        label = "density of heavier haloes" + (f" [(h/Mpc)^{self.grid.dim}]" if self.view.box_mpc_h else "")
        lightest = least * max(found.mass / found.members, default=0.0)
        curves = {f"{len(found.mass):,} in all": (found.mass, counts)}
        return draw_curves(self.view.title, mass, label, curves, (lightest, np.inf))

    def nodes(self, path: Path) -> None:
        export_gadget(path, self.snapshot, None)

    @property
    def cone(self) -> LightCone:
        cone = self.snapshot.solver and self.snapshot.solver.observer
        if not isinstance(cone, LightCone):
            raise InputError("this snapshot's run recorded no light cone; run it again, or remove [light_cone]")
        for key in "nside", "grid", "shells", "catalogue":
            if getattr(self.lensing, key) not in (None, getattr(cone, key)):
                raise InputError(
                    f"light_cone.{key}: this snapshot's cone was recorded with {key} = {getattr(cone, key)}, and only "
                    "a new run can change that; leave the key as it was"
                )
        return cone

    def _has_passed_the_cone(self) -> bool:
        if self.cone.catalogue and self.sheet.time < 1 - 1e-6:
            return False
        return (
            np.count_nonzero(self.snapshot.state.observed and self.snapshot.state.observed["crossed"])
            == self.cone.shells
        )

    def convergence(self, path: Path) -> Any:
        keys, state, cone = self.lensing, self.snapshot.state, self.cone
        assert keys is not None
        kappa = np.asarray(cone.convergence(state, keys.z, keys.shares, degrees=keys.degrees, pixels=keys.pixels))
        side, shells = keys.degrees or cone.usual_degrees, state.observed["contrast"]
        with stamped_hdf5(path, self.facts) as file:
            write_rows(
                file, {"convergence": kappa, "contrast": np.asarray(shells), "a": np.asarray(cone.scale_factors)}
            )
            file.attrs.update({"degrees": side} if cone.nside is None else {"nside": cone.nside, "ordering": "RING"})
            if cone.catalogue:
                haloes = cone.haloes(state, self.keys.linking_length, self.keys.least_members)
                write_rows(
                    file,
                    {
                        "tracers": sky_table(cone.tracers(state, self.weights), "weight"),
                        "haloes": sky_table(haloes, "mass"),
                    },
                )
        title = f"sources at z = {min(keys.z):g}" + (f" to {max(keys.z):g}" if len(keys.z) > 1 else "")
        if cone.nside is not None:
            return draw_sky(title, "convergence", kappa)
        return draw_maps(title, [-side / 2, side / 2] * 2, " [degrees]", {"convergence": kappa})

    def _write_maps(self, path: Path, maps: dict[str, np.ndarray]) -> None:
        with stamped_hdf5(path, self.facts) as file:
            write_rows(file, maps)
            file.attrs.update(box=self.sides, origin=np.multiply(self.grid.origin, self.view.length))
            file.attrs.update(
                length_unit=self.unit(1).strip(" []"), velocity_unit=("km/s" if self.view.box_mpc_h else "")
            )

    def _draw_maps(self, title: str, maps: dict[str, np.ndarray]) -> Any:
        """Draw the middle plane of voxels across z."""
        planes = {
            name: values[..., values.shape[2] // 2] if values.ndim == 3 else values for name, values in maps.items()
        }
        low = np.multiply(self.grid.origin, self.view.length)
        extent = [low[0], low[0] + self.sides[0], low[1], low[1] + self.sides[1]]
        return draw_maps(title + (", middle plane" if self.grid.dim == 3 else ""), extent, self.view.label(""), planes)
