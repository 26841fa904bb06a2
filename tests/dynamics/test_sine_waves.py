"""The paper's crossed sine waves, against the authors' code and against the energy equation."""

from typing import NamedTuple

import numpy as np
import pytest
from oracles import SHARED
from scipy.spatial import KDTree

import jcoldice as jc

EDS = jc.Cosmology(1.0, 0.0)


class Output(NamedTuple):
    """A summary of one output of the authors' code, which gives its vertices half a step after its density."""

    a_density: float
    density_modes: list[float]  # the mean of -cos(2 pi x) times the density, for x along each axis
    a_vertices: float
    rms_displacements: list[float]  # of the first lattice's vertices, along each axis


#: These numbers come from the authors' C++ code, ColDICE 0.9.50, projecting at first order and at the full resolution
#: of the grid, from a = 0.01 in an Einstein-de Sitter unit box. Its steps were so short that doubling them moved the 2D
#: density by 5e-4. In 2D it had the amplitudes 0.4 and 0.3, 64 cells, a grid of 128 and a threshold of 5e-7 in the
#: paper's formula. In 3D it had the amplitudes 0.4, 0.3 and 0.2, 16 cells, a grid of 32 and a threshold of 5e-5.
COLDICE = {
    2: [
        Output(0.02297380532121658, [0.41603, 0.33120], 0.02300256749764085, [0.10550, 0.08024]),
        Output(0.03301894271697105, [0.53537, 0.45426], 0.03306028097875416, [0.15265, 0.12449]),
        Output(0.04805354884612559, [0.64028, 0.57327], 0.04811370962089299, [0.19970, 0.17882]),
    ],
    3: [
        Output(0.0200043669244647, [0.35705, 0.27841, 0.19099], 0.02005453460067511, [0.09062, 0.06855, 0.04597]),
        Output(0.03000781031966209, [0.49426, 0.40972, 0.29747], 0.03008306496679783, [0.13878, 0.10964, 0.07568]),
        Output(0.0399174884736538, [0.58937, 0.51586, 0.40590], 0.04001759513020516, [0.17583, 0.15082, 0.11939]),
    ],
}


def largest_energy_error(grid, threshold, until=0.048):
    rows = []
    solver = jc.Solver(grid, EDS, jc.Refinement(threshold), scheme="paper")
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


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=[pytest.mark.slow, pytest.mark.optimised])])
def test_densities_and_vertices_match_the_authors_code(dim):
    """The summaries are always compared, and every voxel and vertex too where the whole output is at hand.

    The tolerance of the density's mean absolute difference is twice what the authors' code differs from itself at
    another threshold or lattice (0.013 in 2D, 0.038 in 3D). It bounds the error of a mode, as the tolerance of the
    vertices' rms distance bounds that of an rms displacement. Errors of either sign cancel in a summary, so the
    summaries must meet a fifth of these bounds.
    """
    cells, threshold, density_tolerance, vertex_tolerance = {2: (64, 5e-7, 0.025, 5e-4), 3: (16, 5e-5, 0.08, 4e-3)}[dim]
    whole = np.load(path) if (path := SHARED / "reference" / f"sine{dim}d.npz").is_file() else None
    state = jc.sine_waves([0.4, 0.3, 0.2][:dim], cells, EDS).with_capacity(2**17 if dim == 2 else 2**21)
    solver = jc.Solver(2 * cells, EDS, jc.Refinement(threshold), scheme="paper")
    q = np.indices((cells,) * dim).reshape(dim, -1).T / cells if whole is None else whole["q"]
    waves = -np.cos(2 * np.pi * (np.indices((2 * cells,) * dim) + 0.5) / (2 * cells))
    # The last output in 3D has nearly two million simplices, which only the comparison of every voxel repays.
    for i, output in enumerate(COLDICE[dim][: 2 if dim == 3 and whole is None else 3]):
        state = jc.simulate(state, solver, output.a_density)
        density = np.asarray(jc.density(state, 2 * cells))
        modes = [(wave * density).mean() for wave in waves]
        np.testing.assert_allclose(modes, output.density_modes, rtol=0, atol=density_tolerance / 5)

        state = jc.simulate(state, solver, output.a_vertices)
        gaps, vertices = KDTree(state.sheet.q[: state.sheet.node_count], boxsize=1).query(q)
        assert gaps.max() < 1e-6
        displacements = np.asarray(state.sheet.displacement)[vertices]
        rms = np.sqrt((displacements**2).mean(0))
        np.testing.assert_allclose(rms, output.rms_displacements, rtol=0, atol=vertex_tolerance / 5)

        if whole is not None:
            assert abs(density - whole["density"][i]).mean() < density_tolerance
            assert np.sqrt(((displacements - (whole["x"][i] - q)) ** 2).sum(1).mean()) < vertex_tolerance
