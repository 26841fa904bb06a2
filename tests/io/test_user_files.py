"""Files from real codes, against the values that ../shared/userfiles/SOURCES.md lists for them."""

import numpy as np
import pytest
from oracles import SHARED, needs_shared

import jcoldice as jc
from jcoldice.jobs.describe import describe

pytestmark = needs_shared
PK, ICS = SHARED / "userfiles" / "pk", SHARED / "userfiles" / "ics"


@pytest.mark.parametrize(
    ("name", "rows", "sigma8"),
    [
        ("class_explanatory00_pk.dat", 556, 0.82500),
        ("camb_matterpower_z0.dat", 213, 0.82922),
        ("mpgenic_log10_wmap9.txt", 735, 0.0067626),
        ("ngenic_log10_delta2.txt", 2048, 0.0081085),
    ],
)
def test_power_spectra(name, rows, sigma8):
    facts = describe(PK / name, [])
    assert (facts["rows"], facts["sigma8"]) == (rows, pytest.approx(sigma8, rel=2e-5))


@pytest.mark.parametrize(
    ("name", "rows", "primordial", "sigma8"),
    [
        ("class_tk_z0.dat", 130, {"h": 0.703, "n_s": 0.96, "A_s": 2.2e-9}, 0.82277),
        ("camb_transfer13_z0.dat", 213, {"h": 0.678, "n_s": 0.961, "A_s": 2.12313338e-9}, 0.82922),
        ("camb_transfer7_z99.dat", 335, {"h": 1.0, "n_s": 1.0, "A_s": 1.15167e-8 / (2 * np.pi**2)}, 0.011484),
    ],
)
def test_transfer_tables(name, rows, primordial, sigma8):
    facts = describe(PK / name, [])
    assert facts["rows"] == rows and "sigma8" not in facts
    assert jc.read_spectrum(PK / name, redshift=0, **primordial).sigma8() == pytest.approx(sigma8, rel=5e-5)


MUSIC16 = ["music_wdm16.dat", "music_wdm16_multi.dat.1", "music_wdm16_arepo.hdf5", "music_wdm16_swift.hdf5"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("music_wdm32_1lpt.dat", [32768, 0.276, 20, 0.0705992, 1, 0.5]),
        ("monofonic_32_2lpt_gadget.hdf5", [32768, 0.3099, 100, 0.2374679, 0.9972, 0]),
        *[(name, [4096, 0.276, 20, 0.0830337, 1, 0.5]) for name in MUSIC16],
    ],
)
def test_initial_conditions(name, expected):
    facts = describe(ICS / name, [])
    found = [facts[key] for key in ("particles", "omega_m", "box", "rms_displacement", "velocity_ratio")]
    np.testing.assert_allclose([*found, facts["offset"][0], facts["a"]], [*expected, 0.0196078431], rtol=2e-5)


@pytest.mark.parametrize("order", ["little", "big"])
def test_gadgets_own_example_opens_once_its_header_is_completed(order):
    with pytest.warns(jc.AccuracyWarning):
        found = jc.read_gadget(ICS / f"lcdm_gas_{order}endian.dat", box=50.0, omega_m=0.3, omega_lambda=0.7)
    assert (found.particles, found.box, found.sites.found_from) == (32768, 50, "IDs from 32769, z fastest")
    assert found.rms_displacement == pytest.approx(0.777643, rel=1e-5)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (PK / "mpgadget_class_tk_99.dat", "claims 112 rows and 18 columns"),
        (ICS / "monofonic_32_bcc_swift.hdf5", "not a cube, and it has no IDs"),
        (ICS / "lcdm_gas_bigendian.dat", "no box, no omega_m"),
        (ICS / "ccvt_glass16.dat", "no lattice"),
        (ICS / "ngenic_dummy_glass.dat", "no velocities or IDs"),
        (ICS / "gassphere_littleendian.dat", "no dark matter"),
    ],
)
def test_refusals(file, cause):
    with pytest.raises(jc.InputError, match=cause):
        describe(file, [])


def test_evolved_snapshots_open_as_sheets_but_not_as_starts():
    facts = describe(SHARED / "userfiles" / "evolved" / "pypsi_snapshot_010", [])
    assert (facts["evolved"], facts["box"], facts["offset"]) == (True, 40, [0.5] * 3)
    assert facts["rms_displacement"] == pytest.approx(4.979, abs=5e-4)
    with pytest.warns(jc.AccuracyWarning, match="other types"):
        found = jc.read_gadget(ICS / "test_g2_snap.0", evolved=True)
    assert (found.box, found.sites.inverted) == (3, 779 / 4096)
    with pytest.raises(jc.InputError, match=r"evolved snapshot.*19% .* 61%"):
        jc.read_gadget(ICS / "test_g2_snap.0")
