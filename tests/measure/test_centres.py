"""Centres are in box units unless they are said to be in Mpc/h, and one that is far outside the box gets a warning."""

import jax
import pytest

import jcoldice as jc
from jcoldice.measure.centres import warn_if_far


@pytest.mark.parametrize("centre", [(10.0, 10.0), [0.5, 1.6], (-0.6, 0.5)])
def test_a_centre_far_outside_a_periodic_box_warns_and_names_the_cure(centre):
    with pytest.warns(jc.AccuracyWarning, match="region_centre is at .* far outside .* Mpc/h"):
        warn_if_far(centre, jc.Grid((4, 4)), "region_centre")


def test_centres_that_are_unwrapped_free_or_traced_do_not_warn():
    warn_if_far((-0.3, 1.3), jc.Grid((4, 4)), "centre")
    warn_if_far((10.0, 1.0), jc.Grid((4, 4), (20.0, 2.0)), "centre")
    warn_if_far((10.0, 10.0), jc.Grid((4, 4), periodic=False), "centre")
    jax.eval_shape(lambda x: warn_if_far((x, x), jc.Grid((4, 4)), "centre"), 10.0)
