import pytest

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.run.capacity import step_bytes
from jcoldice.run.stepper import _step


@pytest.mark.parametrize(
    ("dim", "capacity", "voxels"), [(2, 10**6, 1024), pytest.param(3, 10**6, 64, marks=pytest.mark.slow)]
)
def test_the_memory_estimate_covers_the_compiled_step_and_a_second_copy_of_the_sheet(dim, capacity, voxels):
    sheet, cosmology = jc.sine_waves([0.1] * dim, 4).with_capacity(capacity), jc.Cosmology()
    solver = jc.Solver(voxels, cosmology, jc.Refinement())
    used = _step.lower(as_state(sheet), solver, None, sheet.time).compile().memory_analysis()
    total = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
    assert (
        total + used.argument_size_in_bytes
        < step_bytes(sheet.lattice, jc.Grid((voxels,) * dim), capacity)
        < 2.5 * total
    )
