"""Several times from one call, in a universe with radiation and evolving dark energy; and a sampler's log-density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jcoldice as jc

TIMES = np.array([0.01, 0.05, 0.3, 1.0])


def model(p, refinement=None):
    cosmology = jc.Cosmology(0.3, w0=p[1], wa=0.3, omega_r=3e-4)
    sheet = jc.sine_waves(jnp.array([p[0], 0.0]), (24, 4), cosmology)
    return sheet.with_capacity(600), jc.Solver((96, 4), cosmology, refinement, scheme="accurate")


def amplitude(state):
    return 2 * np.pi * state.sheet.displacement[:, 0].max()


def growth(w0):
    def equations(log_a, y):
        a = np.exp(log_a)
        squared = 0.3 * a + 3e-4 + 0.6997 * a ** (1 - 3 * (w0 + 0.3)) * np.exp(-0.9 * (1 - a))
        return np.array([y[1], 0.45 * a * y[0]]) / np.sqrt(squared)

    y = solve_ivp(equations, [-30, 0], [1, 0], "DOP853", np.log(TIMES), rtol=1e-11, atol=1e-20).y[0]
    return y / y[0]


def test_a_plane_wave_has_the_linear_growth_and_keeps_its_energy_at_every_time():
    def save(state):
        return amplitude(state), state.sheet.time, state.energy.error

    def run(w0, **options):
        return jc.evolve(*model([1e-3, w0]), TIMES, save=save, throw=False, **options)

    state, (found, times, errors) = run(-0.9)
    np.testing.assert_array_equal(times, TIMES)
    np.testing.assert_allclose(found, 1e-3 * growth(-0.9), rtol=1e-3)
    assert state.status == 0 and abs(errors).max() < 0.01


@pytest.mark.slow
def test_a_series_has_gradients_replays_and_members_and_keeps_its_first_failure():
    def total(p, replay=None):
        return jc.evolve(*model(p), TIMES, save=amplitude, replay=replay)[1].sum()

    p = jnp.array([1e-3, -0.9])
    expected = growth(-0.9).sum(), 1e-3 * (growth(-0.899) - growth(-0.901)).sum() / 0.002
    np.testing.assert_allclose(jax.grad(total)(p), expected, rtol=3e-3)
    (_, saved), schedule = jc.record(*model(p), TIMES, save=amplitude)
    members = jax.vmap(total, (0, None))(jnp.array([p, [2e-3, -0.7]]), schedule)
    np.testing.assert_allclose(members, [saved.sum(), 2e-3 * growth(-0.7).sum()], rtol=1e-3)
    state, status = jc.evolve(
        *model(p), [0.011, 0.05, 0.051], save=lambda state: state.status, max_steps=2, throw=False
    )
    assert status.tolist() == [0, jc.Status.TOO_MANY_STEPS, jc.Status.TOO_MANY_STEPS] and state.sheet.time < 0.05
    with pytest.raises(jc.InputError, match="as many times"):
        jc.evolve(*model(p), 1.0, replay=schedule)


@pytest.mark.parametrize(
    ("until", "save", "message"),
    [([0.1, 0.2], None, "give evolve a function"), (0.1, amplitude, "list"), ([0.2, 0.1], amplitude, "must rise")],
)
def test_bad_times_are_named(until, save, message):
    with pytest.raises(jc.InputError, match=message):
        jc.evolve(*model([1e-3, -0.9]), until, save=save)


@pytest.mark.slow
def test_a_log_density_is_continuous_past_the_capacity_and_rejects_wild_proposals_without_raising():
    def waves(p):
        cosmology = jc.Cosmology(p[1])
        return jc.sine_waves(jnp.array([p[0], 0.3]), 8, cosmology), jc.Solver(
            16, cosmology, jc.Refinement(2e-5), scheme="paper"
        )

    density = jc.log_density(waves, lambda state, _: (state.sheet.u[:256] ** 2).sum(), [0.3, 1.0], 0.03)
    both = jax.jit(jax.value_and_grad(lambda p: density(list(p))))
    amplitudes = np.linspace(0.3, 0.6, 21)
    for _ in range(4):
        # The gradient has kinks after shell crossing. A jump would stay as large, however near one looks.
        values, slopes = map(np.array, zip(*(both(jnp.array([a, 1.0])) for a in amplitudes), strict=True))
        unexplained = abs(np.diff(values) - np.diff(amplitudes) * (slopes[1:, 0] + slopes[:-1, 0]) / 2)
        amplitudes = np.linspace(*amplitudes[unexplained.argmax() :][:2], 21)
    assert unexplained.max() < 1e-6 < abs(values).min()
    for wild in [1e6, 1.0], [0.3, -1.0], [np.nan, 1.0]:
        value, slope = both(jnp.array(wild))
        assert value == -np.inf and not slope.any()
