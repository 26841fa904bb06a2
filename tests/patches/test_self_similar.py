"""The spherical infall, up to the first passage through the centre. Beyond it, a small run is mostly noise."""

import numpy as np
import pytest
from infall import caustics, orbit_of_a_run, similarity_orbit


@pytest.mark.slow
@pytest.mark.optimised
def test_the_shells_fall_as_in_the_similarity_solution():
    orbit = similarity_orbit()
    np.testing.assert_allclose(caustics(orbit), [0.364, 0.236, 0.179], atol=0.003)  # These are Bertschinger's own.
    times = -4.5 * np.log(np.arange(0.35, 0.305, -0.001) / 0.35)
    expected = np.interp(times, np.linspace(0, 4.5, len(orbit)), orbit)
    np.testing.assert_allclose(orbit_of_a_run(48, 60)[: len(times)], expected, atol=0.03)
