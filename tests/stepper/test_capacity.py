import equinox as eqx
import jax
import pytest

import jcoldice as jc
from jcoldice.dynamics.defaults import completed
from jcoldice.dynamics.parts import dynamics_of
from jcoldice.dynamics.state import as_state
from jcoldice.jobs.describe import describe
from jcoldice.stepper import capacity as growth
from jcoldice.stepper import memory
from jcoldice.stepper.loop import Stepper
from jcoldice.stepper.programs import compiled_adapt, compiled_move


def lowered_move(sheet, solver):
    return compiled_move.lower(state := as_state(sheet), dynamics_of(completed(solver, sheet), state), sheet.time)


@pytest.mark.parametrize(
    ("dim", "capacity", "voxels"), [(2, 10**6, 1024), pytest.param(3, 10**6, 64, marks=pytest.mark.slow)]
)
def test_the_memory_estimate_covers_the_compiled_step_and_a_second_copy_of_the_sheet(dim, capacity, voxels):
    sheet, cosmology = jc.sine_waves([0.1] * dim, 4).with_capacity(capacity), jc.Cosmology()
    solver = jc.Solver(voxels, cosmology, jc.Refinement(), scheme="paper")
    first = lowered_move(sheet, solver)
    total = 0
    for half in (
        compiled_adapt.lower(state := as_state(sheet), dynamics_of(solver, state), first.out_info[2]),
        first,
    ):
        used = half.compile().memory_analysis()
        fresh = used.temp_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
        total = max(total, used.argument_size_in_bytes + fresh)
    grid, footprints = jc.Grid((voxels,) * dim), (memory.Footprint.LEAN, memory.Footprint.COPIED)
    lean, full = (memory.step_bytes(sheet.lattice, grid, capacity, footprint) for footprint in footprints)
    assert total < lean < 1.7 * total and total + used.argument_size_in_bytes < full < 2.5 * total


def test_a_step_on_a_fine_grid_holds_only_the_potential_and_its_gradient_beside_the_masses():
    sheet, solver = jc.sine_waves([0.1, 0.1], 4), jc.Solver(1024, jc.Cosmology(), scheme="paper")
    used = lowered_move(sheet, solver).compile().memory_analysis()
    assert used.temp_size_in_bytes / (8 * 1024**2) < 3.5


def test_info_gives_the_memory_that_the_run_will_compile_for(tmp_path):
    (path := tmp_path / "run.toml").write_text(
        'scheme = "paper"\n[initial]\nkind = "sine_waves"\ncells = 512\n[output]\nat = 0.1'
    )
    sheet = jc.sine_waves([0.1] * 2, 4).with_capacity(growth.starting_capacity(2 * 512**2))
    solver = jc.Solver(1024, None, jc.Refinement(), scheme="paper")
    used = lowered_move(sheet, solver).compile().memory_analysis()
    total = used.argument_size_in_bytes + used.temp_size_in_bytes
    assert total < 1e9 * describe(path, [])["memory_gb"] < 1.7 * total


def test_a_large_sheet_is_moved_array_by_array_and_the_callers_is_kept(monkeypatch):
    monkeypatch.setattr(growth, "LARGE", 0)
    sheet, solver = jc.sine_waves([0.1, 0.2], 4), jc.Solver(8, jc.Cosmology(), jc.Refinement(), scheme="paper")
    expected = sheet.with_capacity(growth.starting_capacity(32)).replace(centred=False)
    assert eqx.tree_equal(Stepper(as_state(sheet), solver).state.sheet, expected) and not sheet.u.is_deleted()
    assert eqx.tree_equal(Stepper(as_state(sheet), solver, consume=True).state.sheet, expected)
    assert sheet.u.is_deleted()


def test_a_lattice_holds_only_the_motion_of_its_nodes():
    sheet = jc.gaussian_sheet(jc.white_noise(1, (16,) * 3), lambda k: 1 / (1 + k), 100.0, jc.Cosmology())
    held = jax.eval_shape(lambda: jc.evolve(sheet, jc.Solver(16, jc.Cosmology()), 0.1)).sheet
    assert 48 <= sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(held)) / 16**3 < 49


def test_info_plans_a_billion_nodes_on_enough_devices(tmp_path):
    (path := tmp_path / "run.toml").write_text(
        '[initial]\nkind = "spectrum"\ndim = 3\ncells = 512\nbox = 1000\n[output]\nat = 1'
    )
    facts = describe(path, [], devices=64)
    assert facts["nodes"] == 1024**3 and facts["least_devices"] > 1
