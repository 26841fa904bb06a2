"""A theory's spectrum in the shells of a measured one. It joins the spectra of `initial` to the shells of `measure`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jcoldice.arguments import native, public
from jcoldice.errors import InputError, require_axis
from jcoldice.initial.spectra import Spectrum, Tabulated, array_spectrum
from jcoldice.measure.spectrum import Shells, require_multipole, theory_in_shells
from jcoldice.mesh_arrays.grid import Grid


@public
def binned_spectrum(
    spectrum: Callable[..., Any] | Tabulated,
    shape: Sequence[int],
    *,
    box: float | Sequence[float] = 1.0,
    with_mu: bool = False,
    multipole: int = 0,
    axis: int = 0,
) -> Shells:
    """Return what `power_spectrum` gives for a field in which every mode has exactly the power of this spectrum.

    A shell has few modes, of several lengths and directions, so this differs from the spectrum at the shell's mean k.
    The result has derivatives by whatever the spectrum depends on. `box`, `multipole` and `axis` are as in
    `power_spectrum`.

    Args:
        spectrum: The power as a function of an array of k, or any other spectrum that `gaussian_sheet` takes. As
            there, the result of `eisenstein_hu` or `read_spectrum`, or a pair (k, P), becomes k P / pi in 2D.
        shape: The shape of the measured field.
        with_mu: Whether the function takes mu as well, the absolute cosine of the angle between a mode and the axis.
    """
    if np.shape(shape) not in ((2,), (3,)) or min((grid := Grid(shape, box)).shape) < 2:
        raise InputError(f"shape must be that of a 2D or 3D field, such as (64, 64, 64), not {shape!r}")
    function: Any = spectrum if callable(spectrum) else array_spectrum(spectrum)
    if with_mu and isinstance(function, Spectrum):
        raise InputError("with_mu needs a function of k and mu, such as lambda k, mu: (1 + f * mu**2) ** 2 * P(k)")

    def theory(k: Float[Array, " modes"], mu: Float[Array, " modes"]) -> Any:
        power = native(function(k, mu) if with_mu else function(k))
        return power * k / np.pi if grid.dim == 2 and isinstance(function, Spectrum) else power

    return theory_in_shells(theory, grid, require_multipole(multipole, grid.dim), require_axis(axis, grid.dim))
