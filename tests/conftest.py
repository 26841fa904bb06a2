import os
import tempfile

import jax
import numpy as np
import pytest
import shapes
from jax._src import compiler

shapes.install()

from jcoldice.machine.launch import XLA_FLAGS  # noqa: E402
from jcoldice.machine.process import collect_garbage_seldom  # noqa: E402

# One cache for the workers and for the commands that they start, so that each program compiles once.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jcoldice-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name

os.environ["JAX_NUM_CPU_DEVICES"] = "2"

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


#: XLA's options, as (quick to compile, the default). Later versions have only the new emitters.
_OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_llvm_disable_expensive_passes": (True, False),
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops,"
        "post_scatter_expansion_simplification",
        "cpu-parallel-task-assigner",
    ),
}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False, True
_compiling = {"optimised": False}


def pytest_configure(config):
    """The tests are nearly all compilation, so they compile with less effort. Under `-m ""` none does."""
    collect_garbage_seldom()
    flags = ["--xla_cpu_use_fusion_emitters=true"] * ("xla_cpu_use_fusion_emitters" in _OPTIONS)
    if config.option.markexpr:
        flags = [f"--{name}={str(quick).lower()}" for name, (quick, _) in _OPTIONS.items()]
        flags.append("--xla_cpu_parallel_codegen_split_count=1")
    # The command sets its own before XLA starts, which it is too late for when it runs inside a test.
    os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys([*XLA_FLAGS, *flags, *os.environ.get("XLA_FLAGS", "").split()]))


@pytest.fixture(autouse=True)
def _optimised_where_marked(request, monkeypatch):
    """What runs long, or what the optimiser could break, is always tested as users compile it."""
    if (wanted := "optimised" in request.keywords) != _compiling["optimised"]:
        _compiling["optimised"] = wanted
        jax.clear_caches()
    if wanted:
        plain, defaults = compiler.get_compile_options, {name: value for name, (_, value) in _OPTIONS.items()}

        def optimised(env_options_overrides=None, **given):
            return plain(env_options_overrides=defaults | dict(env_options_overrides or {}), **given)

        monkeypatch.setattr(compiler, "get_compile_options", optimised)


@pytest.fixture
def rng():
    return np.random.default_rng(2016)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each compiled kernel is a memory mapping, and a process may hold only so many."""
    yield
    jax.clear_caches()
