"""Advice on the choice of a scheme, which needs no sheet to be built."""

import math

import numpy as np

from jcoldice.run.defaults import parts_of
from jcoldice.run.meaning import cosmology_of, grid_of, lattice_of, solver_of, start_time
from jcoldice.run.settings import Settings
from jcoldice.run.setup import Setup

_TOLERATED = 0.02


def scheme_advice(setup: Setup) -> str | None:
    """Return a note if the run will lose more than 2% of the power in a typical wave."""
    settings = setup.settings
    if settings.cosmology is None or not settings.gravity.self_gravity or solver_of(settings).parts.deconvolves:
        return None
    if (lost := 1 - power_kept(setup)) <= _TOLERATED:
        return None
    return (
        f"on this lattice and grid, the paper's scheme will lose about {lost:.0%} of the power in a typical wave; "
        'put scheme = "accurate" at the top of the run file'
    )


def cure_for_a_long_run(settings: Settings) -> str:
    """Return what would shorten this run, should it turn out to need hours."""
    if parts_of(settings).on_lattice:
        return "fewer cells, fewer steps or a coarser grid would shorten it"
    if settings.cosmology is None or not settings.gravity.self_gravity:
        return "a looser threshold, a budget or fewer cells would shorten it"
    return 'if haloes form in it, scheme = "hybrid" takes 40 steps and does not refine'


def power_kept(setup: Setup) -> float:
    """Return the share of linear theory's power that the run keeps, at the rms wavenumber k of the initial density.

    The linear density on flat simplices of side h weakens the force by (k h)^2 / 4, and voxels of side g, with
    TSC, by (k g)^2 / 6. A share f of the force gives growth as D^p, where 2 p^2 + p = 3 f.
    """
    cosmology, grid = cosmology_of(setup.settings), grid_of(setup.settings)
    assert cosmology is not None
    blur = np.mean(np.square(lattice_of(setup.settings).spacing)) / 4 + np.mean(np.square(grid.spacing)) / 6
    force = math.exp(-setup.start.mean_square_wavenumber() * blur)
    first, last = (float(cosmology.growth(a).first) for a in (start_time(setup.settings), setup.settings.output.at[-1]))
    return (last / first) ** ((math.sqrt(1 + 24 * force) - 5) / 2)
