"""Tables of a curved universe, with the shape that CAMB gives them."""

import numpy as np
import pytest

import jcoldice as jc

H, N_S, A_S = 0.7, 0.96, 2e-9
NAMES = "#  k/h  CDM  baryon  photon  nu  mass_nu  total  no_nu  total_de  Weyl  v_CDM  v_b  v_b-v_c"


def transfer(k, curvature):
    """In CAMB's form. Poisson's equation in a curved space brings the factor (k^2 - 3 K) / k^2."""
    return 1.7e7 / (1 + (k / 0.04) ** 1.7) * (1 - 3 * curvature / k**2)


def power(k, curvature):
    return 2 * np.pi**2 / k**3 * A_S * (k * H / 0.05) ** (N_S - 1) * (k * H) ** 4 * transfer(k, curvature) ** 2


@pytest.mark.parametrize("omega_k", [0.3, 0.05, -0.05])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("form", ["transfer", "two-column transfer", "power", "power from the first mode"])
def test_a_curved_universes_table_gives_its_spectrum(tmp_path, omega_k, named, form):
    curvature = -omega_k / 2997.9**2
    first = np.sqrt(8 * curvature if omega_k < 0 else -1.5 * curvature)
    k, options = np.geomspace(1e-4 if form == "power" else first, 30, 400), {}
    if "transfer" in form:
        columns, options = [transfer(k, curvature)], {"n_s": N_S, "A_s": A_S, "h": H}
        columns, header = ([2 * columns[0]] * 5 + columns * 7, NAMES) if form == "transfer" else (columns, "# k/h T")
    else:
        # CAMB starts its power table at 1e-4 h/Mpc, and fills the rows before its first mode with a tiny number.
        columns, header = [np.where(k < first, 2.5e-22, power(k, curvature))], "#  k/h  P"
    np.savetxt(file := tmp_path / "table.dat", np.transpose([k, *columns]), header=header * named, comments="")
    wanted = np.geomspace(2e-3, 20, 23)
    np.testing.assert_allclose(jc.read_spectrum(file, **options)(wanted), power(wanted, curvature), rtol=4e-4)


def test_cambs_column_names_settle_the_format_whatever_the_slope(tmp_path):
    k = np.geomspace(0.1, 30, 400)
    np.savetxt(file := tmp_path / "table.dat", np.transpose([k, *[transfer(k, 0)] * 12]), header=NAMES, comments="")
    spectrum = jc.read_spectrum(file, n_s=N_S, A_s=A_S, h=H)
    assert spectrum.h == H
    np.testing.assert_allclose(spectrum(k[1:-1]), power(k[1:-1], 0), rtol=1e-10)
