import boltzmann
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

K = np.geomspace(2e-3, 1, 40)


@pytest.mark.parametrize("m_nu", [0.0, 0.15, 0.6])
def test_the_emulated_spectrum_is_that_of_cambs_cold_matter(m_nu):
    np.testing.assert_allclose(boltzmann.ours(m_nu=m_nu)[1](K), boltzmann.power(K, m_nu=m_nu), rtol=5e-3)


def test_plancks_universe_has_its_published_amplitude_and_distance():
    planck = jc.Cosmology.planck18()
    assert float(jc.boltzmann_spectrum(planck).sigma8()) == pytest.approx(0.8102, abs=0.003)
    # The sound horizon of 144.57 Mpc is seen under 0.0104119 radians at z = 1089.80.
    assert float(planck.distance(1 / 1090.8) / planck.h) == pytest.approx(144.57 / 0.0104119, rel=5e-4)


def test_a_spectrum_in_float32_reaches_to_both_of_its_ends():
    with jax.enable_x64(False):
        spectrum = jc.boltzmann_spectrum(jc.Cosmology.planck18(), sigma8=0.8)
        assert float(spectrum.sigma8()) == pytest.approx(0.8) and (spectrum(np.array([1e-4, 300])) > 0).all()


def test_the_formula_is_suppressed_by_neutrinos_as_camb_is():
    light, heavy = (jc.eisenstein_hu(boltzmann.ours(m_nu=mass)[0], A_s=2e-9)(K) for mass in (0.0, 0.15))
    np.testing.assert_allclose(heavy / light, boltzmann.power(K) / boltzmann.power(K, m_nu=0.0), rtol=0.01)


def test_a_table_of_all_matter_at_another_redshift_gives_the_cold_matter_today(tmp_path):
    k, cosmology = np.geomspace(2e-4, 2, 400), boltzmann.ours(m_nu=0.6)[0]
    np.savetxt(tmp_path / "pk.dat", np.stack([k, boltzmann.power(k, 2, boltzmann.TOTAL, m_nu=0.6)], 1))
    found = jc.read_spectrum(tmp_path / "pk.dat", cosmology, redshift=2, k_unit="h/Mpc")
    np.testing.assert_allclose(found(K), boltzmann.power(K, m_nu=0.6), rtol=6e-3)
    with pytest.raises(jc.InputError, match='matter = "total" or "cold"'):
        jc.read_spectrum((k, k), cosmology, sigma8=0.8)


def test_parameters_outside_the_emulators_range_are_refused_or_give_nan():
    with pytest.raises(jc.InputError, match=r"m_nu = 0\.9 is outside .* 0 to 0\.6"):
        boltzmann.ours(m_nu=0.9)
    with pytest.raises(jc.InputError, match="needs a cosmology with h and omega_b"):
        jc.boltzmann_spectrum(jc.Cosmology(0.3))
    inside, outside = jax.jit(jax.vmap(lambda h: boltzmann.ours(h=h)[1](K)))(jnp.array([0.68, 0.5]))
    assert np.isfinite(inside).all() and np.isnan(outside).all()


def test_h_and_the_baryons_come_from_the_cosmology_and_may_not_be_contradicted(tmp_path):
    own, bare, noise = jc.Cosmology(0.3, h=0.6, omega_b=0.06), jc.Cosmology(0.3), jc.white_noise(1, (8,) * 3)
    spectrum = jc.eisenstein_hu(own)
    np.testing.assert_allclose(spectrum(K), jc.eisenstein_hu(bare, h=0.6, omega_b=0.06)(K), rtol=1e-12)
    sheet = jc.gaussian_sheet(noise, spectrum, 100.0, bare, nodes=6)
    assert float(sheet.universe.h) == 0.6 and sheet.u.shape == (216, 3)
    for wrong in (
        lambda: jc.eisenstein_hu(own, h=0.7),
        lambda: jc.eisenstein_hu(own, omega_b=0.04),
        lambda: jc.read_spectrum((K, K), own, h=0.7),
        lambda: jc.gaussian_sheet(noise, jc.eisenstein_hu(bare), 100.0, own),
        lambda: jc.export_gadget(tmp_path / "out.hdf5", jc.Snapshot(sheet, True), None, h=0.7),
    ):
        with pytest.raises(jc.InputError, match="give it to the cosmology alone"):
            wrong()
    with pytest.raises(jc.InputError, match=r"h = 0\.6, not 0\.7"):
        jc.evolve(sheet, jc.Solver(cosmology=jc.Cosmology(0.3, h=0.7)), 1.0)


def test_traced_baryons_leave_the_growth_known_and_give_nan_if_they_outweigh_the_matter():
    @jax.jit
    def start(omega_b):
        spectrum = jc.eisenstein_hu(jc.Cosmology(0.3), omega_b=omega_b)
        sheet = jc.gaussian_sheet(np.eye(8) * 3, spectrum, 100.0, jc.Cosmology(0.3))
        assert float(sheet.universe.cosmology.omega_m) == 0.3
        return sheet.u.std()

    assert start(0.05) > 0 and np.isnan(start(0.4))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"m_nu": 0.1}, "needs h"),
        ({"m_nu": -1, "h": 0.7}, "above zero"),
        ({"m_nu": 60, "h": 0.7}, "in eV"),
        ({"omega_b": 4.9}, "less than"),
    ],
)
def test_an_impossible_cosmology_is_refused(given, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.Cosmology(0.3, **given)


@pytest.mark.slow
def test_a_fisher_matrix_of_eight_parameters_through_a_run_is_cambs():
    """The data are the power of a faint field at z = 1, in shells up to k = 0.1 h/Mpc."""
    box, shape, shells = 400.0, (24,) * 3, slice(6)
    steps = dict(zip(boltzmann.FIDUCIAL, [4e-3, 2e-3, 0.01, 0.04, 0.03, 0.08, 0.01, 2e-11], strict=True))

    def through_a_run(shifts):
        values = {
            key: boltzmann.FIDUCIAL[key] + step * by for (key, step), by in zip(steps.items(), shifts, strict=True)
        }
        cosmology, spectrum = boltzmann.ours(**values)
        sheet = jc.gaussian_sheet(jc.white_noise(1, shape), spectrum, box, cosmology, order=1, fixed=True)
        sheet = sheet.replace(displacement=1e-3 * sheet.displacement, u=1e-3 * sheet.u)
        _, power, modes = jc.power_spectrum(jc.evolve(sheet, jc.Solver(), 0.5), box=box)
        return jnp.log(power[shells]), modes[shells]

    def of_camb(key, by):
        changed = {key: boltzmann.FIDUCIAL[key] + by * steps[key]}
        return np.log(jc.binned_spectrum(lambda k: boltzmann.power(k, 1, **changed), shape, box=box)[1][shells])

    slopes, modes = jax.jit(jax.jacfwd(through_a_run, has_aux=True))(jnp.zeros(8))
    theirs = np.stack([(of_camb(key, 1) - of_camb(key, -1)) / 2 for key in steps], 1)
    found, expected = (np.einsum("ki,k,kj->ij", each, modes / 2, each) for each in (slopes, theirs))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found / scale, expected / scale, atol=0.02)
