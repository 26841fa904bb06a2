"""A private name of another package may vanish in any release, so only the feature that needs one may depend on it."""

import ast
import sys
from pathlib import Path
from unittest.mock import Mock

import jax
import pytest

import jcoldice
from jcoldice.parallel.device_mesh import DeviceMesh


def private_names_on_import(node):
    """The dotted names with a private part that a module imports, or reads from JAX, outside its functions."""
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        return []
    names = []
    if isinstance(node, ast.Import | ast.ImportFrom):
        names = [".".join(filter(None, [getattr(node, "module", None), alias.name])) for alias in node.names]
    elif isinstance(node, ast.Attribute) and ast.unparse(node).startswith("jax."):
        names = [ast.unparse(node)]
    foreign = [name for name in names if not name.startswith("jcoldice.")]
    private = [name for name in foreign if any(part[:1] == "_" and part[-2:] != "__" for part in name.split("."))]
    return private + [name for child in ast.iter_child_nodes(node) for name in private_names_on_import(child)]


@pytest.mark.parametrize(
    "line", ["from jax._src import core", "import jax._src.core", "from jax import _src", "jax._src"]
)
def test_the_search_finds_a_private_name_outside_functions_only(line):
    assert private_names_on_import(ast.parse(f"if True:\n    {line}"))
    assert not private_names_on_import(ast.parse(f"def feature():\n    {line}"))


def test_importing_the_package_needs_no_private_name_of_another():
    paths = Path(jcoldice.__file__).parent.rglob("*.py")
    assert {path.name: names for path in paths if (names := private_names_on_import(ast.parse(path.read_text())))} == {}


def test_processes_that_fail_meet_at_the_coordinator(monkeypatch):
    devices = DeviceMesh(tuple(jax.devices()))
    monkeypatch.setattr("jax._src.distributed.global_state.client", client := Mock())
    devices.meet_after_failure()
    client.wait_at_barrier.assert_called_once()


@pytest.mark.parametrize("gone", ["module", "attribute"])
def test_without_the_coordinators_private_name_a_process_that_fails_waits_to_be_ended(gone, monkeypatch):
    devices = DeviceMesh(tuple(jax.devices()))
    monkeypatch.setattr("jcoldice.parallel.device_mesh.time", clock := Mock())
    if gone == "module":
        monkeypatch.setitem(sys.modules, "jax._src", None)
    else:
        monkeypatch.delattr("jax._src.distributed.global_state")
    devices.meet_after_failure()
    clock.sleep.assert_called_once()
