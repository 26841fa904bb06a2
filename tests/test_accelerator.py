"""The accelerator's form of the program: what is lowered for one, and its results on the CPU."""

import re

import commands
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcoldice as jc
from jcoldice import crosscheck
from jcoldice.loops.forms import form
from jcoldice.project.common.tasks import fold_tasks

AMPLITUDES = np.array([0.4, 0.3, 0.2])


def run(amplitudes, precision="float64", projection=None, scheme="paper", zoom=None):
    cosmology = jc.Cosmology()
    sheet = jc.sine_waves(amplitudes, 4, cosmology).with_capacity(2000)
    solver = jc.Solver(
        16,
        cosmology,
        jc.Refinement({2: 3e-4, 3: 6e-4}[len(amplitudes)]),
        projection=projection,
        precision=precision,
        scheme=scheme,
        zoom=zoom,
    )
    return jc.evolve(sheet, solver, 0.03, throw=False).sheet


def lowered(function, argument, platform):
    return jax.export.export(jax.jit(function), platforms=[platform])(argument).mlir_module()


def serial_scatters(text):
    """XLA's GPU back end turns those of over 64 bits, or with several operands, into loops over the updates."""
    kinds = re.findall(r'"stablehlo.scatter".*\n\s*\^bb0\((.*)\):', text)
    assert kinds
    return [kind for kind in kinds if "complex<f64>" in kind or kind.count("tensor") > 2]


def test_the_search_for_serial_scatters_finds_one():
    assert serial_scatters(lowered(lambda i: jnp.zeros(9, complex).at[i].set(1j), np.arange(3), "cuda"))


@pytest.mark.parametrize(
    ("platform", "options", "wrap"),
    [
        ("cuda", {"projection": jc.Projection(compensated=True)}, lambda f: f),
        ("tpu", {"precision": "float32", "scheme": "accurate"}, lambda f: f),
        pytest.param("cuda", {"projection": jc.Projection("franklin")}, lambda f: f, marks=pytest.mark.slow),
        pytest.param("cuda", {"scheme": "accurate"}, jax.grad, marks=pytest.mark.slow),
    ],
    ids=["compensated", "tpu", "franklin", "gradient"],
)
def test_an_export_has_few_conditionals_and_nothing_serial(platform, options, wrap):
    precision = options.get("precision", "float64")
    with jax.enable_x64(precision == "float64"):
        text = lowered(wrap(lambda a: (run(a, **options).u ** 2).sum()), AMPLITUDES.astype(precision), platform)
    assert len(re.findall(r"stablehlo\.(?:case|if)\b", text)) <= 8
    assert serial_scatters(text) == []
    assert precision == "float64" or "f64" not in text


def test_only_a_cpu_takes_the_members_of_a_vmap_in_turn():
    members = np.linspace(0.1, 0.4, 14).reshape(7, 2)
    cpu, cuda = (lowered(jax.vmap(lambda a: run(a).u), members, platform) for platform in ("cpu", "cuda"))
    assert "stablehlo.fft" in cpu and not re.search(r"stablehlo.fft.*tensor<7x16x", cpu)
    assert re.search(r"stablehlo.fft.*tensor<7x16x", cuda)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {"scheme": "accurate"}),
        (3, {}),
        (2, {"zoom": jc.Zoom(1, [0.5, 0.5])}),
    ],
    ids=["accurate", "3D", "zoom"],
)
def test_members_that_step_together_end_where_the_cpu_takes_each(dim, options):
    members = np.outer([1, 0.6], AMPLITUDES[:dim])
    with form(accelerator=True):
        together = jax.jit(jax.vmap(lambda a: run(a, **options)))(members)
    alone = jax.jit(lambda a: run(a, **options))
    assert together.simplex_count[0] > together.simplex_count[1]
    for i, sheet in enumerate(map(alone, members)):
        assert sheet.time == 0.03 and together.simplex_count[i] == sheet.simplex_count
        order = [np.lexsort(np.asarray(q).T) for q in (together.q[i], sheet.q)]
        np.testing.assert_allclose(together.displacement[i][order[0]], sheet.displacement[order[1]], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("projection", [jc.Projection("franklin"), jc.Projection(compensated=True)])
def test_members_that_are_projected_together_keep_their_own_sums(projection):
    def density(amplitudes, projection=None):
        return jc.density(jc.sine_waves(amplitudes, 4), 16, projection=projection)

    members = np.array([[0.4, 0.3], [1.5, 0.1]])
    with form(accelerator=True):
        together = jax.jit(jax.vmap(lambda a: density(a, projection)))(members)
    np.testing.assert_allclose(together, list(map(density, members)), rtol=1e-9)


def test_a_wide_chunk_holds_the_right_tasks_though_the_sum_of_all_overflows():
    counts, seen = np.full(40_000, 400, np.int32), []
    counts[0] = 3

    def first_chunk(total, chunk):
        seen.append(chunk.owner)
        raise StopIteration

    with form(accelerator=True), jax.disable_jit(), pytest.raises(StopIteration):
        fold_tasks(
            first_chunk, 0, [jnp.zeros_like(counts)] * 2, [jnp.asarray(counts)] * 2, jnp.asarray(counts > 0), float
        )
    np.testing.assert_array_equal(seen[0], np.repeat([0, 1, 2], [9, 160_000, 55]))


@pytest.mark.slow
def test_the_check_command_finds_that_the_two_forms_agree(monkeypatch):
    monkeypatch.setattr(crosscheck, "compare", lambda *given, every=crosscheck.compare: [next(every(*given))])
    result = commands.jcoldice("check")
    assert result.exit_code == 0 and "no accelerator" in result.output and "in 10 steps: agrees to" in result.output


def test_the_check_command_fails_on_a_difference_or_a_nan(monkeypatch):
    for difference in 1e-6, np.nan:
        found = [crosscheck.Comparison("a run", difference, (1, 1), (1, 1), 1)]
        monkeypatch.setattr(crosscheck, "compare", lambda *_, found=found: found)
        assert (result := commands.jcoldice("check")).exit_code == 1 and "DIFFERS" in result.output
    assert commands.jcoldice("check", "--precision", "half").exit_code == 2


@pytest.mark.parametrize("scheme", ["accurate", "hybrid"])
def test_no_product_of_matrices_is_left_for_an_accelerator_to_round(scheme):
    def measured(amplitudes):
        solver = jc.Solver(16, refinement=None, scheme=scheme, precision="float32", zoom=jc.Zoom(levels=1, grid=16))
        start = jc.sine_waves(amplitudes, 4, jc.Cosmology())
        state = jc.evolve(start, solver, 0.03, throw=False)
        free = jc.acceleration(jc.patch([0.0, 0.0], [0.0, 0.0], 1.0, 4), jc.Solver(jc.Grid((16, 16), 4.0, -2.0, False)))
        return state.sheet, free, jc.kinetic_energy(state), jc.phase_space_surface(start), jc.sample_particles(state, 9)

    products = re.findall(r"stablehlo.dot_general.*", lowered(measured, AMPLITUDES[:2], "tpu"))
    assert products and [line for line in products if "HIGHEST" not in line and "xf" in line] == []
