"""Linear growth in any universe, the record of a sheet's own, and checks of the input under jit."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jcoldice as jc

LCDM = jc.Cosmology(0.3)


def cubic(a, omega_m, omega_lambda, w0, wa, omega_r):
    dark = omega_lambda * a ** (-3 * (w0 + wa)) * np.exp(-3 * wa * (1 - a))
    return omega_r / a + omega_m + (1 - omega_m - omega_lambda - omega_r) * a + dark


def linear_growth(start, end, *universe):
    def slopes(log_a, y):
        a = np.exp(log_a)
        return np.array([y[1], 1.5 * universe[0] * a * y[0]]) / np.sqrt(a * cubic(a, *universe))

    first = np.exp(-30) + 2 * universe[-1] / (3 * universe[0])
    speed = np.exp(-45) * np.sqrt(cubic(np.exp(-30), *universe))
    y = solve_ivp(
        slopes, [-30, np.log(end)], [1, speed / first], "DOP853", np.log([start, end]), rtol=1e-9, atol=1e-30
    ).y
    return y[0, 1] / y[0, 0]


def faint_wave(cosmology, scheme="accurate", **options):
    return jc.sine_waves([1e-8, 0.0], (24, 4), cosmology), jc.Solver((96, 4), cosmology, None, scheme=scheme, **options)


def test_faint_waves_grow_as_linear_theory_says_in_any_universe(rng):
    """The first four nearly halt, turn around, and go on past the table of growth."""
    cases = [
        (1.0, 0.3, 1.7, -1, 0, 0),
        (2.0, 0.3, 1.713, -1, 0, 0),
        (1.499, 3.0, 0.0, -1, 0, 0),
        (60.0, 1.0, 0, -1, 0, 0),
    ]
    while len(cases) < 24:
        universe = rng.uniform([0.1, -0.5, -1.3, -0.5, 0], [3, 2.5, -0.7, 0.3, 3e-4])
        halts = cubic(a := np.geomspace(0.01, 3, 4000), *universe) <= 0
        cases.append((0.99 * a[halts.argmax() - 1], *universe))
    for until, omega_m, omega_lambda, w0, wa, omega_r in cases:
        sheet, solver = faint_wave(jc.Cosmology(omega_m, omega_lambda, w0=w0, wa=wa, omega_r=omega_r))
        grown = jc.evolve(sheet, solver, until).sheet.displacement.max() / sheet.displacement.max()
        expected = linear_growth(0.01, until, omega_m, omega_lambda, w0, wa, omega_r)
        assert grown == pytest.approx(expected, rel=5e-3), (until, omega_m, omega_lambda)


@pytest.mark.parametrize("run", [jc.evolve, jc.simulate])
def test_a_run_whose_energy_error_grows_large_says_so_once(run):
    """A leapfrog whose steps are over two radians of the orbit is unstable."""
    solver = jc.Solver(external=lambda x: x @ x / 2, time_step=jc.TimeStep(fixed=2.1), scheme="paper")
    with pytest.warns(jc.AccuracyWarning, match="energy error has grown") as caught:
        run(jc.patch([1.0, 0.0], [0.0, 0.0], 0.1, 1), solver, 21.0)
    assert len(caught) == 1


def test_a_solver_takes_its_sheets_cosmology_and_refuses_another():
    sheet, solver = faint_wave(LCDM)
    state = jc.evolve(sheet, dataclasses.replace(solver, cosmology=None), 0.02)
    np.testing.assert_array_equal(state.sheet.u, jc.evolve(sheet, solver, 0.02).sheet.u)
    assert sheet.universe.fresh and not state.sheet.universe.fresh
    other = dataclasses.replace(solver, cosmology=jc.Cosmology(0.3, w0=-0.9))
    with pytest.raises(jc.InputError, match=r"w0 = -1.0, not -0.9"):
        jc.evolve(sheet, other, 0.02)
    assert jc.evolve(sheet.replace(universe=None), other, 0.02).status == 0

    @jax.jit
    def traced(omega_m):
        return jc.evolve(sheet, jc.Solver(None, jc.Cosmology(omega_m)), 0.02, throw=False).status

    assert (traced(0.3), traced(1.0)) == (jc.Status.OK, jc.Status.NOT_FINITE)


def test_a_snapshot_gives_back_the_record_and_the_solver(tmp_path):
    spectrum = jc.eisenstein_hu(LCDM, h=0.68, wdm_mass_kev=0.01)
    sheet = jc.gaussian_sheet(jc.white_noise(0, (8, 8)), spectrum, 50.0, LCDM)
    rule, zoom = jc.Refinement(max_level=5, coarsen=0.5), jc.Zoom(2, [0.5, 0.5], grid=16)
    solver = jc.Solver(jc.Grid((32, 16)), LCDM, rule, jc.TimeStep(longest=0.1), scheme="accurate", zoom=zoom)
    jc.write_snapshot(path := tmp_path / "a.h5", jc.Snapshot(sheet, True, solver=solver))
    found = jc.read_snapshot(path)
    universe = found.state.sheet.universe
    assert (universe.cosmology.omega_m, universe.box, universe.h, universe.fresh) == (0.3, 50.0, 0.68, True)
    assert eqx.tree_equal(found.solver, solver)
    with pytest.warns(UserWarning, match="without its solver"):
        jc.write_snapshot(path, jc.Snapshot(sheet, True, solver=jc.Solver(external=lambda x: x[0], scheme="paper")))
    assert jc.read_snapshot(path).solver is None


GOOD = {"omega_m": 0.3, "omega_r": 0.0, "w0": -1.0, "sigma8": 0.8, "h": 0.7, "omega_b": 0.04, "mass": 0.01}
GOOD |= {"a_start": 0.02, "dynamical": 0.1, "threshold": 1.0, "coarsen": 0.5, "G": 1.0}
BAD = [(name, -0.1) for name in GOOD if name != "w0"] + [("omega_r", 0.1), ("w0", 0.1), ("h", 70.0), ("omega_b", 0.4)]


def test_input_that_would_be_refused_ends_with_a_status_under_jit():
    @jax.jit
    def status(p):
        cosmology = jc.Cosmology(p["omega_m"], w0=p["w0"], omega_r=p["omega_r"])
        spectrum = jc.eisenstein_hu(
            cosmology, sigma8=p["sigma8"], h=p["h"], omega_b=p["omega_b"], wdm_mass_kev=p["mass"]
        )
        sheet = jc.gaussian_sheet(jc.white_noise(0, (8, 8)), spectrum, 50.0, cosmology, p["a_start"], order=1)
        rule, limits = jc.Refinement(p["threshold"], coarsen=p["coarsen"]), jc.TimeStep(dynamical=p["dynamical"])
        solver = jc.Solver(None, cosmology, rule, limits, gravitational_constant=p["G"], scheme="paper")
        return jc.evolve(sheet, solver, 0.03, throw=False).status

    assert status(GOOD) == status(GOOD | {"sigma8": 0.0}) == jc.Status.OK
    assert [case for case in [*BAD, ("coarsen", 1.5)] if status(GOOD | dict([case])) != jc.Status.NOT_FINITE] == []


def test_a_traced_mass_or_density_below_zero_gives_a_sheet_of_nan():
    def sheets(x):
        lattice, square = jc.Grid((3, 3)), jc.patch([0, 0], [0, 0], 1.0, 1)
        made = [jc.sheet_from_function(lambda q: (q, 0 * q), lattice, density=d) for d in (x, lambda q: x + 0 * q[0])]
        return jnp.stack(
            [s.weights.sum() for s in (*made, jc.patch([0, 0], [0, 0], 1.0, 1, x), jc.combine([square], [x]))]
        )

    good, bad = jax.jit(jax.vmap(sheets))(jnp.array([1.0, -1.0]))
    assert np.isfinite(good).all() and np.isnan(bad).all()
