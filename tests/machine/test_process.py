"""The set-up of a process: XLA's flags, a container's limits, and the cache of compiled programs."""

import os
import subprocess
import sys

import jax
import pytest
from launching import finish, launch, needs_mpi

import jcoldice as jc
from jcoldice.machine import control_groups
from jcoldice.machine import launch as launcher
from jcoldice.stepper import memory

GB = 10**9


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Stand in for the kernel's files, on a host of 64 cores."""
    monkeypatch.setattr(control_groups, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    def holding(membership, files):
        files = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return holding


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 2),
        (
            "3:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": 400000, "cpu,cpuacct/cpu.cfs_period_us": 100000},
            4,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_a_quota_limits_the_cores_and_the_threads(membership, files, cores, kernel, monkeypatch):
    kernel(membership, files)
    monkeypatch.setattr(os, "environ", {})
    launcher.set_flags()
    assert launcher.usable_cores() == cores == int(os.environ.get("PJRT_NPROC", 64))


@pytest.mark.parametrize(
    ("membership", "folder", "names", "total"),
    [
        ("0::/job/step", "job", ("max", "current"), ""),
        ("5:memory:/job/step", "memory/job", ("limit_in_bytes", "usage_in_bytes"), "total_"),
    ],
)
def test_the_memory_is_what_the_whole_group_has_left(membership, folder, names, total, kernel):
    counts = f"anon {3 * GB}\n{total}active_file {GB // 4}\n{total}inactive_file {GB // 4}"
    files = dict(zip([*names, "stat"], [4 * GB, 4 * GB, counts], strict=True))
    kernel(membership, {f"{folder}/memory.{name}": text for name, text in files.items()})
    assert memory.available_bytes() == 0.9 * GB / 2


@pytest.mark.parametrize(("version", "kept"), [((0, 10, 1), True), ((0, 12, 1), False)])
def test_the_flag_that_later_versions_abort_on_is_taken_out_for_them(version, kept, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=true --xla_dump_to=here"})
    monkeypatch.setattr(jax, "__version_info__", version)
    launcher.set_flags()
    assert ("emitters" in os.environ["XLA_FLAGS"]) == kept and "here" in os.environ["XLA_FLAGS"]


def test_the_set_up_is_refused_once_it_would_have_no_effect():
    jax.devices()
    with pytest.raises(jc.InputError, match="first of all"):
        jc.set_up_process()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["devices", "distributed", pytest.param("mpi", marks=needs_mpi)])
def test_every_way_to_start_has_the_flags(how):
    count = 2 if how == "devices" else None
    program = (
        f"import os, jcoldice as jc; os.environ.pop('XLA_FLAGS'); devices = jc.set_up_process({count});"
        "sheet = jc.sine_waves([0.1, 0.1], 4, devices=devices);"
        "said = 'mass', float(jc.total_mass(sheet)), sheet.devices.size, sheet.q.dtype, os.environ['XLA_FLAGS'];"
        "print(' '.join(map(str, said)))"  # One write cannot be interleaved with the other rank's.
    )
    status, output, errors = finish(launch(how, 2, "-c", program), 200)
    assert status == 0 and "mass 1.0 2 float64" in output and "terminate_timeout_seconds=86400" in output, errors


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache only on Linux")
def test_the_cache_is_bounded_and_a_torn_entry_is_replaced_once_with_a_word(tmp_path):
    def run():
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        program = "import jax, jcoldice as jc; jc.set_up_process(); jax.numpy.sin(1.0); jax.numpy.cos(1.0)"
        options = {"env": environment | {"XDG_CACHE_HOME": str(tmp_path)}, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, "-c", program], check=True, **options).stderr

    assert "damaged" not in run()
    (torn,), (sound,) = ((tmp_path / "jcoldice/programs").glob(f"jit_{name}-*-cache") for name in ("sin", "cos"))
    whole, stamp = torn.stat().st_size, sound.stat().st_mtime_ns
    torn.write_bytes(torn.read_bytes()[: whole // 2])
    with (stale := torn.with_name("stale-cache")).open("wb") as file:
        file.truncate(2**30)
    torn.with_name("stale-atime").write_bytes(bytes(8))
    assert "a damaged program" in run() and "damaged" not in run()
    assert torn.stat().st_size > 0.9 * whole and sound.stat().st_mtime_ns == stamp and not stale.exists()
