"""Each trouble gets the same warning from `simulate`, from `evolve`, and from `evolve` under jit and vmap."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import pytest

import jcoldice as jc

OWN = jc.Solver(jc.Grid((16, 16), 4.0, -2.0, periodic=False), refinement=None, strict=False)


def compiled(sheet, solver, until):
    return jax.jit(jax.vmap(lambda end: jc.evolve(sheet, solver, end).sheet.u))(jnp.array([until / 99, until]))


def caught(run, *arguments):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        jax.block_until_ready(run(*arguments))
    return [str(warning.message) for warning in found if warning.category is jc.AccuracyWarning]


@pytest.mark.parametrize("run", [jc.simulate, jc.evolve, pytest.param(compiled, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("centre", "speed", "size", "until", "causes"),
    [
        ([0.0, 0.0], 0.0, 1.0, 0.1, []),
        ([0.0, 0.0], 10.0, 1.0, 0.4, ["has left"]),
        ([-3.0, 0.0], 30.0, 1.0, 0.1, ["has left"]),  # By the end, all of it is on the grid.
    ],
)
def test_a_free_body_in_trouble_is_only_warned_of_if_the_solver_is_not_strict(run, centre, speed, size, until, causes):
    found = caught(run, jc.patch(centre, [speed, 0.0], size, 2), OWN, until)
    assert [sum(cause in message for message in found) for cause in causes] == [1] * len(causes)
    assert bool(found) == bool(causes)


@pytest.mark.parametrize("run", [jc.simulate, jc.evolve])
def test_a_sheet_that_float32_cannot_resolve_is_warned_of_once_it_is_far_out(run):
    sheet, solver = (
        jc.patch([0.0, 0.0], [100.0, 0.0], 1e-4, 2),
        jc.Solver(precision="float32", grid=None, scheme="paper"),
    )
    assert not caught(run, sheet, solver, 1e-3)
    assert ["roundings of float32" in message for message in caught(run, sheet, solver, 1.0)] == [True]


@pytest.mark.parametrize("run", [jc.simulate, jc.evolve])
def test_a_threshold_in_the_wrong_units_is_answered_with_auto(run):
    sheet = jc.patch([8.0, 0.0], [0.0, 100.0], 2.0, 2).with_capacity(400)
    solver = jc.Solver(refinement=jc.Refinement(max_level=3), external=lambda x: 2e4 * jnp.log(x @ x), scheme="paper")
    assert ['threshold = "auto"' in message for message in caught(run, sheet, solver, 0.005)] == [True]


@pytest.mark.parametrize(("size", "speed", "mass"), [(3e19, 0.0, 1.0), (1e3, 2e5, 2e30), (1e3, 0.0, 2e39)])
@pytest.mark.parametrize("x64", [True, False])
def test_an_overflow_in_si_units_names_them(size, speed, mass, x64):
    with jax.enable_x64(x64), pytest.raises(jc.InputError, match=r"in these units .* overflows float32; .* kpc"):
        jc.simulate(
            jc.patch([2 * size, 0.0], [speed, 0.0], size, 1, mass),
            jc.Solver(precision="float32", grid=None, scheme="paper"),
            1.0,
        )


@pytest.mark.parametrize("run", [jc.simulate, jc.evolve])
def test_by_default_such_a_body_is_refused_or_stopped(run):
    strict = dataclasses.replace(OWN, strict=None)
    with pytest.raises(jc.RunError, match="has left the gravity grid") as stopped:
        run(jc.patch([0.0, 0.0], [10.0, 0.0], 1.0, 2), strict, 0.4)
    assert stopped.value.state.status == jc.Status.OFF_THE_GRID and 0.15 < stopped.value.state.sheet.time < 0.3
    with pytest.raises(jc.InputError, match="outside the gravity grid"):
        run(jc.patch([-3.0, 0.0], [30.0, 0.0], 1.0, 2), strict, 0.1)
    speck = jc.patch([0.03, 0.02], [0.0, 0.0], 0.01, 2)
    with pytest.raises(jc.InputError, match=r"0.04 voxels wide"):
        run(speck, strict, 0.3)
    assert "0.04 voxels wide" in caught(run, speck, OWN, 0.3)[0]
    assert run(speck.replace(weights=1e-12 * speck.weights), strict, 0.3).status == 0  # Its gravity does not matter.
