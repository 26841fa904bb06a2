"""An observer that records the past light cone while a run goes, and the lensing convergence that follows from it."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Float

from jcoldice.aliases import Number, Scalar, as_float
from jcoldice.arguments import nan_unless, positive, public, require_usual
from jcoldice.cosmology import CRITICAL_DENSITY, HUBBLE_LENGTH, Cosmology
from jcoldice.dynamics.state import State
from jcoldice.errors import InputError, counts_per_axis, is_concrete, per_axis, require_finite, require_positive
from jcoldice.lattice.nodes import node_lattice
from jcoldice.measure import sky
from jcoldice.measure.centres import box_of
from jcoldice.measure.density import density
from jcoldice.measure.haloes import friendship
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.project.children import sum_over

_MOST_NUMBERS, _THICKEST = 2**28, 8
#: Each copy of the box along the line of sight is moved sideways by these shares of it, which never repeat.
_SIDEWAYS = 0.7548776662466927, 0.5698402909980532


class LightCone(eqx.Module):
    """An `observer` for a 3D periodic run, which records the density in shells of one thickness around us at a = 1.

    Each shell is taken at the moment when its middle is on the light cone. The run adds them to
    `State.observed["contrast"]`, the nearest first, as the density of all matter over its mean, less 1.

    Args:
        cosmology: The run's.
        box: The side of the box in Mpc/h.
        distance: The comoving distance in Mpc/h to the far side of the last shell; see `Cosmology.distance`.
        shells: The number of shells.
        grid: The voxels on a side of the box, on which the density is measured.
        nside: With it, a shell is a HEALPix map in RING order, seen from the corner of the box; this needs healpy.
            Without it, a shell is a flat plane across the z axis, as wide as the box and periodic.
        catalogue: Also record each node as it crosses the cone, for `tracers` and `haloes`. This is the radius in
            degrees of the field of view, around a right ascension and a declination of zero; 180 is the whole sky.
    """

    cosmology: Cosmology
    box: float = eqx.field(static=True)
    distance: float = eqx.field(static=True)
    shells: int = eqx.field(static=True)
    grid: int = eqx.field(static=True)
    nside: int | None = eqx.field(static=True)
    catalogue: float | None = eqx.field(static=True)

    @public
    def __init__(
        self,
        cosmology: Cosmology,
        box: float,
        distance: float,
        shells: int,
        grid: int,
        *,
        nside: int | None = None,
        catalogue: float | None = None,
    ) -> None:
        self.cosmology, self.box = cosmology, require_usual("box", per_axis("box", box, 1)[0])
        (self.distance,), (self.shells,) = per_axis("distance", distance, 1), counts_per_axis("shells", shells, 1)
        require_positive("distance", self.distance)
        (self.grid,) = counts_per_axis("grid", grid, 1)
        self.nside = None if nside is None else counts_per_axis("nside", nside, 1)[0]
        if self.shells * math.prod(self._shape) > _MOST_NUMBERS:
            raise InputError("a light cone holds at most 2^28 numbers; use fewer shells, or fewer pixels in each")
        if self._thickness > _THICKEST * self.box:
            least = math.ceil(self.distance / self.box)
            raise InputError(f"a shell may be {_THICKEST} boxes thick; {least} shells or more would suit this box")
        horizon = cosmology.distance(1e-3)
        if is_concrete(horizon) and self.distance >= float(horizon):
            raise InputError(f"a distance of {self.distance:g} lies past z = 1000; give it in Mpc/h")
        if self.nside is not None:
            _directions(self.nside)
        self.catalogue = None if catalogue is None else per_axis("catalogue", catalogue, 1)[0]
        if self.catalogue is not None and not 0 < self.catalogue <= 180:
            raise InputError(f"catalogue is the radius of the field of view, up to 180 degrees, and not {catalogue}")

    def __call__(self, before: Sheet, after: Sheet) -> dict[str, Array]:
        """Return the shells that this step crosses, and for each shell whether it does. The others are zero."""
        if after.dim != 3 or not after.lattice.periodic or set(after.lattice.box) != {1.0}:
            raise InputError("a light cone needs a 3D periodic sheet whose box has side 1, as gaussian_sheet gives")
        dtype, record = after.u.dtype, self._plane if self.nside is None else self._sphere
        times = self.scale_factors.astype(dtype)
        crossed = (before.time < times) & (times <= after.time)

        def of_shell(a: Scalar, middle: Scalar) -> Array:
            first, now, last = self.cosmology.growth(jnp.stack([before.time, a, after.time])).first
            share = ((now - first) / (last - first)).astype(dtype)
            moved = before.displacement + share * (after.displacement - before.displacement)
            return record(after.replace(displacement=moved, time=a), middle) - 1

        def if_crossed(shell: tuple) -> Array:
            return jax.lax.cond(shell[0], of_shell, lambda *_: jnp.zeros(self._shape, dtype), *shell[1:])

        shells = crossed, times, jnp.asarray(self._middles / self.box, dtype)
        found = {"contrast": jax.lax.map(jax.checkpoint(if_crossed), shells), "crossed": crossed.astype(dtype)}
        if self.catalogue is None:
            return found
        corners = self.corners(math.prod(node_lattice(after.lattice).shape))
        return found | {"nodes": sky.crossings(before, after, self.cosmology, self.box, corners)}

    def corners(self, nodes: int) -> Float[np.ndarray, "copies 3"]:
        """Return the corners of the catalogue's copies of the box, if it has room for so many nodes in each."""
        corners = sky.copies_seen(self.box, self.distance, self.catalogue or 180)
        if 7 * len(corners) * nodes > _MOST_NUMBERS:
            raise InputError(
                f"this catalogue takes {len(corners)} copies of {nodes:,} nodes, and may hold {_MOST_NUMBERS // 7:,} "
                "in all; make it narrower or shallower"
            )
        return corners

    @public
    def tracers(self, state: State, weights: Float[ArrayLike, "..."] | None = None) -> sky.Catalogue:
        """Return the nodes in the field of view, with their `ra`, `dec`, observed `redshift` and `weight`.

        The result also has the `true_redshift`, and the place `x` in redshift space in Mpc/h, for `density_of_points`.
        Its length varies, so it cannot be made under `jit`.

        Args:
            state: The end of a run to a = 1, whose cone had a `catalogue`.
            weights: One for each node of the lattice, such as `lagrangian_bias` gives. The default is 1.
        """
        rows, nodes = self._crossed(state)
        factors = jnp.ones(node_lattice(state.sheet.lattice).shape) if weights is None else as_float(weights)
        if factors.shape != node_lattice(state.sheet.lattice).shape:
            raise InputError("the weights must have the shape of the lattice of nodes, as lagrangian_bias gives them")
        require_finite("the weights", factors)
        return sky.on_the_sky(rows, factors.ravel()[nodes], self.cosmology, self.distance, self.catalogue or 180)

    @public
    def haloes(self, state: State, linking_length: float = 0.2, least_members: int = 20) -> sky.Catalogue:
        """Return the friends-of-friends haloes on the cone, as `tracers` does the nodes. Each `weight` is a mass.

        The arguments are those of `find_haloes`, and the masses are in Msun/h.
        """
        least, rows = friendship(linking_length, least_members), np.asarray(self._crossed(state)[0], float)
        volume = self.box**3 * node_lattice(state.sheet.lattice).voxel_volume
        means, members = sky.haloes_among(rows, linking_length * volume ** (1 / 3), least)
        mass = 1e10 * CRITICAL_DENSITY * float(self.cosmology.omega_cold) * volume * members
        return sky.on_the_sky(means, mass, self.cosmology, self.distance, self.catalogue or 180)

    def _crossed(self, state: State) -> tuple[Array, np.ndarray]:
        """Return the place and the slope of each node that has crossed the cone, and its number in the lattice."""
        self._recorded(state)
        if self.catalogue is None or "nodes" not in state.observed:
            raise InputError("this run recorded no nodes; give its LightCone a catalogue, such as catalogue=180")
        if state.status != 0 or state.sheet.time < 1 - 1e-6:
            raise InputError("a catalogue needs a run that has reached a = 1; go on to that")
        rows = (np if is_concrete(state.observed) else jnp).asarray(state.observed["nodes"])
        copies, nodes = np.nonzero(np.asarray(rows[..., 6] > 0))
        return rows[copies, nodes, :6] / rows[copies, nodes, 6:], nodes

    @property
    def scale_factors(self) -> Float[Array, " shells"]:
        """The scale factor at which each shell is recorded."""
        return self.cosmology.scale_factor_at(self._middles)

    @public
    def convergence(
        self,
        state: State,
        z: Number | Sequence[float] | Float[ArrayLike, " sources"],
        shares: Sequence[float] | Float[ArrayLike, " sources"] | None = None,
        *,
        degrees: Number | None = None,
        pixels: int | None = None,
    ) -> Float[Array, "*pixels"]:
        """Return the lensing convergence in Born's approximation, as a HEALPix map or a square one.

        The state of a run that stopped short gives NaN.

        Args:
            state: The end of a run that had this observer.
            z: The redshift of the sources, or a list of them. They may lie past the last shell, as the CMB does. The
                map is then the part of their convergence that is from the matter in the shells.
            shares: The number of sources at each of those redshifts, in any unit. The default is the same at all.
            degrees: The side of a square map. The default is that of the box, seen at the middle of the cone.
            pixels: The pixels on a side of a square map. The default is `grid`.
        """
        contrast, complete = self._recorded(state)
        weights = jnp.where(complete, _lensing_weights(self, *self._sources(z, shares)), jnp.nan).astype(contrast.dtype)
        if self.nside is not None:
            if degrees is not None or pixels is not None:
                raise InputError("this light cone covers the whole sky in HEALPix pixels; leave degrees and pixels out")
            return (weights[:, None] * contrast).sum(0)
        side = self.usual_degrees if degrees is None else positive("degrees", degrees)
        (count,) = counts_per_axis("pixels", self.grid if pixels is None else pixels, 1)
        if count**2 > _MOST_NUMBERS:
            raise InputError("a square map has at most 16,384 pixels a side; use fewer")
        return _seen_on_the_sky(self, weights[:, None, None] * contrast, jnp.radians(side), count)

    @property
    def usual_degrees(self) -> float:
        return math.degrees(2 * self.box / self.distance)

    @property
    def _thickness(self) -> float:
        return self.distance / self.shells

    @property
    def _middles(self) -> Float[np.ndarray, " shells"]:
        return (np.arange(self.shells) + 0.5) * self._thickness

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.grid, self.grid) if self.nside is None else (12 * self.nside**2,)

    def _plane(self, sheet: Sheet, middle: Scalar) -> Float[Array, "grid grid"]:
        """Average the density through the slab around `middle`, which is in boxes.

        A slab that is over a box thick is taken in layers, each moved sideways as a shell of its own would be.
        """
        count = math.ceil(self._thickness / self.box - 1e-9)
        depth = self._thickness / self.box / count
        window = Grid((self.grid, self.grid, 1), (1.0, 1.0, depth), periodic=False)

        def of_layer(offset: Scalar) -> Array:
            copies = jnp.floor(middle + offset) - jnp.floor(middle)
            shift = jnp.stack([*(copies * side for side in _SIDEWAYS), middle + offset - depth / 2]) % 1
            return density(sheet.replace(displacement=sheet.displacement - shift[None]), window)[..., 0] / count

        plane = sum_over(of_layer, jnp.asarray(depth * (np.arange(count) - (count - 1) / 2), middle.dtype))
        if self.cosmology.m_nu is None:
            return plane
        gain = self._with_neutrinos(np.ix_(np.fft.fftfreq(self.grid), np.fft.rfftfreq(self.grid)), sheet.time)
        return jnp.fft.irfft2(gain * jnp.fft.rfft2(plane), plane.shape)

    def _with_neutrinos(self, waves: Sequence, a: Scalar) -> Array:
        """Return the factor that turns the sheet's modes into all matter's, given their waves to a voxel."""
        k = 2 * np.pi * self.grid / self.box * jnp.sqrt(sum(wave**2 for wave in waves))
        return jnp.where(k > 0, self.cosmology.total_over_cold(k, a), 1).astype(a.dtype)

    def _sphere(self, sheet: Sheet, middle: Scalar) -> Float[Array, " pixels"]:
        """Average the density along the ray through each pixel. Smoothing it first stands for the pixel's width."""
        assert self.nside is not None
        n, depth, dtype = self.grid, self._thickness / self.box, middle.dtype
        # In a curved universe, a pixel spans the box by the transverse distance.
        middle = (self.cosmology.transverse(middle * self.box) / self.box).astype(dtype)
        waves = [jnp.asarray(each, dtype) for each in np.ix_(np.fft.fftfreq(n), np.fft.fftfreq(n), np.fft.rfftfreq(n))]
        variance = (middle * n) ** 2 / (12 * self.nside**2)  # A disc of the pixel's area has this, in voxels.
        # The three powers of the sinc undo the mean over each voxel, and the linear interpolation between them.
        gain: Any = math.prod(jnp.exp(-2 * np.pi**2 * variance * wave**2) / jnp.sinc(wave) ** 3 for wave in waves)
        if self.cosmology.m_nu is not None:
            gain = gain * self._with_neutrinos(waves, sheet.time)
        field = jnp.fft.irfftn(gain * jnp.fft.rfftn(density(sheet, n)), (n,) * 3)
        rays, count = jnp.asarray(_directions(self.nside), dtype), math.ceil(depth * n)

        def add(total: Array, radius: Scalar) -> tuple[Array, None]:
            return total + map_coordinates(field, list(rays * (radius * n) - 0.5), 1, "wrap") / count, None

        radii = middle + (depth * ((np.arange(count) + 0.5) / count - 0.5)).astype(dtype)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros(self._shape, dtype), radii)[0]

    def _recorded(self, state: State) -> tuple[Array, Array]:
        """Return the shells, and whether the run has passed them all. Refuse a state that is from another cone."""
        found = state.observed.get("contrast", ()) if isinstance(state.observed, dict) else ()
        if np.shape(found) != (self.shells, *self._shape):
            raise InputError("this state holds no such light cone; run with Solver(..., observer=cone) first")
        universe = state.sheet.universe
        if universe is not None:
            universe.require(self.cosmology, "the light cone")
        box = box_of(state.sheet)
        if box is not None and is_concrete(box) and abs(float(box) / self.box - 1) > 1e-5:
            raise InputError(f"the light cone has box = {self.box:g} and the sheet {float(box):g}; make them the same")
        crossed = state.observed["crossed"]
        if (
            is_concrete((crossed, state.status, self))
            and not np.any(np.asarray(state.status))
            and np.any(np.asarray(crossed) != 1)
        ):
            with jax.ensure_compile_time_eval():
                last, first = np.asarray(self.scale_factors)[[0, -1]]
            raise InputError(
                f"the run has not passed once through each of the light cone's {self.shells} shells; it must "
                f"start before a = {first:.4g} and go on to a = {last:.4g} or later"
            )
        return jnp.asarray(found), jnp.all(crossed == 1) & (state.status == 0)

    def _sources(self, z: ArrayLike | Sequence, shares: ArrayLike | Sequence | None) -> tuple[Array, Array]:
        """Return the distance of each source, and its share of them all."""
        z = jnp.atleast_1d(as_float(z))
        shares = jnp.ones_like(z) if shares is None else jnp.atleast_1d(as_float(shares))
        require_finite("z", z)
        require_finite("shares", shares)
        if z.ndim != 1 or shares.shape != z.shape or not z.size:
            raise InputError("give one redshift, or a list of them with one of the shares for each")
        if is_concrete((z, shares)) and not (np.min([z, shares]) >= 0 and np.any(np.asarray(shares))):
            raise InputError("the sources' redshifts and shares cannot be negative, and some share must be above zero")
        reach = self.cosmology.distance(1 / (1 + nan_unless(lambda z: z >= 0, z)))
        return reach, nan_unless(lambda share: share >= 0, shares / shares.sum() + 0 * reach)


@eqx.filter_jit
def _lensing_weights(cone: LightCone, reach: Array, shares: Array) -> Float[Array, " shells"]:
    """Integrate (3/2) omega_m (H0 / c)^2 f(r) f(s - r) / (a f(s)) over r in each shell, for sources at distances s."""
    across: Callable = cone.cosmology.transverse
    roots, weights = (each[:, None, None] for each in np.polynomial.legendre.leggauss(3))
    near, sources = (cone._middles - cone._thickness / 2)[None, :, None], reach[None, None]
    depth = jnp.clip(sources - near, 0, cone._thickness)
    r = near + depth * (1 + roots) / 2
    kernel = depth * weights / 2 * across(r) * across(sources - r) / across(jnp.where(sources > 0, sources, 1))
    return (
        1.5 * cone.cosmology.omega_m / HUBBLE_LENGTH**2 * (kernel * shares[None, None]).sum((0, 2)) / cone.scale_factors
    )


@eqx.filter_jit
def _seen_on_the_sky(cone: LightCone, planes: Array, radians: Scalar, pixels: int) -> Float[Array, "pixels pixels"]:
    """Add up the planes, each as its Fourier series averaged over the pixels at its distance."""
    waves, dtype = jnp.fft.fftfreq(cone.grid, 1 / cone.grid), planes.dtype
    # This undoes the mean over each voxel, and moves the origin from the middle of the first voxel to its corner.
    sharpened = jnp.exp(-1j * np.pi * waves / cone.grid) / jnp.sinc(waves / cone.grid)
    places = np.arange(pixels) + 0.5 - pixels / 2

    def add(total: Array, shell: tuple) -> tuple[Array, None]:
        plane, pixel, shifts = shell
        x, y = (
            jnp.exp(2j * np.pi * jnp.outer(places * pixel + shift, waves)) * (sharpened * jnp.sinc(waves * pixel))[None]
            for shift in shifts
        )
        seen = jnp.einsum("ia,ab,jb->ij", x, jnp.fft.fft2(plane, norm="forward"), y, precision="highest")
        return total + seen.real.astype(dtype), None

    widths = cone.cosmology.transverse(cone._middles) * radians / (pixels * cone.box)
    shifts = np.outer(cone._middles // cone.box, _SIDEWAYS) % 1
    return jax.lax.scan(add, jnp.zeros((pixels, pixels), dtype), (planes, widths, shifts))[0]


@lru_cache(2)
def _directions(nside: int) -> Float[np.ndarray, "3 pixels"]:
    try:
        import healpy
    except ImportError:
        raise InputError('a light cone with nside needs healpy; install it, or "jcoldice[sky]"') from None
    return np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
