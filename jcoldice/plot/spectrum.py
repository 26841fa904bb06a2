"""The power spectrum of a snapshot beside linear theory's, as a table and as a picture."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jcoldice.dynamics.state import State, as_state, sheet_of
from jcoldice.errors import InputError
from jcoldice.io.snapshot import Snapshot
from jcoldice.lattice.nodes import node_lattice
from jcoldice.measure.density import density
from jcoldice.measure.spectrum import power_spectrum, theory_in_shells
from jcoldice.measure.trust import shot_noise, trusted_wave_number
from jcoldice.measure.weights import NodeWeights
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.plot.measured import draw_curves
from jcoldice.plot.view import box_in_mpc_h


def spectrum_table(
    source: Snapshot | State | Sheet, field: Any = None, weights: NodeWeights = None, axis: int | None = None
) -> dict[str, np.ndarray]:
    """Return the columns of power.csv. The linear power, if it is known, is NaN past the end of its table.

    Args:
        field: A band-limited map of the source, with these `weights`. The default is the matter's, on the run's grid.
        axis: The line of sight of that map, for the multipoles.
    """
    snapshot = source if isinstance(source, Snapshot) else Snapshot(as_state(source), False)
    sheet, box = sheet_of(snapshot.state), box_in_mpc_h(source)
    if not sheet.lattice.periodic:
        raise InputError("a power spectrum needs a periodic box, and this sheet has free boundaries; draw its density")
    if field is None:
        field = density(sheet, (snapshot.grid or node_lattice(sheet.lattice)).shape, band_limited=True)
    grid = Grid(field.shape, box or sheet.lattice.box)
    k, power, modes = map(np.asarray, power_spectrum(field, box=grid.box))
    curves = {"power": power}
    for order, name in {2: "quadrupole", 4: "hexadecapole"}.items() if axis is not None else ():
        curves[name] = np.asarray(power_spectrum(field, box=grid.box, multipole=order, axis=axis or 0)[1])
    if not np.isfinite(list(curves.values())).all():
        raise InputError(f"this spectrum is too large for {power.dtype}; check the bias, which is usually of order 1")
    cosmology = None if sheet.universe is None else sheet.universe.cosmology
    if cosmology is not None and cosmology.m_nu is not None and weights is None and axis is None:
        curves["power with neutrinos"] = power * np.asarray(cosmology.total_over_cold(k, sheet.time)) ** 2
    if snapshot.linear_power is not None:
        curves["linear matter"] = linear_in_shells(snapshot.linear_power, k, grid)
    of_k, of_power = (" [h/Mpc]", f" [(Mpc/h)^{sheet.dim}]") if box else ("", "")
    return {
        f"k{of_k}": k,
        **{name + of_power: values for name, values in curves.items()},
        "modes": modes,
        f"shot noise{of_power}": np.full_like(power, math.prod(grid.box) * shot_noise(sheet, weights)),
        "trusted": (k <= trusted_k(snapshot)).astype(int),
    }


def export_table(snapshot: Snapshot) -> dict[str, np.ndarray]:
    """Return the same columns as `jcoldice export` has them, with the linear power after the modes."""
    columns = [
        ("linear" if name.startswith("linear") else name, each) for name, each in spectrum_table(snapshot).items()
    ]
    return dict(columns[:2] + sorted(columns[2:], key=lambda column: column[0] != "modes"))


def trusted_k(snapshot: Snapshot) -> float:
    """Return the k up to which the run is good, in h/Mpc if the box has a size."""
    return trusted_wave_number(as_state(snapshot.state), snapshot.solver) / (box_in_mpc_h(snapshot) or 1)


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


def draw_spectrum(title: str, table: dict[str, np.ndarray], figure: Any = None) -> Any:
    (xlabel, k), (ylabel, power), *_ = table.items()
    curves = {
        name.split(" [")[0]: (k, values) for name, values in table.items() if name not in (xlabel, "modes", "trusted")
    }
    if not curves["shot noise"][1][0] > 0.03 * power.min():
        del curves["shot noise"]
    reach = k[table["trusted"] > 0].max(initial=0) + k[0] / 2 if table["trusted"].any() else 0
    figure = draw_curves(title, xlabel, ylabel, curves, (0, np.inf if table["trusted"].all() else reach), figure)
    # A warm spectrum falls without end.
    figure.axes[0].set_ylim(bottom=max(figure.axes[0].get_ylim()[0], 1e-3 * abs(power).min()))
    return figure
