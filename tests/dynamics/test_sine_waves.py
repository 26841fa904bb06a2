"""The paper's crossed sine waves, against the authors' code and against the energy equation."""

import numpy as np
import pytest
from oracles import SHARED, needs_shared
from scipy.spatial import KDTree

import jcoldice as jc

EDS = jc.Cosmology(1.0, 0.0)


def largest_energy_error(grid, threshold, until=0.048):
    rows = []
    solver = jc.Solver(grid, EDS, jc.Refinement(threshold))
    jc.simulate(jc.sine_waves([0.4, 0.3], 64, EDS).with_capacity(2**18), solver, until, on_step=rows.append)
    return max(abs(row["energy_error"]) for row in rows)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_energy_error_stays_below_that_of_the_authors_code():
    assert 0 < largest_energy_error(128, 1e-6) < 5e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_the_energy_error_falls_as_the_grid_and_the_threshold_tighten():
    errors = [largest_energy_error(grid, threshold) for grid, threshold in [(64, 4e-6), (128, 1e-6), (256, 2.5e-7)]]
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]


@needs_shared
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=[pytest.mark.slow, pytest.mark.optimised])])
def test_densities_and_vertices_match_the_authors_code(dim):
    cells, threshold, density_tolerance, vertex_tolerance = {2: (64, 5e-7, 0.025, 5e-4), 3: (16, 5e-5, 0.08, 4e-3)}[dim]
    reference = np.load(SHARED / "reference" / f"sine{dim}d.npz")
    state = jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, EDS).with_capacity(2**17 if dim == 2 else 2**21)
    solver = jc.Solver(2 * cells, EDS, jc.Refinement(threshold))
    for i in range(3):
        state = jc.simulate(state, solver, reference["a"][i])
        assert abs(jc.density(state, 2 * cells) - reference["density"][i]).mean() < density_tolerance
        state = jc.simulate(state, solver, reference["a_nodes"][i])
        gaps, vertices = KDTree(state.sheet.q[: state.sheet.node_count], boxsize=1).query(reference["q"])
        assert gaps.max() < 1e-6
        distance = state.sheet.displacement[vertices] - (reference["x"][i] - reference["q"])
        assert np.sqrt((distance**2).sum(1).mean()) < vertex_tolerance
