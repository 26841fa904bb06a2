"""A catalogue of the friends-of-friends haloes among the nodes of a sheet."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jcoldice.arguments import public
from jcoldice.cosmology import CRITICAL_DENSITY
from jcoldice.dynamics.state import State, sheet_of
from jcoldice.errors import AccuracyWarning, InputError, counts_per_axis, per_axis
from jcoldice.lattice.nodes import node_lattice
from jcoldice.measure.centres import box_of, sheet_facts
from jcoldice.measure.friends import groups_of_friends
from jcoldice.measure.overdensity import peaks, spheres
from jcoldice.measure.sampling import lattice_particles
from jcoldice.measure.trust import least_trusted_members
from jcoldice.mesh_arrays.integrals import total_mass
from jcoldice.mesh_arrays.sheet import Sheet


class Haloes(NamedTuple):
    """Haloes, the heaviest first, in the `units` of length, velocity and mass that are given here."""

    mass: Float[np.ndarray, " haloes"]
    members: Int[np.ndarray, " haloes"]
    centre: Float[np.ndarray, "haloes dim"]
    velocity: Float[np.ndarray, "haloes dim"]
    lagrangian_centre: Float[np.ndarray, "haloes dim"]
    lagrangian_radius: Float[np.ndarray, " haloes"]
    regions: Int[np.ndarray, "*nodes"]
    units: dict[str, str]
    trusted: Bool[np.ndarray, " haloes"]
    facts: dict[str, Any]
    peak: Float[np.ndarray, "haloes dim"]
    m200c: Float[np.ndarray, " haloes"]
    m200m: Float[np.ndarray, " haloes"]
    r200c: Float[np.ndarray, " haloes"]
    r200m: Float[np.ndarray, " haloes"]
    vmax: Float[np.ndarray, " haloes"]
    dispersion: Float[np.ndarray, " haloes"]


@public
def find_haloes(source: Sheet | State, linking_length: float = 0.2, least_members: int = 20) -> Haloes:
    """Find the friends-of-friends groups among the nodes of a periodic sheet's lattice. It runs on the host.

    The result has, for each halo, its `mass`, its number of `members`, the `centre` and the `velocity` of its mass, and
    the `lagrangian_centre` and `lagrangian_radius` of a ball in q that holds it. `regions` has the shape of the lattice
    of nodes, and gives each node's halo, or -1. If a 3D sheet knows its size, the `units` are comoving Mpc/h, peculiar
    km/s and Msun/h; otherwise they are the sheet's own. `trusted` marks the masses that the default grid resolves.

    About the `peak` of the density, `m200c` and `m200m` are the masses of all nodes in the spheres of 200 times the
    critical and the mean density, and `r200c` and `r200m` their comoving radii. `vmax` is the greatest circular
    velocity within those, and `dispersion` the rms of one component of the members' velocities about their mean. The
    cores that these need take a `softening`. A sheet without a cosmology has the critical density, and G = 1.

    Args:
        linking_length: Nodes are friends if they are nearer than this many mean spacings.
        least_members: Smaller groups are left out.
    """
    if isinstance(source, State) and np.any(source.status):
        raise InputError("this state's run stopped short; for the haloes at that time, give its .sheet")
    sheet, least = sheet_of(source), friendship(linking_length, least_members)
    (q, x, u), nodes = lattice_particles(sheet, "a halo catalogue"), node_lattice(sheet.lattice)
    box = np.array(nodes.box)
    x = _wrapped(x, box)
    groups = groups_of_friends(x, box, linking_length * nodes.voxel_volume ** (1 / sheet.dim))
    _, first, groups, sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    kept = np.lexsort((first, -sizes))[: np.count_nonzero(sizes >= least)]
    numbers = np.full(len(sizes), -1, np.int32)
    numbers[kept] = np.arange(len(kept))
    regions, members = numbers[groups], sizes[kept]
    inside = np.flatnonzero(regions >= 0)
    halo = regions[inside]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(halo, column, len(kept)) for column in values.T], 1) / members[:, None]

    def middle(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each halo's centre of mass, and each member's offset from it, across the periodic seams."""
        angles = 2 * np.pi * places / box
        guess = np.arctan2(mean(np.sin(angles)), mean(np.cos(angles))) * box / (2 * np.pi)
        offsets = (places - guess[halo] + box / 2) % box - box / 2
        rest = mean(offsets)
        return _wrapped(guess + rest, box), offsets - rest[halo]

    (centre, offsets), (origin, spread), radius = middle(x[inside]), middle(q[inside]), np.zeros(len(kept))
    np.maximum.at(radius, halo, np.linalg.norm(spread, axis=1))
    if (abs(offsets) > 0.45 * box).any():
        message = "a group of friends spans the box, so it has no true centre; use a shorter linking_length"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    length, speed, mass, units = _units(sheet)
    facts = sheet_facts(sheet) | {"measure.linking_length": linking_length, "measure.least_members": least}
    velocity, peak = mean(u[inside]), _wrapped(centre + peaks(offsets, halo, len(kept)), box)
    dispersion = np.sqrt(mean((u[inside] - velocity[halo]) ** 2).mean(1))
    critical, pull_of_all = _background(sheet)
    radii, depths = spheres(x, box, peak, members, [200 * critical, 200.0])
    masses = (
        mass / box.prod() * 200 * np.array([critical, 1]) * 2 * np.pi * (sheet.dim - 1) / sheet.dim * radii**sheet.dim
    )
    vmax = np.sqrt(pull_of_all / len(x) * depths / (2 * np.pi * (sheet.dim - 1)))
    properties = length * centre, speed * velocity, length * origin, length * radius, regions.reshape(nodes.shape)
    about_the_peak = length * peak, *masses.T, *length * radii.T, speed * vmax, speed * dispersion
    trusted = members >= least_trusted_members(sheet, None)
    return Haloes(mass / len(x) * members, members, *properties, units, trusted, facts, *about_the_peak)


def friendship(linking_length: float, least_members: int) -> int:
    """Check both arguments, and return the second."""
    if not 0 < per_axis("linking_length", linking_length, 1)[0] < 1:
        raise InputError(f"linking_length is in mean spacings, between 0 and 1 and usually 0.2; not {linking_length}")
    return counts_per_axis("least_members", least_members, 1)[0]


def _background(sheet: Sheet) -> tuple[float, float]:
    """Return the critical density over the mean, and the integral of the Laplacian of the whole mass's potential."""
    if sheet.universe is None:
        return 1.0, 4 * np.pi * float(total_mass(sheet))
    cosmology, a = sheet.universe.cosmology, float(sheet.time)
    omega = float(cosmology.omega_cold)
    return float(cosmology.hubble(a)) ** 2 * a**3 / omega, 1.5 * omega * a * math.prod(sheet.lattice.box)


def _wrapped(x: np.ndarray, box: np.ndarray) -> np.ndarray:
    return x % box % box  # The first remainder of a tiny negative number is the box itself.


def _units(sheet: Sheet) -> tuple[float, float, float, dict[str, str]]:
    """Return the sheet's units of length and of velocity and its whole mass, in the units that are named last."""
    if sheet.universe is None or box_of(sheet) is None or sheet.dim != 3:
        return 1.0, 1.0, float(total_mass(sheet)), dict.fromkeys(["length", "velocity", "mass"], "")
    box, omega = float(box_of(sheet)), float(sheet.universe.cosmology.omega_cold)
    mass = 1e10 * CRITICAL_DENSITY * omega * box**3 * math.prod(sheet.lattice.box)
    return box, 100 * box / float(sheet.time), mass, {"length": "Mpc/h", "velocity": "km/s", "mass": "Msun/h"}
