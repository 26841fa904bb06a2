import re

import numpy as np
import pytest
from scipy.integrate import quad

import jcoldice as jc

K, H, N_S, A_S = np.geomspace(1e-4, 30, 400), 0.7, 0.96, 2e-9


def transfer(k):
    """In CAMB's form."""
    return 1.7e7 / (1 + (k / 0.04) ** 1.7)


def power(k):
    return 2 * np.pi**2 / k**3 * A_S * (k * H / 0.05) ** (N_S - 1) * (k * H) ** 4 * transfer(k) ** 2


def text(*columns, header="# k/h  P\n"):
    return header + "".join(" ".join(f"{value:.8E}" for value in row) + "\n" for row in np.transpose(columns))


def read(tmp_path, content, **options):
    file = tmp_path / "table.txt"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.read_spectrum(file, **options)


CLEAN, T, D = text(K, power(K)), transfer(K), -transfer(K) * (K * H) ** 2
PRIMORDIAL = {"n_s": N_S, "A_s": A_S, "h": H}
CLASS_HEADER = "# at redshift z=0\n# number of wavenumbers equal to 400\n# 1:k (h/Mpc)  2:d_g  3:d_m  4:d_tot\n"
FORMS = {
    "power": (CLEAN, {}),
    "delta2": (text(K, K**3 * power(K) / (2 * np.pi**2), header=""), {}),
    "MP-GenIC": (text(np.log10(K), np.log10(power(K)), header=""), {}),
    "N-GenIC": (text(np.log10(K), np.log10(K**3 * power(K) / (2 * np.pi**2)), header=""), {}),
    "CAMB 7": (text(K, *[2 * T] * 5, T, header=""), PRIMORDIAL),
    "CAMB 13": (text(K, *[2 * T] * 5, T, *[-T] * 6), PRIMORDIAL),
    "two-column transfer": (text(K, T, header=""), PRIMORDIAL),
    "CLASS": (text(K, 3 * D, D, 2 * D, header=CLASS_HEADER), PRIMORDIAL),
    "CLASS as CAMB": (text(K, 2 * T, T, header="# 1:k (h/Mpc) 2:-T_g/k2 3:-T_tot/k2\n"), PRIMORDIAL),
    "CLASS without a header": (text(K, 3 * D, D, header=""), PRIMORDIAL | {"column": 3}),
    "without h": (text(K * H, power(K) / H**3, header="# k [1/Mpc]  P [Mpc^3]\n"), {"h": H}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_table_gives_the_same_spectrum(tmp_path, form):
    content, options = FORMS[form]
    k = np.geomspace(2e-4, 20, 23)
    np.testing.assert_allclose(read(tmp_path, content, **options)(k), power(k), rtol=3e-4)


def rows(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines()[1:])


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("# Spektrum für Ω\n".replace("Ω", "µ") + CLEAN).encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "commas": "k,P\n" + rows(lambda line: line.replace(" ", ",")),
    "commas and spaces": rows(lambda line: line.replace(" ", ", ") + ","),
    "semicolons and decimal commas": "sep=;\nk;P\n;\n"
    + rows(lambda line: line.replace(" ", ";").replace(".", ","))
    + ";\n",
    "tabs and decimal commas": rows(lambda line: line.replace(" ", "\t").replace(".", ",")),
    "spaces and decimal commas": rows(lambda line: line.replace(".", ",")),
    "quoted decimal commas": rows(lambda line: '"' + line.replace(".", ",").replace(" ", '","') + '"'),
    "Fortran": CLEAN.replace("E", "D"),
    "titles": "Linear spectrum, run 7\n2016 cosmology\n400\n\n" + CLEAN,
    "descending": "\n".join(CLEAN.splitlines()[::-1]),
    "typeset": CLEAN.replace("-", "\u2212").replace(" ", "\u00a0"),
    "row numbers": ",k,P\n"
    + "".join(f"{i},{line.replace(' ', ',')}\n" for i, line in enumerate(CLEAN.splitlines()[1:])),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it_equals_the_clean_one(tmp_path, way):
    expected = [float(f"{value:.8E}") for value in power(K)]
    np.testing.assert_allclose(read(tmp_path, SAVED[way])([float(f"{k:.8E}") for k in K]), expected, rtol=1e-13)


def with_line(number, line):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]]) + "\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        (np.linspace(1, 2, 40).tobytes(), "not a text file"),
        (b"\x00\x01\x02\xff" * 9, "holds no table"),  # This is well-formed UTF-16.
        (b"\x1f\x8b\x08", "compressed"),
        (with_line(9, "1e-3 nan"), "line 9: 'nan' is not a finite number"),
        (with_line(2, "1e-4 *****"), "line 2: '*****' is not"),
        (with_line(9, "1e-3 1e999"), "line 9: a number is too large"),
        (with_line(9, "1.1e-3 -5"), "line 9: read as P(k)"),
        (with_line(9, "1e-3"), "line 9: has 1 columns"),
        (with_line(9, "1e-3 1,234"), "thousands"),
        (CLEAN[:-6], "ends in the middle of a number"),
        (text(power(K), K), "put k in the first column"),
        (rows(lambda line: line.replace(" ", ",") + ",run A"), "line 1: 'run A' is not a finite number"),
        (CLEAN + CLEAN, "the same k as line 2"),
        (text(K, power(K), power(K)), "set `column`"),
        (text(np.log10(K[200:]), np.log10(K**3 * power(K))[200:], header=""), "set `format`"),
        (text(K, D, D, header=CLASS_HEADER), "claims 400 rows and 4 columns, but it has 400 rows and 3"),
        (text(K[:99], *[D[:99]] * 3, header=CLASS_HEADER), "cut off"),
        (FORMS["CAMB 7"][0], "give n_s, and either sigma8"),
        (FORMS["without h"][0], "1/Mpc needs h"),
        (text(K, power(K) / 1e4), "give sigma8, or the table's redshift"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 70 else "",
)
def test_a_doubtful_table_is_refused_with_its_line_or_the_key_that_settles_it(tmp_path, content, message):
    with pytest.raises(jc.InputError, match=re.escape(message)):
        read(tmp_path, content)


def test_a_table_is_normalised_by_sigma8_or_grown_from_its_redshift(tmp_path):
    def integrand(log_k):
        k, x = np.exp(log_k), 8 * np.exp(log_k)
        return k**3 * power(k) / (2 * np.pi**2) * (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2

    sigma8 = np.sqrt(quad(integrand, np.log(1e-4), np.log(30), limit=500)[0])
    assert read(tmp_path, CLEAN).sigma8() == pytest.approx(sigma8, rel=1e-4)
    assert read(tmp_path, CLEAN, sigma8=0.5)(0.1) == pytest.approx(power(0.1) * (0.5 / sigma8) ** 2, rel=3e-4)
    early = text(K, power(K) / 1e4, header="# P(k) at redshift z=99\n")
    assert read(tmp_path, early, cosmology=jc.Cosmology(1.0))(0.1) == pytest.approx(power(0.1), rel=3e-4)


@pytest.mark.filterwarnings("ignore:box = ")
def test_a_table_is_never_extrapolated(tmp_path):
    spectrum = read(tmp_path, CLEAN)
    for box in (1.0, 1e5):
        with pytest.raises(jc.InputError, match=r"covers k = 0\.0001 to 30 h/Mpc, but a box of"):
            jc.gaussian_sheet(np.ones((24, 24)), spectrum, box, jc.Cosmology())
    with pytest.raises(jc.InputError, match="never extrapolated"):
        spectrum(31.0)
    with pytest.raises(jc.InputError, match="but sigma8 needs"):
        read(tmp_path, text(K[:250], power(K[:250])), sigma8=0.8)
