"""Sheets from particle files. As in section 5.3, n^3 particles become the nodes of (n/2)^3 quadratic cells."""

import math
import warnings
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from jcoldice.aliases import as_float, with_values
from jcoldice.arguments import public, require_usual
from jcoldice.cosmology import CRITICAL_DENSITY, PARAMETERS, Cosmology
from jcoldice.errors import AccuracyWarning, InputError, counts_per_axis, require_choice
from jcoldice.formats.conventions import VELOCITIES, choose_reading, evolved_reading, possible_boxes
from jcoldice.formats.gadget import read_particles
from jcoldice.formats.gadget_binary import Particles
from jcoldice.initial.sites import Sites, find_sites, fitted, sites_by_ids
from jcoldice.lattice.sheet import Lattice
from jcoldice.mesh_arrays.cuts import dealt_out
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.backends import Devices, group_of
from jcoldice.universe import Universe

#: A file may state these parameters of its cosmology, and the user may give those that it lacks.
IN_HEADERS = tuple(key for key in PARAMETERS if key != "omega_b")
#: Velocities that are further than this from proportion to the displacements are not those of initial conditions.
_LINEAR_SCATTER = 0.1
_IF_ON_A_LATTICE = "; if its run began on a lattice, name the file that it started from as `initial`, or with --initial"


@dataclass(frozen=True)
class ParticleLattice:
    """The lattice of particles that a file holds, and what was understood of its units and its cosmology.

    Attributes:
        a: The scale factor.
        box: The side of the box in Mpc/h, which is the sheet's unit of length.
        length_unit: The file's own unit, and how it was found.
        velocities: The convention of the file's velocities.
        rms_displacement: The rms distance of the particles from their lattice sites, in Mpc/h.
        velocity_ratio: The velocities over those that linear growth gives to these displacements.
        evolved: Whether it was read as the snapshot of a run. Its sheet is then `hybrid`, and so its maps take wound
            cells as particles.
    """

    format: str
    particles: int
    a: float
    omega_m: float
    omega_lambda: float
    w0: float
    wa: float
    omega_r: float
    h: float | None
    m_nu: float | None
    box: float
    length_unit: str
    velocities: str
    rms_displacement: float
    velocity_ratio: float
    evolved: bool
    ids: Integer[np.ndarray, " particles"] | None = field(repr=False)
    sites: Sites = field(repr=False)
    u: Float[np.ndarray, "particles 3"] = field(repr=False)

    @property
    def cosmology(self) -> Cosmology:
        return Cosmology.of(vars(self))

    @property
    def lattice(self) -> Grid:
        n = len(self.sites.displacement)
        return Grid((n // 2,) * 3, origin=(self.sites.offset / n).tolist())

    @public
    def sheet(self, cells: int | None = None, *, devices: Devices = 1) -> Sheet:
        """The sheet whose nodes are these particles, in supercomoving units (appendix F.1).

        Args:
            cells: The number of cells a side, by default half that of the particles. Any other number resamples the
                displacement and the velocity in Fourier space, and so drops the waves that fewer nodes cannot hold.
            devices: The devices that share the sheet, as in `distribute`.
        """
        lattice = (
            self.lattice if cells is None else Grid(counts_per_axis("cells", cells, 1) * 3, origin=self.lattice.origin)
        )
        if self.evolved and lattice != self.lattice:
            raise InputError("the wound sheet of an evolved snapshot cannot be resampled; leave cells out")
        universe = with_values(Universe(self.cosmology, self.box), untouched=np.bool_(not self.evolved))
        shape, dtype = self.sites.displacement.shape, jnp.result_type(float)
        fields = (_resampled(f.reshape(shape), 2 * lattice.shape[0]) for f in (self.sites.displacement, self.u))
        moved, speed = (np.asarray(field.reshape(-1, 3), dtype) for field in fields)
        sheet = Lattice.of_unit_mass(lattice, moved, speed, as_float(self.a))
        return dealt_out(sheet.replace(universe=universe, hybrid=self.evolved), group_of(devices))


def _resampled(field: Float[np.ndarray, "old old old 3"], n: int) -> Float[np.ndarray, "n n n 3"]:
    if n == len(field):
        return field
    from scipy.signal import resample  # This import takes half a second.

    for axis in range(3):
        field = resample(field, n, axis=axis)
    return field


@public
def read_gadget(
    path: str | PathLike[str],
    *,
    omega_m: float | None = None,
    omega_lambda: float | None = None,
    h: float | None = None,
    a_start: float | None = None,
    box: float | None = None,
    length_unit: str | None = None,
    w0: float | None = None,
    wa: float | None = None,
    omega_r: float | None = None,
    m_nu: float | None = None,
    velocities: str | None = None,
    evolved: bool = False,
    initial: str | PathLike[str] | None = None,
) -> ParticleLattice:
    """Read initial conditions, or a later snapshot, in Gadget format 1 or 2, or in Gadget, AREPO or SWIFT HDF5.

    The keywords fill gaps in the header, and may not contradict it. `box` is in Mpc/h. `length_unit` is "Mpc/h",
    "kpc/h", "Mpc" or "kpc", for a file whose velocities and masses do not reveal it. `velocities` says what the file
    stores of the peculiar velocity v: "gadget" (v / sqrt(a)), "peculiar", "comoving" (v / a) or "momentum" (a v). The
    default is the convention of the file's format.

    With `evolved`, the file may be from any time of a run that began on a simple cubic lattice. Its IDs must count
    through that lattice, whole or tile by tile. Otherwise, name the run's `initial` file, which implies `evolved`.
    """
    for name, value in ("h", h), ("a_start", a_start):
        require_usual(name, value)
    if velocities is not None:
        require_choice("velocities", velocities, VELOCITIES)
    path = Path(path)
    particles = read_particles(path)
    header, n = particles.header, _side(path, particles)
    a = _agreed(path, "a_start", header.a, a_start)
    omega_m = _agreed(path, "omega_m", header.omega_m, omega_m)
    omega_lambda = _agreed(path, "omega_lambda", header.omega_lambda, omega_lambda)
    h = _agreed(path, "h", header.h, h)
    needed = {"box": header.box or box, "omega_m": omega_m, "a_start": a}
    if not a or not omega_m or not needed["box"]:
        raise InputError(
            f"{path}: its header gives no {', no '.join(key for key, value in needed.items() if not value)}; set these "
            "in the run file: box (in Mpc/h) under [initial]; omega_m, omega_lambda and a_start under [cosmology]"
        )
    wanted = {"w0": w0, "wa": wa, "omega_r": omega_r, "m_nu": m_nu}
    stated = {key: _agreed(path, key, header.background.get(key), value) for key, value in wanted.items()}
    cosmology = Cosmology.of(stated | {"omega_m": omega_m, "omega_lambda": omega_lambda, "h": h})
    _agreed(path, "box", header.box, None)
    side = header.box or _side_in_file(path, particles, float(needed["box"]))
    x = np.divide(particles.positions, side, dtype=float)
    # If the file's velocities are peculiar ones, u over the box in Mpc/h is the velocity of equation (F.3).
    u = np.asarray(particles.velocities, float) * header.velocity_factor * a / 100
    counts, ids = particles.counts, particles.ids
    del particles
    factors = {name: a**power for name, power in VELOCITIES.items()}
    rate = float(cosmology.growth(a).first_rate * a**2 * cosmology.hubble(a))
    if not 0 < rate < math.inf:
        raise InputError(f"{path}: nothing grows at a = {a:g} in its cosmology; check the header, or the settings")
    boxes, expected = possible_boxes(path, header, side, h, length_unit), velocities or header.velocities or "gadget"
    sites: Sites | None
    if initial is not None:
        start = read_gadget(initial, omega_m=omega_m, omega_lambda=omega_lambda, h=h, box=box, length_unit=length_unit)
        sites, start_box = _sites_as_in(path, start, x, u, ids), start.box
        del start
    else:
        sites, start_box = sites_by_ids(x, u, ids, n) if evolved else None, None
    may_have_evolved = sites is not None
    guesses = (u * (factors[expected] / (rate * size)) for size in boxes.values())
    sites = sites or find_sites(x, u, ids, guesses, n)
    if sites is None and not evolved:  # This tells a snapshot that is too wound for a start from a glass.
        sites = sites_by_ids(x, u, ids, n)
    if sites is None:
        raise InputError(
            f"{path}: no lattice was found, from the IDs or from the positions; the sheet needs particles that were "
            "displaced from a simple cubic lattice, not from a glass" + _IF_ON_A_LATTICE * evolved
        )
    del x
    u, moved = u[sites.order], sites.displacement.reshape(-1, 3)
    slope = float(np.vdot(u, moved) / max(np.vdot(moved, moved), 1e-300))
    scatter = math.sqrt(max(0, 1 - slope * np.vdot(u, moved) / np.vdot(u, u))) if u.any() else 0.0
    has_evolved = may_have_evolved and (sites.inverted > 0 or scatter > _LINEAR_SCATTER)
    if not has_evolved:
        _require_smooth(path, sites, scatter, evolved)
    by_mass = header.particle_mass and (
        header.particle_mass * n**3 / (float(cosmology.omega_cold) * CRITICAL_DENSITY)
    ) ** (1 / 3)
    implied = {name: factor * slope / rate for name, factor in factors.items()}
    if has_evolved:
        clues = {"initial file": start_box, "particle mass": by_mass, "velocities": implied[expected]}
        unit, size, velocities, reason = evolved_reading(path, boxes, expected, clues)
    else:
        unit, size, velocities, reason = choose_reading(
            path, header, boxes, side, h, velocities, implied, by_mass or 0.0
        )
    if start_box is not None and not math.isclose(start_box, size, rel_tol=1e-3):
        raise InputError(f"{path}: its box is {size:g} Mpc/h, and the initial file's {start_box:g}; name its own")
    u *= factors[velocities] / size
    if box is not None and not math.isclose(box, side, rel_tol=1e-4):
        _agreed(path, "box", size, box)
    others = sum(counts) - counts[1]
    if others:
        message = f"{path}: its {others:,} particles of other types are left out; type 1 carries all the matter"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return ParticleLattice(
        format=header.format + (f", in {header.files} files" if header.files > 1 else ""),
        particles=n**3,
        a=a,
        omega_m=omega_m,
        **{key: float(getattr(cosmology, key)) for key in ("omega_lambda", "w0", "wa", "omega_r")},
        h=h,
        m_nu=stated["m_nu"],
        box=size,
        length_unit=unit + reason,
        rms_displacement=size * math.sqrt(np.vdot(moved, moved) / n**3),
        velocities=velocities,
        velocity_ratio=implied[velocities] / size,
        evolved=has_evolved,
        ids=None if ids is None else ids[sites.order],
        sites=sites,
        u=u,
    )


def _side(path: Path, particles: Particles) -> int:
    """The number of particles a side. A file whose particles cannot be the nodes of a sheet is refused."""
    count = len(particles.positions)
    n = round(count ** (1 / 3))
    if n**3 != count:
        raise InputError(
            f"{path}: its {count:,} dark matter particles are not a cube"
            f"{', and it has no IDs' if particles.ids is None else ''}; the sheet needs a simple cubic lattice "
            "at one resolution, not a body- or face-centred one, or a zoom"
        )
    if particles.velocities is None:
        raise InputError(
            f"{path}: has positions but no velocities{' or IDs' if particles.ids is None else ''}, like a glass or "
            "a tile; give the initial conditions that were made from it"
        )
    if n % 2 or n < 6:
        raise InputError(f"{path}: has {n}^3 particles; the quadratic sheet needs an even number a side, 6 or more")
    return n


def _agreed(path: Path, key: str, in_header: float | None, wanted: float | None) -> float | None:
    """The header's value, or the user's if the header has none. The two may not differ."""
    smallest = 1e-30 if key in ("a_start", "box", "omega_m", "h") else 0
    if in_header is not None and not smallest <= abs(in_header) < 1e30:
        raise InputError(f"{path}: its header gives {key} = {in_header}; the file is damaged, so write it again")
    if in_header is not None and wanted is not None and not math.isclose(in_header, wanted, rel_tol=1e-3, abs_tol=1e-9):
        raise InputError(f"{path}: has {key} = {in_header:.8g}, but the settings give {wanted:.8g}; leave {key} out")
    return wanted if in_header is None else in_header


def _side_in_file(path: Path, particles: Particles, box: float) -> float:
    extent = float(np.ptp(particles.positions, axis=0).max())
    for side in (box, 1000 * box):
        if 0.75 < extent / side < 1.25:
            return side
    raise InputError(f"{path}: its particles span {extent:.5g}, which fits box = {box:g} in neither Mpc/h nor kpc/h")


def _sites_as_in(path: Path, start: ParticleLattice, x: np.ndarray, u: np.ndarray, ids: np.ndarray | None) -> Sites:
    """Give each particle the site that its ID has in the initial file."""
    if ids is None or start.ids is None:
        raise InputError(f"{path}: it and its initial file must both have IDs, by which to match their particles")
    own, first = np.argsort(ids), np.argsort(start.ids)
    listed = ids[own]
    if not np.array_equal(listed, start.ids[first]) or not np.diff(listed).all():
        raise InputError(f"{path}: its IDs repeat, or are not those of the initial file; name the one of its own run")
    order = np.empty_like(own)
    order[first] = own
    sites = fitted(x, u, order, "the initial file")
    if sites is None:
        raise InputError(f"{path}: its particles are nowhere near their sites in the initial file; name its own")
    return sites


def _require_smooth(path: Path, sites: Sites, scatter: float, evolved: bool) -> None:
    """Refuse a wound sheet whose order is not known to be right, and one with some particles at the wrong sites."""
    wound = sites.inverted > 0.1 or (sites.inverted > 0.005 and scatter > 0.3)
    if wound and evolved:
        raise InputError(f"{path}: its IDs are missing, or do not count in equal steps{_IF_ON_A_LATTICE}")
    if wound:
        raise InputError(
            f"{path}: this is an evolved snapshot, not initial conditions: {sites.inverted:.0%} of its cells are "
            f"inverted, and its velocities are {scatter:.0%} off proportion to the displacements; give the file "
            "that its run started from, or to measure this one, read it with evolved=True"
        )
    if sites.torn:
        raise InputError(
            f"{path}: on the best lattice that was found ({sites.found_from}), the displacements jump by whole "
            "spacings between neighbours, so some particles are out of order; give them IDs that count through the "
            "lattice without exception"
        )
    if sites.inverted > 0:
        message = f"{path}: {sites.inverted:.2%} of its cells are inverted already; an earlier start is more accurate"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
