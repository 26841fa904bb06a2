"""Spectra from tables. A table must get the settings that it needs and no others, and its shape is checked."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcoldice.aliases import Number, as_float
from jcoldice.arguments import public, require_usual
from jcoldice.cosmology import Cosmology
from jcoldice.errors import AccuracyWarning, InputError, is_concrete, require_choice
from jcoldice.formats.tables import FORMATS, Table, read_table
from jcoldice.initial.eisenstein_hu import transfer
from jcoldice.initial.spectra import (
    PIVOT,
    Interpolated,
    PowerLaw,
    Spectrum,
    Tabulated,
    array_spectrum,
    cutoff_length,
    require_one_amplitude,
)


@public
def read_spectrum(
    path: str | PathLike[str] | Tabulated,
    cosmology: Cosmology | None = None,
    *,
    sigma8: Number | None = None,
    redshift: float | None = None,
    format: str | None = None,
    column: int | None = None,
    n_s: Number | None = None,
    A_s: Number | None = None,
    h: Number | None = None,
    wdm_mass_kev: Number | None = None,
    k_unit: str | None = None,
    matter: str | None = None,
) -> Spectrum:
    """The spectrum in a table of CAMB, CLASS, N-GenIC or MP-GenIC, interpolated in log P and log k.

    The result's `assumed` lists what neither the file nor the arguments stated.

    Args:
        path: The file, or a pair of arrays (k, P) in h/Mpc and (Mpc/h)^3, of which P may be traced.
        cosmology: The universe, which is needed to grow a table to a = 1 from its `redshift`, and for `wdm_mass_kev`.
        sigma8: The amplitude at a = 1. Without it, the table keeps its own.
        redshift: The table's redshift. The default is its header's, or else 0.
        format: The kind of table, if that cannot be told. `column`, which counts from 1, names the matter's column.
        n_s: The primordial slope for a transfer table, which also needs `sigma8`, or `A_s` (at k = 0.05 / Mpc) and `h`.
        wdm_mass_kev: The particle mass for a warm dark matter cut-off, as in `eisenstein_hu`. It needs `h`.
        k_unit: One of "h/Mpc", "1/Mpc", "h/kpc" and "1/kpc". The default is the header's, or else the first. P is in
            the matching unit of volume.
        matter: With massive neutrinos, whether the table is of the "total" matter or of the "cold" matter and baryons.
            The default is the first for a file, as CAMB and CLASS write it. Arrays and a chosen column need it given.
    """
    h, n_s, A_s = require_usual("h", h), require_usual("n_s", n_s), require_usual("A_s", A_s)
    require_usual("redshift", redshift)
    if cosmology is not None:
        cosmology = cosmology.completed("read_spectrum", h=h)
        h = cosmology.h
    require_one_amplitude(sigma8, A_s)
    if sigma8 is not None and redshift:
        _warn("the table's redshift has no effect beside sigma8, which sets the amplitude at z = 0")
    if isinstance(path, str | PathLike):
        table = read_table(Path(path), format, column, k_unit)
        _require_suitable(table, sigma8, redshift, n_s, A_s, h)
        assumed = [] if table.k_unit else ["k is in h/Mpc"]
        assumed += [f"it holds {FORMATS[table.format]}, in column {table.column}"] * (format is None)
        redshift = table.redshift if redshift is None else redshift
        spectrum = table_spectrum(table, 1 if n_s is None else n_s, 1 if A_s is None else A_s, 1 if h is None else h)
        spectrum = spectrum.replace(assumed=(*assumed, *["it is for z = 0"] * (redshift is None and sigma8 is None)))
        if A_s is not None:
            spectrum = spectrum.replace(primordial=PowerLaw(*map(as_float, (A_s, n_s, h))))
        check_turnover(spectrum, table, cosmology, h, format is not None)
    elif any(value is not None for value in (format, column, n_s, A_s, k_unit)):
        raise InputError("format, column, n_s, A_s and k_unit apply only to a file; leave them out for arrays")
    else:
        spectrum = array_spectrum(path)
    if h is None and wdm_mass_kev is not None:
        raise InputError(f"{spectrum.name}: wdm_mass_kev needs h; give it")
    if cosmology is None and (wdm_mass_kev is not None or (redshift and sigma8 is None)):
        raise InputError(
            f"{spectrum.name}: a cosmology is needed, for wdm_mass_kev or to grow the table from its redshift; give one"
        )
    if h is not None:
        spectrum = spectrum.replace(h=as_float(h))
    if cosmology is not None and h is not None:
        spectrum = spectrum.replace(cutoff_length=cutoff_length(cosmology, h, wdm_mass_kev))
    if cosmology is not None and cosmology.m_nu is not None:
        is_plain = isinstance(path, str | PathLike) and column is None and "_cb" not in Path(path).name
        spectrum = _of_the_cold_matter(spectrum, cosmology, 1 / (1 + (redshift or 0)), matter, is_plain)
    if sigma8 is not None:
        return spectrum.normalised(sigma8)
    if redshift and cosmology is not None:
        then, now = cosmology.growth(jnp.array([1 / (1 + redshift), 1])).first
        shape: Any = spectrum.shape
        return spectrum.replace(shape=Interpolated(shape.log_k, shape.log_power + 2 * jnp.log(now / then)))
    if redshift is None and spectrum.covers_sigma8 and is_concrete(own := spectrum.sigma8()) and not 0.2 < own < 3:
        raise InputError(
            f"{spectrum.name}: as it stands, this table has sigma8 = {float(own):.5g}, so it is not normalised or "
            "not for z = 0; give sigma8, or the table's redshift"
        )
    return spectrum


def _of_the_cold_matter(
    table: Spectrum, cosmology: Cosmology, a: float, matter: str | None, is_plain: bool
) -> Spectrum:
    """Give a table the shape that the cold matter has at a = 1. Short waves are left to be grown as any table is."""
    if matter is None and not is_plain:
        raise InputError(f'{table.name}: with massive neutrinos, say by matter = "total" or "cold" what it is of')
    require_choice("matter", matter or "total", ["total", "cold"])
    shape: Any = table.shape
    k = jnp.exp(shape.log_k)
    factor = cosmology.gain_by_neutrinos(k, 1.0)[0] / cosmology.gain_by_neutrinos(k, a)[0]
    factor /= 1 if matter == "cold" else cosmology.total_over_cold(k, a)
    return table.replace(
        shape=Interpolated(shape.log_k, shape.log_power + 2 * jnp.log(factor)),
        with_neutrinos=cosmology,
        assumed=table.assumed + (("it is of the total matter, with the neutrinos",) if matter is None else ()),
    )


def table_spectrum(table: Table, n_s: Number = 1, A_s: Number = 1, h: Number = 1) -> Spectrum:
    """The spectrum at the table's own redshift."""
    if not table.in_h_units and not is_concrete(h):
        raise InputError(f"{table.path}: its k is without h, so h sets its range and cannot be traced; give a number")
    k = table.k if table.in_h_units else table.k / float(h)
    log_k, log_power = jnp.log(k), jnp.log(np.maximum(table.values, 1e-150))
    if table.is_transfer:
        log_contrast = log_power + (2 * (log_k + jnp.log(h)) if table.format == "camb_transfer" else 0)
        log_power = (
            jnp.log(2 * np.pi**2 * A_s) + (n_s - 1) * (log_k + jnp.log(h / PIVOT)) - 3 * log_k + 2 * log_contrast
        )
    elif not table.power_in_h_units:
        log_power += 3 * jnp.log(h)
    return Spectrum(
        Interpolated(log_k, log_power), as_float(1), k_range=(float(k[0]), float(k[-1])), name=str(table.path)
    )


def check_turnover(
    spectrum: Spectrum, table: Table, cosmology: Cosmology | None, h: Number | None, format_is_given: bool
) -> None:
    """Check that P(k) peaks where the equality of matter and radiation puts it. A wrong unit or logarithm moves it."""
    if not is_concrete((spectrum, cosmology, h)) or not is_concrete(
        power := spectrum(k := np.geomspace(spectrum.k_range[0], spectrum.k_range[1], 2048))
    ):
        return
    values = np.asarray(power)
    if max(values[[0, -1]]) > 0.7 * values.max():
        return
    found = _turnover(k, values)
    expected = _turnover(
        *_built_in(0.3 if cosmology is None else float(cosmology.omega_m), 0.7 if h is None else float(h))
    )
    said = f"{table.path}: its spectrum peaks at k = {found:.2g} h/Mpc, where this universe's should at {expected:.2g}"
    ratio = found / expected
    if table.k_unit is None and 3e-4 < ratio < 3e-3:
        raise InputError(f'{said}; set `k_unit`, which seems to be "h/kpc"')
    if not 0.2 < ratio < 5:
        message = f"{said}; check the cosmology, and set `k_unit` and `format`, which gives the base of any logarithms"
        if table.k_unit is None or (table.format.startswith("log10") and not format_is_given):
            raise InputError(message)
        _warn(message)
    elif table.k_unit is None and cosmology is not None:
        own_h = 0.7 if h is None else float(h)
        if own_h < 0.8 and abs(ratio / own_h - 1) < 0.08:
            raise InputError(f'{said}; if its k is in 1/Mpc, set k_unit = "1/Mpc" and h, and if not, k_unit = "h/Mpc"')


def _require_suitable(
    table: Table,
    sigma8: Number | None,
    redshift: float | None,
    n_s: Number | None,
    A_s: Number | None,
    h: Number | None,
) -> None:
    path, diluted = table.path, abs(table.total_over_cold - 1) if A_s is not None else 0
    if table.is_transfer and (n_s is None or (sigma8 is None and (A_s is None or h is None))):
        raise InputError(f"{path}: this is a transfer table, not P(k); give n_s, and either sigma8 or both A_s and h")
    if A_s is not None and not table.is_transfer:
        raise InputError(f"{path}: this is P(k), so A_s does not apply; leave it out, or set the amplitude with sigma8")
    if A_s is not None and table.format == "camb_transfer" and table.values.max() < 10:
        raise InputError(
            f"{path}: this transfer function is scaled to about 1, so A_s cannot normalise it; give sigma8"
        )
    if h is None and not (table.in_h_units and table.power_in_h_units):
        raise InputError(f"{path}: its {'P in Mpc^3' if table.in_h_units else f'k in {table.k_unit}'} needs h; give it")
    if table.redshift_doubt is not None and redshift is None and sigma8 is None:
        raise InputError(f"{path}: cannot tell its redshift from {table.redshift_doubt!r}; give `redshift`, or sigma8")
    if diluted > 0.01:
        raise InputError(
            f"{path}: its total is {table.total_over_cold:.3f} times its cold matter, so CLASS has averaged it over "
            "dark energy or radiation too; name the matter's or the cold matter's `column`, or give sigma8"
        )
    if n_s is not None and not table.is_transfer:
        _warn(
            f"{path}: is read as {FORMATS[table.format]}, so n_s has no effect; leave it out, or if this is T(k), "
            'set format = "camb_transfer"'
        )


def _turnover(k: np.ndarray, power: np.ndarray) -> float:
    """The k at which the power peaks, given k evenly spaced in its logarithm.

    This is a mean over the whole peak, so the baryons' wiggles do not mislead it.
    """
    return float(np.exp(np.average(np.log(k), weights=(power / power.max()) ** 8)))


def _built_in(omega_m: Any, h: Any) -> tuple[np.ndarray, np.ndarray]:
    k: Any = np.geomspace(1e-4, 1, 512)
    return k, k**0.96 * np.asarray(transfer(k, omega_m, 0.16 * omega_m, h)) ** 2


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)
