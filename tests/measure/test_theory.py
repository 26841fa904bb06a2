"""Theory in the shells of a measured spectrum, and the line of sight of its multipoles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_legendre

import jcoldice as jc
from jcoldice.plot.spectrum import spectrum_table

CUBE = (40, 40, 40)


def wave_vectors(shape, box):
    sides = np.broadcast_to(box, len(shape))
    along = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(shape, sides, strict=True)]
    return np.stack(np.meshgrid(*along, indexing="ij"))


def modes_of(shape, box, axis=0):
    """The k, mu and shell of every mode."""
    vectors = wave_vectors(shape, box)
    k = np.linalg.norm(vectors, axis=0)
    return k, vectors[axis] / np.where(k > 0, k, 1), np.round(k * np.max(box) / (2 * np.pi))


def kaiser(k, mu, f=0.7):
    return (1 + f * mu**2) ** 2 / (1 + k**4)


def field_of(power, rng, box=1.0, fixed=False):
    modes = np.fft.fftn(rng.normal(size=power.shape), norm="ortho")
    volume = np.broadcast_to(box, power.ndim).prod()
    return np.fft.ifftn(modes / (abs(modes) if fixed else 1) * np.sqrt(power / volume), norm="forward").real


@pytest.mark.parametrize(
    ("shape", "box", "multipole", "axis"),
    [((12, 9), 5.0, 0, 1), ((9, 9, 9), 5.0, 2, 2), ((8, 10, 12), (4.3, 5.0, 6.1), 4, 0)],
)
def test_binned_theory_is_a_plain_sum_over_modes_and_the_spectrum_of_fixed_amplitudes(shape, box, multipole, axis, rng):
    k, mu, shell = modes_of(shape, box, axis)
    options = {"box": box, "multipole": multipole, "axis": axis}
    found = jc.binned_spectrum(kaiser, shape, with_mu=True, **options)
    weighted = (2 * multipole + 1) * eval_legendre(multipole, mu) * kaiser(k, mu)
    expected = [(k[s].mean(), weighted[s].mean(), s.sum()) for s in (shell == n + 1 for n in range(len(found[0])))]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-10)
    measured = jc.power_spectrum(field_of(kaiser(k, mu), rng, box, fixed=True), deconvolve=False, **options)
    np.testing.assert_allclose(found, measured, rtol=1e-10)


def test_binned_theory_has_derivatives_and_under_jit_still_takes_a_numpy_function():
    """The first shell has 6 modes of length 1 and 12 of length root 2. The power law is infinite at k = 0."""

    def first_shell(slope):
        return jc.binned_spectrum(lambda k: np.ones_like(np.asarray(k)) * k**slope, (6,) * 3, box=2 * np.pi)[1][0]

    expected = (6 + 12 / 2) / 18, 12 / 18 * np.log(2) / 4
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(first_shell))(-2.0), expected, rtol=1e-12)


def test_a_table_need_only_cover_the_shells_and_is_converted_in_2d():
    k = np.geomspace(1, 4.5, 8)
    found = jc.binned_spectrum((k, np.pi / k**3), (8, 8), box=2 * np.pi)[1]
    assert found[0] == pytest.approx((4 + 4 / 2) / 8) and np.isfinite(found).all()
    with pytest.raises(jc.InputError, match="function of k and mu"):
        jc.binned_spectrum((k, k), (8, 8), with_mu=True)
    with pytest.raises(jc.InputError, match="shape"):
        jc.binned_spectrum(jnp.exp, 8)


@pytest.mark.parametrize("measured", [False, True], ids=["from a spectrum", "from particles"])
def test_a_snapshot_with_exactly_the_linear_power_lies_on_its_theory(measured, rng):
    """The table of a particle file holds means over shells already."""
    k, _, shell = modes_of((16, 16), 20.0)
    voxel = np.sinc(wave_vectors((16, 16), 20.0) * 20 / 16 / (2 * np.pi)).prod(0)
    field = field_of(voxel**2 / np.where(k > 0, k, 1) ** 3, rng, 20.0, fixed=True)
    rows = [(k[shell == n].mean(), np.mean(k[shell == n] ** -3)) for n in range(1, 7)]
    table = np.array(rows if measured else [(x, x**-3) for x in np.pi / 10 * np.geomspace(1, 6.5, 9)])
    sheet = jc.sine_waves([0.4, 0.3], 4, jc.Cosmology())
    snapshot = jc.Snapshot(sheet, True, field, units={"box_mpc_h": 20.0}, linear_power=table)
    _, power, linear, *_ = spectrum_table(snapshot, field).values()
    np.testing.assert_allclose([power[:5], linear[:5]], [np.array(rows)[:5, 1]] * 2, rtol=1e-10)
    assert np.isnan(linear[6:]).all()


def test_redshift_space_refuses_another_cosmology_than_the_sheets():
    with pytest.raises(jc.InputError, match=r"redshift_space.*omega_m"):
        jc.redshift_space(jc.sine_waves([0.4, 0.3], 4, jc.Cosmology(0.3)), jc.Cosmology(1.0))
