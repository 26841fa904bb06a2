"""Measurements of a sheet: numbers, maps and spectra."""

import jcoldice.lattice.maps  # noqa: F401  A lattice registers its answers.
