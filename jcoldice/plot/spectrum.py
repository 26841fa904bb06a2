"""The power spectrum of a snapshot beside linear theory's, as a table and as a picture."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jcoldice.dynamics.state import State
from jcoldice.errors import InputError
from jcoldice.io.snapshot import Snapshot
from jcoldice.measure.children import sheet_of
from jcoldice.measure.density import density
from jcoldice.measure.spectrum import power_spectrum, theory_in_shells
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.ticks import space_logarithmic_ticks
from jcoldice.plot.view import box_in_mpc_h, with_superscripts


def spectrum_table(source: Snapshot | State | Sheet) -> dict[str, np.ndarray]:
    """The columns of k, the power, the number of modes and any linear power in the same shells, which may be NaN.

    The names of the first two columns end in their units.
    """
    snapshot = source if isinstance(source, Snapshot) else None
    sheet = sheet_of(snapshot.state if snapshot else source)
    if not sheet.lattice.periodic:
        raise InputError("a power spectrum needs a periodic box, and this sheet has free boundaries; draw its density")
    field: Any = snapshot and snapshot.density
    if field is None:
        field = density(sheet, snapshot.grid if snapshot and snapshot.grid else [2 * n for n in sheet.lattice.shape])
    box = box_in_mpc_h(source)
    k, power, modes = map(np.asarray, power_spectrum(field, box=box or sheet.lattice.box))
    units = (" [h/Mpc]", f" [(Mpc/h)^{sheet.dim}]") if box else ("", "")
    table = {f"k{units[0]}": k, f"power{units[1]}": power, "modes": modes}
    if snapshot and (theory := snapshot.linear_power) is not None:
        table["linear"] = linear_in_shells(theory, k, Grid(field.shape, box or sheet.lattice.box))
    return table


def linear_in_shells(
    theory: Float[np.ndarray, "rows 2"], k: Float[np.ndarray, " shells"], grid: Grid
) -> Float[np.ndarray, " shells"]:
    """Average a table of k and P over the modes of each shell. A shell that passes the table's end gets NaN."""
    logs = np.log(np.maximum(theory, np.finfo(theory.dtype).tiny))

    def interpolated(k: ArrayLike, *_: ArrayLike) -> np.ndarray:
        return np.exp(np.interp(np.log(k), logs[:, 0], logs[:, 1], right=np.nan))

    # A particle file's table was itself measured in these shells, and must not be averaged a second time.
    already_binned = np.allclose(theory[0, 0], k[:1], rtol=1e-4, atol=0)
    return interpolated(k) if already_binned else np.asarray(theory_in_shells(interpolated, grid)[1])


def draw_power(figure: Any, source: Snapshot | State | Sheet) -> None:
    axes, table = figure.subplots(), spectrum_table(source)
    (x, k), (y, power), *_ = table.items()
    axes.loglog(k, power, "o-", markersize=3, label="measured")
    if "linear" in table:
        limits = axes.get_ylim()
        axes.loglog(k, table["linear"], "k--", label="linear theory")
        axes.set_ylim(limits[0], max(limits[1], 1.5 * np.nanmax(table["linear"])))
        axes.legend()
    axes.set(xlabel=x, ylabel=with_superscripts(y))
    space_logarithmic_ticks(axes)
