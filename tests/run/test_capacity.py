import equinox as eqx
import pytest

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.run import capacity as memory
from jcoldice.run.stepper import Stepper, _step


@pytest.mark.parametrize(
    ("dim", "capacity", "voxels"), [(2, 10**6, 1024), pytest.param(3, 10**6, 64, marks=pytest.mark.slow)]
)
def test_the_memory_estimate_covers_the_compiled_step_and_a_second_copy_of_the_sheet(dim, capacity, voxels):
    sheet, cosmology = jc.sine_waves([0.1] * dim, 4).with_capacity(capacity), jc.Cosmology()
    solver = jc.Solver(voxels, cosmology, jc.Refinement())
    used = _step.lower(as_state(sheet), solver, None, sheet.time).compile().memory_analysis()
    total = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
    lean, full = (memory.step_bytes(sheet.lattice, jc.Grid((voxels,) * dim), capacity, lean) for lean in (True, False))
    assert total < lean < 1.7 * total and total + used.argument_size_in_bytes < full < 3 * total


def test_a_large_sheet_is_moved_array_by_array_and_the_callers_is_kept(monkeypatch):
    monkeypatch.setattr(memory, "LARGE", 0)
    sheet, solver = jc.sine_waves([0.1, 0.2], 4), jc.Solver(8, jc.Cosmology(), jc.Refinement())
    expected = sheet.with_capacity(memory.starting_capacity(32))
    assert eqx.tree_equal(Stepper(as_state(sheet), solver).state.sheet, expected) and not sheet.u.is_deleted()
    assert eqx.tree_equal(Stepper(as_state(sheet), solver, consume=True).state.sheet, expected)
    assert sheet.u.is_deleted()
