"""Each order of perturbation theory, against the equations of motion themselves; and spectra from arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc

COSMOLOGY = jc.Cosmology(0.3, 0.6, w0=-0.8, wa=-0.4, omega_r=1e-3)


def gradient(field):
    """[..., i, j] is the derivative of component i along axis j."""
    dim, n = field.shape[-1], len(field)
    k = 2j * np.pi * np.stack(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * dim, indexing="ij"), -1)
    return np.fft.ifftn(np.fft.fftn(field, axes=range(dim))[..., None] * k[..., None, :], axes=range(dim)).real


def residuals(dim, order, amplitude, a=0.7, step=1e-4):
    """Of Poisson's equation, of the freedom from vorticity, and of u as the rate of x."""
    noise, shape = jc.white_noise(2, (16,) * dim), (16,) * dim + (dim,)
    early, now, late = (
        jc.gaussian_sheet(noise, lambda k: amplitude**2 * (k < 14), 1.0, COSMOLOGY, a * np.exp(s), order=order)
        for s in (-step, 0, step)
    )
    rate = a**2 * COSMOLOGY.hubble(a) / (2 * step)
    jacobian = np.eye(dim) + gradient(np.reshape(now.displacement, shape))
    pull, shear = (gradient(np.reshape(u, shape)) @ np.linalg.inv(jacobian) for u in (rate * (late.u - early.u), now.u))
    poisson = np.trace(pull, axis1=-2, axis2=-1) + 1.5 * 0.3 * a * (1 / np.linalg.det(jacobian) - 1)
    drift = rate * (late.displacement - early.displacement) - now.u
    return np.array([abs(each).max() for each in (poisson, shear - shear.swapaxes(-1, -2), drift)])


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (2, 3), (3, 3)])
def test_what_an_order_leaves_of_the_equations_of_motion_is_of_the_next_order(dim, order):
    strong, weak = residuals(dim, order, 0.01), residuals(dim, order, 0.005)
    assert np.log2(strong[0] / weak[0]) == pytest.approx(order + 1, abs=0.15)
    assert order == 1 or np.log2(strong[1] / weak[1]) == pytest.approx(order + 1, abs=0.15)
    assert strong[2] < 1e-9


def test_third_order_does_not_alias():
    def modes(n):
        spectrum = lambda k: 1.0 * (k < 2 * np.pi * 7.5)  # noqa: E731
        sheet = jax.jit(lambda noise: jc.gaussian_sheet(noise, spectrum, 1.0, COSMOLOGY, 0.02, order=3))(
            jc.white_noise(1, (n, n))
        )
        return np.fft.fftn(sheet.displacement.reshape(n, n, 2), axes=(0, 1), norm="forward")[
            np.ix_(*[np.arange(-7, 8)] * 2)
        ]

    np.testing.assert_allclose(modes(16), modes(48), atol=1e-15)


@pytest.mark.filterwarnings("ignore:the lattice does not resolve")
def test_arrays_serve_as_a_spectrum_in_any_order_and_p_may_be_traced():
    k, noise = np.geomspace(1e-3, 10, 40), jc.white_noise(1, (16, 16))

    def moved(spectrum):
        return jc.gaussian_sheet(noise, spectrum, 100.0, COSMOLOGY, order=1).displacement

    expected = moved(lambda k: 50 * k**-1.5 * k / np.pi)
    for pair in (
        (k, 50 * k**-1.5),
        [k[::-1].tolist(), 50 * k[None, ::-1] ** -1.5],
        jc.read_spectrum((k, 50 * k**-1.5), redshift=0),
    ):
        np.testing.assert_allclose(moved(pair), expected, atol=1e-15)
    slopes = jax.grad(lambda power: (moved((k, power)) ** 2).sum())(50 * k**-1.5)
    assert jnp.vdot(slopes, 50 * k**-1.5) == pytest.approx(float((expected**2).sum()))
    for pair, message in [
        ((k, k[1:]), "one length"),
        ((k, np.log(k)), "logarithm"),
        ((k, k, k), "pair"),
        ((k[20:], k[20:]), "covers"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            moved(pair)


def test_the_primordial_amplitude_of_planck_gives_its_sigma8():
    """Planck 2018 has 0.811. The formula is a fit, and lacks the mass of neutrinos."""
    facts = {"A_s": 2.1e-9, "n_s": 0.9649, "h": 0.6736, "omega_b": 0.0493}
    assert jc.eisenstein_hu(jc.Cosmology(0.3153), **facts).sigma8() == pytest.approx(0.811, rel=0.03)
    with pytest.raises(jc.InputError, match="give one"):
        jc.eisenstein_hu(COSMOLOGY, sigma8=0.811, **facts)
