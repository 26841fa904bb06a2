"""The covariance of a fit: the inverse of its loss's curvature, from differences of the gradient."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jcoldice.errors import AccuracyWarning

Parameters = Float[np.ndarray, " parameters"]
Matrix = Float[np.ndarray, "parameters parameters"]
#: Each parameter costs four gradients.
MOST_PARAMETERS = 200


def covariance_at(gradient: Callable[[Parameters], Parameters], best: Parameters) -> Matrix:
    """Find the error ellipse from short steps, and then measure it again across half of each of its axes.

    The exact density has kinks, so that the curvature at one point is not the one that sets the scatter of fits.
    """
    steps = np.diag(np.where(best == 0, 1, abs(best))) * np.finfo(best.dtype).eps ** 0.25
    for _ in range(2):
        rises = np.empty_like(steps)
        for step, rise in zip(steps, rises, strict=True):
            for _ in range(12):  # A step into parameters that cannot run is shortened.
                rise[:] = (gradient(best + step) - gradient(best - step)) / 2
                if np.isfinite(rise).all():
                    break
                step /= 4
        curvature = np.nan_to_num(steps @ rises.T)
        sizes = np.sqrt(abs(curvature.diagonal()))
        sizes = np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / (2 * np.outer(sizes, sizes)))
        values = np.where(abs(values) > np.finfo(best.dtype).eps ** 0.6, values, 0)
        if not values.all():
            break
        axes = (vectors / np.sqrt(abs(values))).T @ (steps / sizes[:, None])
        steps = (axes / 2).astype(best.dtype)
    if values.min() > 0:
        return axes.T @ axes
    message = "the loss does not curve upward in every direction, so the errors are infinite; add a prior, or fix a "
    warnings.warn(message + "parameter that the data do not constrain", AccuracyWarning, stacklevel=4)
    return np.full_like(steps, np.inf)
