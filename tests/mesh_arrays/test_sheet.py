import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_conforming, mesh_signature
from scipy.integrate import quad

import jcoldice as jc
from jcoldice.mesh_arrays.kuhn import flat_sheet
from jcoldice.mesh_arrays.sheet import Room, lattice_counts


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("cells", [(3, 4), (5, 5), (3, 4, 5)])
def test_lattices_are_conforming(cells, periodic):
    assert_conforming(flat_sheet(jc.Grid(cells, (1.0, 2.0, 0.5)[: len(cells)], 0.125, periodic)))


def test_an_even_lattice_is_its_own_mirror_image():
    sheet = flat_sheet(jc.Grid((4, 4, 4)))
    np.testing.assert_allclose(
        mesh_signature(sheet.replace(q=sheet.q.at[:, 1].multiply(-1) % 1)), mesh_signature(sheet)
    )


@pytest.mark.parametrize("lattice", [jc.Grid((3, 4)), jc.Grid((3, 3, 3)), jc.Grid((2, 2, 1), periodic=False)])
def test_the_capacity_for_some_nodes_is_the_least_that_holds_them(lattice):
    nodes, simplices = lattice_counts(lattice)
    for wanted in range(nodes + 1, nodes + 40):
        capacity = Room.of(lattice).capacity_for(wanted, simplices)
        assert Room.of(lattice).nodes(capacity - 1) < wanted <= Room.of(lattice).nodes(capacity)


def test_padding_is_masked_zeros_and_changes_no_integral():
    sheet = jc.sine_waves([0.4, 0.3], 4, jc.Cosmology())
    padded = sheet.with_capacity(5000)
    assert (padded.simplex_mask.sum(), padded.node_mask.sum()) == (32, 64)
    assert not padded.u[64:].any() and not padded.mass[32:].any()
    for integral in (jc.total_mass, jc.kinetic_energy, jc.phase_space_surface):
        assert integral(padded) == pytest.approx(float(integral(sheet)), rel=1e-14)
    with pytest.raises(jc.InputError, match="at least 32"):
        padded.with_capacity(31)


@pytest.mark.parametrize("dim", [2, 3])
def test_integrals_are_exact_for_fields_of_their_order(dim):
    def flow(power):
        lattice = jc.Grid((3,) * dim, periodic=False)
        return jc.sheet_from_function(lambda q: (q, q[::-1] ** power), lattice, density=lambda q: 1 + 2 * q[0])

    assert jc.total_mass(flow(1)) == pytest.approx(2, rel=1e-14)
    for order in (1, 2):
        moment = 1 / (2 * order + 1)
        exact = (moment + 2 / (2 * order + 2) + (dim - 1) * 2 * moment) / 2
        assert jc.kinetic_energy(flow(order), order) == pytest.approx(exact, rel=1e-13)
    assert jc.phase_space_surface(flow(1), 1) == pytest.approx(2 ** (dim / 2), rel=1e-13)


def test_the_surface_converges_at_second_and_fourth_order():
    def wave(q):
        return q, jnp.array([0.2 * jnp.sin(2 * np.pi * q[0]), 0.0])

    exact = quad(lambda q: np.hypot(1, 0.4 * np.pi * np.cos(2 * np.pi * q)), 0, 1, epsabs=1e-13)[0]
    coarse, fine = (jc.sheet_from_function(wave, jc.Grid((n, 3))) for n in (16, 32))
    for order, gain in ((1, 4), (2, 16)):
        errors = [abs(jc.phase_space_surface(sheet, order) - exact) for sheet in (coarse, fine)]
        assert errors[0] / errors[1] == pytest.approx(gain, rel=0.1)


def test_float64_being_off_is_said():
    with jax.enable_x64(False), pytest.raises(jc.InputError, match=r'jax_enable_x64.*precision="float32"'):
        jc.simulate(jc.sine_waves([0.1, 0.1], 4), jc.Solver(8, scheme="paper"), 1.0)
