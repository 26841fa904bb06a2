"""Linear theory's spectrum for a run, which its snapshots keep so that a plot needs none of its input files."""

import numpy as np
from jaxtyping import Float

from jcoldice.initial.gaussian import wave_numbers_in_box
from jcoldice.measure.spectrum import power_spectrum
from jcoldice.run.meaning import cosmology_of
from jcoldice.run.settings import FromSpectrum, Settings
from jcoldice.run.setup import Setup

Power = Float[np.ndarray, "rows 2"]


def linear_power(setup: Setup) -> Power | None:
    """Rows of k and P over the square of the growing mode. A particle file's is that of its own displacements."""
    initial, cosmology, dim = setup.settings.initial, cosmology_of(setup.settings), setup.lattice.dim
    if isinstance(initial, FromSpectrum) and cosmology is not None:
        held = wave_numbers_in_box(initial.box, setup.lattice.shape[0], dim)
        k = np.geomspace(held[0], held[-1], 128)
        power = setup.spectrum()(k) * (k / np.pi if dim == 2 else 1)
        return np.stack([k, power / cosmology.growth(1.0).first ** 2], 1)
    if (particles := setup.particles) is None or cosmology is None:
        return None
    fields = particles.sites.displacement
    waves = 2j * np.pi * np.fft.rfftfreq(len(fields), 1 / len(fields))
    slopes = (np.fft.irfft(waves * np.fft.rfft(np.moveaxis(fields[..., axis], axis, -1))) for axis in range(3))
    divergence = sum(np.moveaxis(slope, -1, axis) for axis, slope in enumerate(slopes))
    shells, power, _ = power_spectrum(divergence, box=particles.box, deconvolve=False)
    return np.stack([shells, power / cosmology.growth(particles.a).first ** 2], 1)


def grown(table: Power | None, settings: Settings, a: float) -> Power | None:
    if table is None or (cosmology := cosmology_of(settings)) is None:
        return None
    return table * [1, float(cosmology.growth(a).first) ** 2]
