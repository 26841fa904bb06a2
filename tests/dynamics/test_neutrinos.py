import boltzmann
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

SHAPE = (24,) * 3


def faint(box, shape=SHAPE, **changes):
    cosmology, spectrum = boltzmann.ours(A_s=2.1e-15, **changes)
    return jc.gaussian_sheet(jc.white_noise(1, shape), spectrum, box, cosmology, fixed=True, order=1)


@pytest.mark.parametrize("m_nu", [0.15, 0.6])
def test_the_expansion_and_the_linear_growth_are_cambs(m_nu):
    cosmology, k, z = boltzmann.ours(m_nu=m_nu)[0], np.geomspace(1e-3, 1, 20), np.array([1000, 49, 2, 0.0])
    theirs = boltzmann.solved(m_nu=m_nu).hubble_parameter(z) / 68
    np.testing.assert_allclose(cosmology.hubble(1 / (1 + z)), theirs, rtol=3e-4)
    grown = (cosmology.growth(1.0, k).first / cosmology.growth(1 / 3, k).first) ** 2
    cold = boltzmann.power(k, m_nu=m_nu)
    np.testing.assert_allclose(grown, cold / boltzmann.power(k, 2, m_nu=m_nu), rtol=5e-3)
    total = boltzmann.power(k, 0, boltzmann.TOTAL, m_nu=m_nu)
    np.testing.assert_allclose(cosmology.total_over_cold(k, 1.0) ** 2, total / cold, rtol=5e-3)


@pytest.mark.parametrize("m_nu", [0.06, 0.6])
@pytest.mark.parametrize("box", [3000.0, 30.0])
def test_a_run_grows_as_camb_does_and_ends_on_its_spectrum(m_nu, box):
    """The first box's waves are longer than the heavier neutrinos stream, and the second's are shorter."""
    early = jc.evolve(faint(box, m_nu=m_nu), jc.Solver(), 1 / 3)
    found = [jc.power_spectrum(each, box=box)[1][:2] for each in (early, jc.evolve(early, jc.Solver(), 1.0))]
    theory = [
        jc.binned_spectrum(lambda k, z=z: boltzmann.power(np.minimum(k, 1), z, m_nu=m_nu, A_s=2.1e-15), SHAPE, box=box)[
            1
        ][:2]
        for z in (2, 0)
    ]
    np.testing.assert_allclose(found[1] / found[0], theory[1] / theory[0], rtol=5e-3)
    np.testing.assert_allclose(found[1], theory[1], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["hybrid", "paper"])
def test_the_derivative_by_the_mass_matches_differences(scheme):
    steps = jc.TimeStep(steps=6) if scheme == "hybrid" else jc.TimeStep(fixed=0.3)

    def spread(m_nu):
        cosmology, spectrum = boltzmann.ours(m_nu=m_nu)
        sheet = jc.gaussian_sheet(jc.white_noise(1, (16, 16)), spectrum, 1000.0, cosmology, 0.1)
        return jnp.log(
            (jc.evolve(sheet, jc.Solver(scheme=scheme, time_step=steps), 0.5, throw=False).sheet.u ** 2).mean()
        )

    both = jax.jit(jax.value_and_grad(spread))
    assert float(both(0.2)[1]) == pytest.approx(float(both(0.201)[0] - both(0.199)[0]) / 0.002, rel=1e-3)
    assert float(both(0.0)[1]) == pytest.approx(float(both(1e-7)[0] - both(0.0)[0]) / 1e-7, rel=0.01)


@pytest.mark.slow
def test_two_devices_give_the_run_of_one():
    sheet = faint(500.0, (16, 16), m_nu=0.6)
    one, two = (jc.power_spectrum(jc.evolve(each, jc.Solver(), 1.0))[1] for each in (sheet, jc.distribute(sheet, 2)))
    np.testing.assert_allclose(two, one, rtol=1e-7)


def test_files_keep_the_neutrinos_and_the_particles_are_the_cold_matter(tmp_path):
    cosmology, spectrum = boltzmann.ours(m_nu=0.6)
    sheet = jc.gaussian_sheet(jc.white_noise(1, (8,) * 3), spectrum, 100.0, cosmology, f_nl=50)
    snapshot = jc.Snapshot(sheet, True, solver=jc.Solver())
    jc.write_snapshot(tmp_path / "own.h5", snapshot)
    jc.export_gadget(tmp_path / "nodes.hdf5", snapshot, None)
    read = jc.read_snapshot(tmp_path / "own.h5")
    for kept in (
        read.solver.cosmology,
        read.state.sheet.universe.cosmology,
        jc.read_gadget(tmp_path / "nodes.hdf5").cosmology,
    ):
        assert (float(kept.m_nu), float(kept.h), float(kept.omega_m)) == (0.6, 0.68, 0.31)
    np.testing.assert_array_equal(read.state.sheet.universe.skew, sheet.universe.skew)
    with h5py.File(tmp_path / "nodes.hdf5") as file:
        assert 8**3 * file["Header"].attrs["MassTable"][1] == pytest.approx(27.75366e6 * (0.31 - 0.6 / 93.14 / 0.68**2))


def test_a_box_of_no_physical_size_is_refused():
    with pytest.raises(jc.InputError, match="neutrinos need a box in Mpc/h"):
        jc.evolve(jc.sine_waves([0.1, 0.1], 4, jc.Cosmology.planck18()), jc.Solver(scheme="hybrid"), 0.02)
