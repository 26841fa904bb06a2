import jax.numpy as jnp
import pytest

from jcoldice.mesh_arrays.patches import ramp
from jcoldice.refine.bisection import on_quadratic


def test_a_shape_or_a_kind_that_differs_from_its_annotation_fails_a_test():
    assert on_quadratic(jnp.ones((2, 5, 3))).shape == (2, 3)
    with pytest.raises(TypeError, match="stencil is no"):
        on_quadratic(jnp.ones((2, 6, 3)))
    with pytest.raises(TypeError, match="t is no"):
        ramp(jnp.arange(3))
