"""What a table's header states is used, what is unclear is asked about, and what is assumed is said."""

import numpy as np
import pytest

import jcoldice as jc

COSMOLOGY, H, K = jc.Cosmology(0.3), 0.7, np.geomspace(1e-4, 50, 200)


@pytest.fixture(scope="module")
def power():
    return np.asarray(jc.eisenstein_hu(COSMOLOGY, h=H)(K))


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **options):
        np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header, encoding="utf-8")
        return jc.read_spectrum(tmp_path / "table.txt", COSMOLOGY, **{"h": H} | options)

    return read


def assert_same(spectrum, power, rows=slice(100, 190)):
    np.testing.assert_allclose(spectrum(K[rows]), power[rows], rtol=1e-3)


#: The header, and the factors that take k from h/Mpc and P from (Mpc/h)^3 to its units.
UNITS = [
    *(
        (header, H, H**-3)
        for header in [
            "k [1/Mpc]  P [Mpc^3]",
            "wavenumber (1 / Mpc), power (Mpc3)",
            r"$k\,[{\rm Mpc}^{-1}]$ $P(k)\,[\mathrm{Mpc}^3]$",
            "k [Mpc**-1] P [Mpc**3]",
            "k [Mpc\u207b\u00b9]\tP [Mpc\u00b3]",
            "k in units of 1/Mpc",
            "K IN INVERSE MPC",
            "k_per_Mpc,Pk",
            "k/Mpc^-1  P/Mpc^3",
            "k [Mpc^(-1)]",
            "k [/Mpc]",
            "k  P\n1/Mpc Mpc^3",
            "kmax = 50 h/Mpc, box 100 Mpc/h\nk [1/Mpc]  P [Mpc^3]",
            "1:k (1/Mpc)  2:P (Mpc)^3",
        ]
    ),
    *(
        (header, 1, 1)
        for header in [
            "k [h Mpc^-1]  P [h^-3 Mpc^3]",
            "k [Mpc^-1 h]  P [Mpc^3/h^3]",
            "k/h [1/Mpc]  P",
            "k/(h/Mpc)  P/(Mpc/h)^3",
            "k [hMpc-1] P [(h^-1 Mpc)^3]",
            "k_h_per_Mpc,P",
            "H0 = 70 km/s/Mpc, pivot 0.05 Mpc^-1, h = 0.7\nk [h/Mpc] P",
            "k [(Mpc/h)^-1]",
        ]
    ),
    ("k [h/kpc]  P [(kpc/h)^3]", 1e-3, 1e9),
    ("k [kpc^-1]  P", 1e-3 * H, 1e9 / H**3),
    ("k [h/Mpc]  P [Mpc^3]", 1, H**-3),
]


@pytest.mark.parametrize(("header", "of_k", "of_power"), UNITS)
def test_every_spelling_of_a_unit_gives_the_same_spectrum(header, of_k, of_power, read, power):
    spectrum = read(header, K * of_k, power * of_power)
    assert_same(spectrum, power)
    assert not any("h/Mpc" in each for each in spectrum.assumed)


@pytest.mark.parametrize(
    "header", ["k [Mpc]  P", "k [Mpc/h] P", "k  P [Mpc^3]", "lengths in Mpc", "k in 1/Mpc\nk [h/Mpc] P", "k [h^2/Mpc]"]
)
def test_a_unit_that_is_not_understood_is_asked_for(header, read, power):
    with pytest.raises(jc.InputError, match="set `k_unit`"):
        read(header, K * H, power / H**3)
    assert_same(read(header, K * H, power / H**3, k_unit="1/Mpc"), power)


def test_without_a_unit_the_turnover_is_checked_and_the_assumptions_are_listed(read, power):
    assert read("", K, power).assumed[::2] == ("k is in h/Mpc", "it is for z = 0")
    with pytest.raises(jc.InputError, match='k_unit = "1/Mpc"'):
        read("", K * H, power / H**3)
    with pytest.raises(jc.InputError, match="base of any logarithms"):
        read("", np.log(K), np.log(power), sigma8=0.8)
    in_kpc = np.log10(K / 1000), np.log10(K**3 * power / (2 * np.pi**2))
    with pytest.raises(jc.InputError, match="h/kpc"):
        read("", *in_kpc, sigma8=0.8)
    assert_same(read("", *in_kpc, k_unit="h/kpc"), power)


@pytest.mark.parametrize(
    "header",
    [
        *["z = 1", "redshift: 1.0", "Redshift (z) 1", "at redshift 1.", "k  P(k, z=1)", "z_pk = 1,0", "a = 0.5"],
        *["scale factor 0.5", "z_reio = 7.7, wa = 0.1, w_a = 0.2\nz=1e0", "k,P_z1", "starting redshift 99, z = 1"],
    ],
)
def test_every_spelling_of_the_redshift_is_used(header, read, power):
    growth = COSMOLOGY.growth(np.array([0.5, 1.0])).first
    assert_same(read(header, K, power * (growth[0] / growth[1]) ** 2), power)


@pytest.mark.parametrize("header", ["z = 0, 1, 2", "z = 1\nsigma8 at z = 0", "z=0p5", "redshift ~ 3", "z_sim = 2"])
def test_a_redshift_that_is_not_understood_is_asked_for(header, read, power):
    with pytest.raises(jc.InputError, match="give `redshift`"):
        read(header, K, power)
    assert_same(read(header, K, power, redshift=0), power)


def test_the_header_says_what_the_columns_hold(read, power):
    late, transfer, delta2 = K > 0.006, np.sqrt(power / K**0.96), K**3 * power / (2 * np.pi**2)
    primordial = {"n_s": 0.96, "sigma8": 0.811}
    for header in "k [h/Mpc]  T(k)", "Transfer function", "k,Tk":
        assert_same(read(header, K[late], transfer[late] / transfer[0], **primordial), power)
    assert_same(read("k  Delta^2(k)", K[late], delta2[late]), power)
    for header, values in ("ln(k)  ln(P)", power), ("ln k, ln Delta2", delta2), ("natural logarithms", power):
        assert_same(read(header, np.log(K), np.log(values)), power)
    with pytest.warns(jc.AccuracyWarning, match="n_s has no effect"):
        read("", K[late], transfer[late], **primordial)
    with pytest.warns(jc.AccuracyWarning, match="redshift has no effect"):
        read("", K, power, sigma8=0.8, redshift=3)
    for header, columns, options, message in [
        ("k  T(k)", (K, power), primordial, "speaks of a transfer"),
        ("k  ln P(k)", (K, np.log(power)), {}, "mix logarithms"),
        ("k  T(k)", (K, transfer / transfer[0]), {"n_s": 0.96, "A_s": 2e-9}, "scaled to about 1"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            read(header, *columns, **options)


def test_the_total_of_class_is_checked_against_its_cold_matter(read, power):
    primordial, header = {"n_s": 0.96, "A_s": 2e-9}, "1:k (h/Mpc)  2:d_b  3:d_cdm  4:d_fld  5:d_tot"
    contrast = -np.sqrt(power * K**3 / (2 * np.pi**2 * 2e-9 * (K * H / 0.05) ** -0.04))
    columns = K, contrast, contrast, 0 * K
    assert_same(read(header, *columns, contrast, **primordial), power)
    with pytest.raises(jc.InputError, match=r"0\.786 times its cold matter"):
        read(header, *columns, 0.786 * contrast, **primordial)
    assert_same(read(header, *columns, 0.786 * contrast, column=3, **primordial), power)
