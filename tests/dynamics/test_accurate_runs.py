"""Whole runs of the accurate scheme, with its default steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import SHARED, needs_shared
from scipy.special import hyp2f1

import jcoldice as jc

EDS, LCDM = jc.Cosmology(1.0), jc.Cosmology(0.3)
LONG = [pytest.mark.slow, pytest.mark.optimised]


def accurate(grid, cosmology=EDS, refinement=None, **options):
    return jc.Solver(grid, cosmology, refinement, scheme="accurate", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the lattice does not resolve a cut-off")  # It is too faint to need refinement.
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=LONG)])
def test_a_faint_field_grows_as_linear_theory_says_and_so_do_its_maps(dim):
    def power(k):
        return jnp.where(k < 2 * np.pi * 7, 1e-11, 0)

    def spectrum(vectors):
        return sum(jc.power_spectrum(part, deconvolve=False)[1][:6] for part in np.moveaxis(vectors, -1, 0))

    grid, rows, shape = 24 * (6 - dim), [], (48,) * dim + (dim,)
    sheet = jc.gaussian_sheet(jc.white_noise(1, shape[:-1]), power, 1.0, LCDM, 0.02, fixed=True)
    state = jc.simulate(sheet, accurate(grid, LCDM), 1.0, on_step=rows.append)
    early, late = (a * hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / 0.3) * a**3) for a in (0.02, 1.0))
    before, after = (spectrum(s.displacement.reshape(shape)) for s in (sheet, state.sheet))
    lost = abs(after / before * (early / late) ** 2 - 1)
    assert len(rows) <= 12 and lost[0] < 0.005 and lost[2] < 0.02 and lost[5] < 0.2
    assert max(abs(row["energy_error"]) for row in rows) < 0.01
    density = jc.density(state, grid)
    assert jc.power_spectrum(density)[1][2] == pytest.approx(1e-11, rel=0.02)
    if dim == 2:
        np.testing.assert_allclose(jc.density(state, jc.Grid((grid,) * 2, periodic=False)), density, rtol=1e-10)
        mapped = sum(jc.power_spectrum(part)[1][2] for part in np.moveaxis(jc.mean_velocity(state, grid), -1, 0))
        assert mapped == pytest.approx(float(spectrum(state.sheet.u.reshape(shape))[2]), rel=0.02)


@pytest.mark.parametrize(
    "limits",
    [
        {(18, 3): 0.05288, (18, 12): 0.04548, (18, 18): 0.04097},
        pytest.param({(24, 18, 12): 0.02930}, marks=LONG),
    ],
    ids=["2D", "3D"],
)
def test_coarse_lattices_cross_when_ever_finer_ones_of_the_papers_scheme_do(limits):
    for strengths, limit in limits.items():
        cells, grid = {2: (16, 64), 3: (12, 36)}[len(strengths)]
        sheet = jc.sine_waves(-0.0005 * np.array(strengths), cells, EDS, 0.0005)
        assert jc.first_shell_crossing(sheet, accurate(grid), 0.1).time == pytest.approx(limit, rel=0.015)


@needs_shared
@pytest.mark.slow
@pytest.mark.optimised
def test_two_waves_follow_a_converged_particle_run():
    reference, state = np.load(SHARED / "reference" / "converged2d.npz"), jc.sine_waves([0.4, 0.3], 64, EDS)
    rows = np.ravel_multi_index(np.round(128 * reference["q"]).astype(int).T, (128, 128))
    for a, x, tolerance in zip(reference["a"], reference["x"], (1e-5, 5e-4, 5e-4), strict=True):
        state = jc.simulate(state, accurate(320), a)
        assert np.sqrt(((state.sheet.x[rows] - x) ** 2).sum(1).mean()) < tolerance


@pytest.mark.slow
def test_weak_gravity_without_expansion_is_followed_as_the_sheet_streams():
    """Before crossing a plane wave has x'' = 4 pi G rho (x - q), however fast it starts."""
    sheet = jc.sheet_from_function(lambda q: (q, jnp.array([0.1 * jnp.sin(2 * np.pi * q[0]), 0])), jc.Grid((16, 4)))
    state = jc.simulate(sheet, accurate((64, 4), None, gravitational_constant=1e-4 / (4 * np.pi)), 1.2)
    deflection = sheet.u * (np.sinh(0.012) / 0.01 - 1.2)
    assert abs(state.sheet.displacement - 1.2 * sheet.u - deflection).max() < 0.02 * deflection.max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_a_rotating_flow_is_not_refined_for_the_invariant_that_bullfrog_scales():
    def flow(q):
        return q, 1e-4 * jnp.sin(2 * np.pi * q[::-1]) * jnp.array([1, 0])

    sheet = jc.sheet_from_function(flow, jc.Grid((8, 8)), time=0.1).with_capacity(1000)
    state = jc.evolve(sheet, accurate(16, refinement=jc.Refinement(1e-9)), 1.0)
    assert state.sheet.simplex_count == 128 and 0 < abs(state.sheet.u[:256] / 1e-4 - sheet.u[:256] / 1e-4).max() < 0.2


@pytest.mark.slow
def test_one_run_is_the_same_in_every_form():
    def start(amplitude):
        return jc.sine_waves(jnp.array([amplitude, 0.3]), 8, LCDM).with_capacity(4000)

    def end(sheet, **options):
        return jc.evolve(sheet, accurate(24, LCDM, jc.Refinement(), **options), 0.04)

    plain = jc.simulate(start(0.4), accurate(24, LCDM, jc.Refinement()), 0.04)
    assert plain.sheet.simplex_count > 256
    expected = jc.density(plain, 24)
    members = jax.jit(jax.vmap(lambda amplitude: jc.density(end(start(amplitude)), 24)))(jnp.array([0.2, 0.4]))
    np.testing.assert_allclose(members[1], expected, rtol=1e-9)
    halves = jc.combine([start(0.4)] * 2, [0.5, 0.5])
    np.testing.assert_allclose(jc.density(end(halves, projection=jc.Projection("franklin")), 24), expected, rtol=1e-8)
    with jax.enable_x64(False):
        solver = accurate(24, jc.Cosmology(0.3), jc.Refinement(), precision="float32")
        single = np.asarray(jc.density(jc.simulate(jc.sine_waves([0.4, 0.3], 8, jc.Cosmology(0.3)), solver, 0.04), 24))
    assert single.dtype == np.float32 and abs(single - expected).mean() < 1e-3


@pytest.mark.parametrize("scheme", ["accurate", pytest.param("paper", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:the threshold .* is too tight")
def test_a_budget_holds_within_a_step_however_tight_the_threshold(scheme):
    solver = jc.Solver(16, EDS, jc.Refinement(1e-14, budget=400, particles=2), scheme=scheme)
    state = jc.evolve(jc.sine_waves([0.4, 0.3], 8, EDS).with_capacity(500 + 64 * 4), solver, 0.012)
    sheet = state.sheet
    assert sheet.particle_count > 0 and sheet.simplex_count - sheet.particle_count <= 400
    assert jc.total_mass(sheet) == pytest.approx(1.0, rel=1e-12)
