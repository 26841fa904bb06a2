import os
import threading

import commands
import equinox as eqx
import jax
import numpy as np
import pytest

import jcoldice as jc
from jcoldice.dynamics.state import as_state
from jcoldice.host import compiling, programs
from jcoldice.host.stepper import Stepper


class Scaled(eqx.Module):
    x: jax.Array
    by: float = eqx.field(static=True)


def test_a_trace_is_made_once_for_each_structure_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    traced = []

    def function(tree):
        traced.append(tree.by)
        return Scaled(tree.by * tree.x, tree.by), (tree.x.sum(), None)

    def call(by, size=3, folder=tmp_path):
        before = len(traced)
        tree, rest = jax.jit(lambda tree: compiling.traced_once(function, folder, tree))(Scaled(np.ones(size), by))
        assert tree.x.tolist() == [by] * size and rest == (size, None)
        return len(traced) - before

    assert [call(2.0), call(2.0), call(3.0), call(2.0, 4), call(3.0)] == [1, 0, 1, 1, 0]
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-1])
    assert [call(2.0), call(2.0)] == [1, 0]
    assert call(2.0, folder=file / "no folder") == 1
    monkeypatch.setattr(compiling, "_source_digest", lambda: b"another release")
    assert call(2.0) == 1


def test_the_traces_that_were_used_longest_ago_make_way_for_new_ones(tmp_path, monkeypatch):
    def call(size):
        before = set(tmp_path.iterdir())
        jax.jit(lambda x: compiling.traced_once(lambda x: (2 * x, ()), tmp_path, x))(np.ones(size))
        return set(tmp_path.iterdir()) - before

    (first,), (second,) = call(2), call(3)
    monkeypatch.setattr(compiling, "MOST_BYTES", 2.5 * first.stat().st_size)
    os.utime(second, (0, 0))
    os.utime(first, (-1, -1))
    assert call(2) == set()
    (third,) = call(4)
    assert set(tmp_path.iterdir()) == {first, third}


@pytest.mark.slow
def test_the_next_capacity_compiles_on_another_thread_and_changes_nothing(monkeypatch):
    lowered, plain = [], programs.start_compiling

    def noting(lower, ahead):
        def noted():
            lowered.append(
                (lower.args[1].sheet.simplices.shape[0], threading.current_thread() is threading.main_thread())
            )
            return lower()

        return plain(noted, ahead)

    def run(cores):
        monkeypatch.setattr(programs, "own_cores", lambda: cores)
        sheet = jc.sine_waves([0.4, 0.3], 8, jc.Cosmology()).with_capacity(400)
        stepper = Stepper(as_state(sheet), jc.Solver(16, jc.Cosmology(), jc.Refinement(5e-5), scheme="paper"))
        stepper.begin()
        while stepper.time < 0.04:
            stepper.advance(0.04)
        return stepper.state

    plainly = run(1)
    monkeypatch.setattr(programs, "start_compiling", noting)
    assert eqx.tree_equal(run(2), plainly) and plainly.sheet.capacity == 1600
    assert [on_main for capacity, on_main in lowered if capacity == 1600] == [False, False]


@pytest.mark.slow
def test_the_commands_own_flags_change_only_rounding_and_its_stored_traces_nothing(tmp_path):
    (path := tmp_path / "run.toml").write_text(commands.RUN_FILE)
    cache, stamps = tmp_path / "cache", []
    for name in "cold", "warm":
        as_users_run = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "XLA_FLAGS": ""}
        process = commands.start("run", path, "--out", tmp_path / name, env=as_users_run)
        assert "finished" in process.communicate()[0] and process.returncode == 0
        stamps.append({file: file.stat().st_mtime_ns for file in (cache / "traces").glob("[!.]*")})
    assert len(stamps[0]) >= 2 and stamps[0].items() <= stamps[1].items()
    commands.assert_same_run(tmp_path / "warm", tmp_path / "cold")
    assert commands.jcoldice("run", path, "--out", tmp_path / "plain").exit_code == 0
    found, expected = (commands.arrays(tmp_path / name / "snapshot_002.h5")["density"] for name in ("cold", "plain"))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
