"""The measurements that a run file asks of a snapshot. Each leaves a file of numbers and a picture."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jcoldice.errors import InputError
from jcoldice.io.catalogue import export_haloes
from jcoldice.io.files import written_atomically
from jcoldice.io.gadget_export import export_gadget
from jcoldice.io.history import write_columns
from jcoldice.io.snapshot import Snapshot
from jcoldice.measure.bias import lagrangian_bias
from jcoldice.measure.bispectrum import bispectrum
from jcoldice.measure.density import density
from jcoldice.measure.flow import mean_velocity, velocity_divergence, vorticity
from jcoldice.measure.haloes import find_haloes
from jcoldice.measure.light_cone import LightCone
from jcoldice.measure.profile import radial_profile
from jcoldice.measure.redshift import redshift_space
from jcoldice.measure.spectrum import power_spectrum
from jcoldice.measure.trust import least_trusted
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.measured import draw_curves, draw_maps, draw_sky
from jcoldice.plot.patches import open_patches
from jcoldice.plot.spectrum import linear_in_shells
from jcoldice.plot.view import View
from jcoldice.project.options import Projection
from jcoldice.run.survey_sections import ENDINGS, LightConeSection, MeasureSection

#: A function that builds the run's initial sheet.
FirstSheet = Callable[[], Sheet]


def measure(
    read: Callable[[], Snapshot],
    stem: Path,
    section: MeasureSection | None,
    lensing: LightConeSection | None,
    first_sheet: FirstSheet | None,
    *,
    again: bool,
) -> Iterator[Path]:
    """Write STEM.KIND.* for each kind of measurement, and yield each path. Those that exist are made only `again`."""
    subject = None
    for kind in [*(section.take if section else ()), *["convergence"] * (lensing is not None)]:
        path, picture = (stem.with_name(f"{stem.name}.{kind}{ending}") for ending in (ENDINGS[kind], ".png"))
        if not again and path.exists() and (picture.exists() or kind == "nodes"):
            continue
        subject = subject or _Subject(read(), section or MeasureSection.model_validate({}), lensing, first_sheet)
        if (figure := getattr(subject, kind)(path)) is not None:
            with written_atomically(picture) as file:
                figure.savefig(file, format="png")
        if path.exists():
            yield path


class _Subject:
    """A snapshot as [measure] sees it. The method for each kind writes its file, and returns any picture."""

    def __init__(
        self, snapshot: Snapshot, keys: MeasureSection, lensing: LightConeSection | None, first_sheet: FirstSheet | None
    ) -> None:
        self.snapshot, self.keys, self.lensing, self.first_sheet = snapshot, keys, lensing, first_sheet
        self.view = view = View.of(snapshot, 1.0, None, None)
        self.sheet, lattice = view.sheet, view.sheet.lattice
        shape = [keys.grid or 2 * n for n in lattice.shape]
        corner = np.zeros(lattice.dim) if lattice.periodic else view.centre - view.sides / 2
        self.grid = Grid(shape, view.sides.tolist(), corner.tolist(), lattice.periodic)
        self.sides, self.axis = (view.sides * view.length).tolist(), "xyz".find(keys.redshift_axis or "x")
        self.title = (
            view.title + ", biased" * keys.biased + f", redshifts along {keys.redshift_axis}" * bool(keys.redshift_axis)
        )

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

    def periodic_field(self) -> np.ndarray:
        if not self.grid.periodic:
            raise InputError("a spectrum needs a periodic box, and this sheet has free boundaries; take its density")
        return self.field

    def density(self, path: Path) -> Any:
        name = "density / mean" if self.grid.periodic else "density"
        self._write_maps(path, {"density": self.field})
        return self._draw_maps(self.title, {name: self.field})

    def velocity(self, path: Path) -> Any:
        """This is the matter's velocity in real space, since a mean with signed weights can have any size."""
        speed, unit = self.view.speed
        u, divergence, curl = (
            speed * np.asarray(each(self.sheet, self.grid, over=self.keys.over))
            for each in (mean_velocity, velocity_divergence, vorticity)
        )
        divergence, curl = divergence / self.view.length, curl / self.view.length
        self._write_maps(path, {"velocity": u, "divergence": divergence, "vorticity": curl})
        slope = " [km/s / (Mpc/h)]" if self.view.box_mpc_h else ""
        maps = {f"$u_x${unit}": u[..., 0], f"divergence{slope}": divergence}
        maps[f"vorticity about z{slope}"] = curl[..., 2] if self.grid.dim == 3 else curl
        return self._draw_maps(f"{self.view.title}, means over the {self.keys.over}", maps)

    def power(self, path: Path) -> Any:
        field, dim, theory = self.periodic_field(), self.grid.dim, self.snapshot.linear_power
        k, power, modes = map(np.asarray, power_spectrum(field, box=self.sides))
        curves = {"power": power}
        for order, name in {2: "quadrupole", 4: "hexadecapole"}.items() if self.keys.redshift_axis and dim == 3 else ():
            curves[name] = np.asarray(power_spectrum(field, box=self.sides, multipole=order, axis=self.axis)[1])
        if theory is not None:
            curves["linear matter"] = linear_in_shells(theory, k, Grid(self.grid.shape, self.sides))
        columns = {name + self.unit(dim): values for name, values in curves.items()}
        write_columns(path, {f"k{self.unit(-1)}": k} | columns | {"modes": modes})
        return draw_curves(self.title, (f"k{self.unit(-1)}", k), f"power{self.unit(dim)}", curves)

    def bispectrum(self, path: Path) -> Any:
        k, values, triangles = map(np.asarray, bispectrum(self.periodic_field(), box=self.sides))
        name, columns = f"bispectrum{self.unit(2 * self.grid.dim)}", {}
        for side in range(3):
            columns[f"k{side + 1}{self.unit(-1)}"] = k[:, side]
        write_columns(path, columns | {name: values, "triangles": triangles})
        curves, shells = {}, np.unique(k)
        shapes = {"equilateral": k[:, 0] == k[:, 2], "squeezed": (k[:, 0] == shells[0]) & (k[:, 1] == k[:, 2])}
        for shape, rows in shapes.items():
            curves[shape] = np.full(len(shells), np.nan)
            curves[shape][np.searchsorted(shells, k[rows, 2])] = values[rows]
        return draw_curves(self.title, (f"k of the two long sides{self.unit(-1)}", shells), name, curves)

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
        write_columns(path, shells | {name: values, "trusted": (edges[:-1] >= trusted).astype(int)})
        around = f"around ({', '.join(f'{x:.4g}' for x in centre)})"
        middles = f"radius{unit}", (edges[:-1] + edges[1:]) / 2
        return draw_curves(self.title, middles, name, {around: values}, trusted)

    def haloes(self, path: Path) -> Any:
        export_haloes(path, found := find_haloes(self.sheet, self.keys.linking_length, self.keys.least_members))
        mass = "mass" + (f" [{unit}]" if (unit := found.units["mass"]) else "")
        counts = {f"{len(found.mass):,} in all": np.arange(1, len(found.mass) + 1) / math.prod(self.sides)}
        label = "density of heavier haloes" + f" [(h/Mpc)^{self.grid.dim}]" * bool(self.view.box_mpc_h)
        return draw_curves(self.view.title, (mass, found.mass), label, counts)

    def nodes(self, path: Path) -> None:
        export_gadget(path, self.snapshot, None)

    def convergence(self, path: Path) -> Any:
        """Write nothing for a snapshot from before the nearest shell."""
        keys, state, cone = self.lensing, self.snapshot.state, self.snapshot.solver and self.snapshot.solver.observer
        if keys is None or not isinstance(cone, LightCone):
            raise InputError("this snapshot's run recorded no light cone; run it again, or remove [light_cone]")
        if not np.all(state.observed["crossed"]):
            return None
        kappa = np.asarray(cone.convergence(state, keys.z, keys.shares, degrees=keys.degrees, pixels=keys.pixels))
        side = keys.degrees or cone.usual_degrees
        with written_atomically(path) as raw, h5py.File(raw, "w") as file:
            file.update(convergence=kappa, contrast=state.observed["contrast"], a=np.asarray(cone.scale_factors))
            file.attrs.update({"degrees": side} if cone.nside is None else {"nside": cone.nside, "ordering": "RING"})
        title = f"sources at z = {min(keys.z):g}" + f" to {max(keys.z):g}" * (len(keys.z) > 1)
        if cone.nside is not None:
            return draw_sky(title, "convergence", kappa)
        return draw_maps(title, [-side / 2, side / 2] * 2, " [degrees]", {"convergence": kappa})

    def _write_maps(self, path: Path, maps: dict[str, np.ndarray]) -> None:
        with written_atomically(path) as raw, h5py.File(raw, "w") as file:
            file.update(maps)
            file.attrs.update(box=self.sides, origin=np.multiply(self.grid.origin, self.view.length))
            file.attrs.update(length_unit=self.unit(1).strip(" []"), velocity_unit="km/s" * bool(self.view.box_mpc_h))

    def _draw_maps(self, title: str, maps: dict[str, np.ndarray]) -> Any:
        """Draw the middle plane of voxels across z."""
        planes = {
            name: values[..., values.shape[2] // 2] if values.ndim == 3 else values for name, values in maps.items()
        }
        low = np.multiply(self.grid.origin, self.view.length)
        extent = [low[0], low[0] + self.sides[0], low[1], low[1] + self.sides[1]]
        return draw_maps(title + ", middle plane" * (self.grid.dim == 3), extent, self.view.label(""), planes)
