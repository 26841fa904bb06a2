"""Advice before a run: above all, how much power the paper's scheme will lose, foreseen without making the sheet."""

import math

import numpy as np

from jcoldice.initial.gaussian import wave_numbers_in_box
from jcoldice.run.assumptions import assumptions
from jcoldice.run.meaning import cosmology_of, grid_of, start_time
from jcoldice.run.settings import FromSpectrum
from jcoldice.run.setup import Setup

_TOLERATED = 0.02


def notes_on(setup: Setup) -> list[str]:
    return [*assumptions(setup), *filter(None, [scheme_advice(setup)])]


def scheme_advice(setup: Setup) -> str | None:
    settings = setup.settings
    if settings.scheme != "paper" or settings.cosmology is None or not settings.gravity.self_gravity:
        return None
    if (lost := 1 - power_kept(setup)) <= _TOLERATED:
        return None
    return (
        f"on this lattice and grid, the paper's scheme will lose about {lost:.0%} of the power in a typical wave; "
        'put scheme = "accurate" at the top of the run file'
    )


def power_kept(setup: Setup) -> float:
    """In linear theory, at the rms wavenumber k of the initial density.

    The linear density on flat simplices of side h weakens the force by (k h)^2 / 4, and voxels of side g, with
    TSC, by (k g)^2 / 6. A share f of the force gives growth as D^p, where 2 p^2 + p = 3 f.
    """
    cosmology, grid = cosmology_of(setup.settings), grid_of(setup.settings)
    assert cosmology is not None
    blur = np.mean(np.square(setup.lattice.spacing)) / 4 + np.mean(np.square(grid.spacing)) / 6
    force = math.exp(-_mean_square_wavenumber(setup) * blur)
    first, last = (float(cosmology.growth(a).first) for a in (start_time(setup.settings), setup.settings.output.at[-1]))
    return (last / first) ** ((math.sqrt(1 + 24 * force) - 5) / 2)


def _mean_square_wavenumber(setup: Setup) -> float:
    """Weighted by the density's variance, with the box as the unit of length."""
    if setup.particles is not None:
        displacement = setup.particles.sites.displacement
        # Along each axis of one slab of particles: the slope of the displacement, and its curvature.
        slopes = [np.diff(np.moveaxis(displacement[..., axis], axis, 0)[:, :32], axis=0) for axis in range(3)]
        variance, curvature = (sum((np.diff(slope, n, 0) ** 2).mean() for slope in slopes) for n in (0, 1))
        # Of an isotropic field, that picks out 5 / 7 of the squared wavenumber.
        return 7 / 5 * len(displacement) ** 2 * curvature / variance if variance else 0.0
    if not isinstance(initial := setup.settings.initial, FromSpectrum):
        return (2 * np.pi * getattr(initial, "kp", 1)) ** 2
    k = wave_numbers_in_box(initial.box, setup.lattice.shape[0], setup.lattice.dim)
    # These are evenly spaced in k^2; and a 2D spectrum is k times the 3D one.
    variance = k * np.nan_to_num(setup.spectrum()(k))
    return float(np.sum(variance * (k * initial.box) ** 2) / variance.sum()) if variance.any() else 0.0
