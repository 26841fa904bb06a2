import os
import tempfile

import jax
import numpy as np
import pytest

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


@pytest.fixture
def rng():
    return np.random.default_rng(2016)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each compiled kernel is a memory mapping, and a process may hold only so many."""
    yield
    jax.clear_caches()
