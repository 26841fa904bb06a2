import os

import commands
import numpy as np
import pytest


@pytest.mark.slow
def test_the_commands_own_flags_change_only_rounding_and_its_stored_programs_nothing(tmp_path):
    (path := tmp_path / "run.toml").write_text(commands.RUN_FILE)
    cache, stamps = tmp_path / "cache", []
    for name in "cold", "warm":
        as_users_run = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "XLA_FLAGS": ""}
        process = commands.start("run", path, "--out", tmp_path / name, env=as_users_run)
        assert "finished" in process.communicate()[0] and process.returncode == 0
        stamps.append({file: file.stat().st_mtime_ns for file in cache.glob("*-cache")})
    assert len(stamps[0]) >= 2 and stamps[0] == stamps[1]
    commands.assert_same_run(tmp_path / "warm", tmp_path / "cold")
    assert commands.jcoldice("run", path, "--out", tmp_path / "plain").exit_code == 0
    found, expected = (commands.arrays(tmp_path / name / "snapshot_002.h5")["density"] for name in ("cold", "plain"))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
