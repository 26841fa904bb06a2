"""Find the line of sight of a field in redshift space from its own modes, to catch a multipole about the wrong axis."""

import warnings

import numpy as np
from jaxtyping import Complex, Float, Int

from jcoldice.errors import AccuracyWarning
from jcoldice.mesh_arrays.grid import Grid

#: The quadrupole is summed out to each of these shells in turn, because it changes its sign on small scales.
_LAST_SHELLS = 4, 6, 8, 10, 12, 16, 24, 32
#: A clear quadrupole is this share of the monopole, and this many times each of three estimates of its noise.
_LEAST_SHARE, _OVER_SCATTER, _OVER_SECOND_DEGREE, _OVER_FOURTH_DEGREE = 0.15, 5.0, 6.0, 8.0


def long_waves(grid: Grid) -> list[Int[np.ndarray, " _"]]:
    """Return the signed numbers of waves per box that are examined on each axis, which index the result of `rfftn`."""
    most = [min(_LAST_SHELLS[-1], (n - 1) // 2) for n in grid.shape]
    return [np.arange(-most[0], most[0] + 1), np.arange(-most[1], most[1] + 1), np.arange(most[2] + 1)]


def warn_if_along_another_axis(power: Float[np.ndarray, "x y z"], grid: Grid, axis: int) -> None:
    """Warn if the power of the `long_waves` has a clear quadrupole along another axis than the one given."""
    if (found := _clear_axes(power, grid)) and axis not in found:
        warnings.warn(
            f"the multipole is taken about axis {axis}, but the field is clearly distorted along axis {found[0]}; "
            f"give power_spectrum the axis that redshift_space was given, probably axis={found[0]}",
            AccuracyWarning,
            stacklevel=4,
        )


def _clear_axes(power: Float[np.ndarray, "x y z"], grid: Grid) -> list[int]:
    """Return the axes along which the quadrupole stands clear of its noise, beginning with that of the longest waves.

    The scatter of the modes gives the noise of a Gaussian field. A few pancakes or filaments make the true noise much
    larger, so it is also estimated from the spherical harmonics that vanish by symmetry about a line of sight.
    """
    shell, direction, excess = _excess_power(power, grid)
    found, nyquist = [], _nyquist(grid)
    for last in _LAST_SHELLS:
        unit, weight = direction[:, shell <= last], excess[shell <= last]
        # The voxels alone can give this share, by dividing a compact halo between two of them along one axis.
        share = _LEAST_SHARE + min(last / nyquist, 1) ** 2
        for axis in range(3):
            z, x, y = np.roll(unit, -axis, 0)
            terms = weight * (1.5 * z**2 - 0.5)
            second, fourth = _asymmetries(x + 1j * y, z, weight)
            limits = (
                share * len(weight) / 5,
                _OVER_SCATTER * np.linalg.norm(terms),
                _OVER_SECOND_DEGREE * second,
                _OVER_FOURTH_DEGREE * fourth,
            )
            if abs(terms.sum()) > max(limits):
                found.append(axis)
    return found


def _nyquist(grid: Grid) -> float:
    """Return the Nyquist frequency of the coarsest axis, in units of the fundamental."""
    return max(grid.box) / max(grid.spacing) / 2


def _asymmetries(
    across: Complex[np.ndarray, " modes"], z: Float[np.ndarray, " modes"], weight: Float[np.ndarray, " modes"]
) -> tuple[float, float]:
    """Return the rms of the weights' spherical harmonics with m other than zero, for the degrees 2 and 4.

    They are scaled so that in an isotropic field each is as large as the quadrupole. A direction has x + iy `across`.
    """
    second = [2 * z * across, across**2]
    fourth = [
        8**0.5 * z * (7 * z**2 - 3) * across,
        2 * (7 * z**2 - 1) * across**2,
        56**0.5 * z * across**3,
        7**0.5 * across**4,
    ]
    return (
        3**0.5 / 2 * float(np.linalg.norm(np.stack(second) @ weight)) / 4**0.5,
        3 / 8 * float(np.linalg.norm(np.stack(fourth) @ weight)) / 8**0.5,
    )


def _excess_power(
    power: Float[np.ndarray, "x y z"], grid: Grid
) -> tuple[Int[np.ndarray, " modes"], Float[np.ndarray, "3 modes"], Float[np.ndarray, " modes"]]:
    """Return the shell and direction of each independent mode, and its power's relative excess over its shell's."""
    i, j, k = waves = np.stack(np.meshgrid(*long_waves(grid), indexing="ij"))
    vectors = waves * (max(grid.box) / np.array(grid.box))[:, None, None, None]
    length = np.linalg.norm(vectors, axis=0)
    reach = min(_LAST_SHELLS[-1], _nyquist(grid) - 0.5)
    kept = ((k > 0) | (j > 0) | ((j == 0) & (i > 0))) & (length.round() <= reach) & np.isfinite(power)
    shell, values = length[kept].round().astype(int), power[kept].astype(float)
    mean, size = (np.bincount(shell, x)[shell] / np.bincount(shell)[shell] for x in (values, np.abs(values)))
    # Shells that hold only rounding errors get no weight.
    floor = 1e-9 * size.max(initial=0) + np.finfo(float).tiny
    return shell, vectors[:, kept] / length[kept], (values - mean) / (size + floor)
