"""What the command learns from each launcher's environment variables."""

import os
import sys
from types import SimpleNamespace

import pytest

from jcoldice.machine import cluster, launch


@pytest.fixture
def environment(monkeypatch):
    def set_to(text):
        monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in text.split()))

    return set_to


def with_mpi(monkeypatch, size):
    library = size and SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=size)))
    monkeypatch.setitem(sys.modules, "mpi4py", library)


@pytest.mark.parametrize(
    ("variables", "seen_by_mpi", "size"),
    [
        ("", 4, 1),
        ("PMIX_RANK=0 SLURM_STEP_NUM_TASKS=1", None, 1),
        ("PMIX_RANK=0", None, 1),
        ("PMIX_RANK=0", 1, 1),
        ("PMI_RANK=0", 4, 4),
        ("PMI_RANK=2", None, 3),
        ("SLURM_NTASKS=64 SLURM_PROCID=0", 4, 1),
        ("OMPI_COMM_WORLD_SIZE=8 PMIX_RANK=3", None, 8),
    ],
)
def test_mpi_is_asked_for_the_size_that_a_launcher_leaves_out(variables, seen_by_mpi, size, environment, monkeypatch):
    environment(variables)
    with_mpi(monkeypatch, seen_by_mpi)
    assert cluster.launched_size() == size and (launch._launcher() == "mpi") == (size > 1)


FOUR = "CUDA_VISIBLE_DEVICES=0,1,2,3 "


@pytest.mark.parametrize(
    ("variables", "under_mpi", "under_jax"),
    [
        (FOUR + "OMPI_COMM_WORLD_LOCAL_RANK=2 OMPI_COMM_WORLD_LOCAL_SIZE=4", [2], [2]),
        (FOUR + "MPI_LOCALRANKID=5 MPI_LOCALNRANKS=8", [1], [1]),
        ("MPI_LOCALRANKID=3", [3], [3]),
        ("CUDA_VISIBLE_DEVICES=3 SLURM_LOCALID=3 SLURM_STEP_TASKS_PER_NODE=4(x2)", [0], [0]),
        ("CUDA_VISIBLE_DEVICES=0,1 SLURM_LOCALID=1 SLURM_STEP_TASKS_PER_NODE=2 SLURM_GPUS_PER_TASK=2", [0], None),
        (FOUR + "SLURM_LOCALID=2 SLURM_STEP_TASKS_PER_NODE=4 SLURM_GPUS_PER_TASK=1", [2], [2]),  # --gpu-bind=none
        (FOUR + "SLURM_LOCALID=1 SLURM_STEP_TASKS_PER_NODE=2 SLURM_GPUS_PER_TASK=a100:2", [1], [2, 3]),
        (FOUR + "SLURM_LOCALID=1 SLURM_STEP_TASKS_PER_NODE=2 SLURM_GPUS_PER_TASK=h100:4", [0], None),
        (FOUR + "SLURM_LOCALID=1 SLURM_STEP_TASKS_PER_NODE=2 SLURM_GPUS_ON_NODE=8", [0], None),
        ("SLURM_LOCALID=3 SLURM_STEP_TASKS_PER_NODE=4 SLURM_GPUS_PER_TASK=1 SLURM_GPUS_ON_NODE=4", [3], [3]),
        (FOUR + "SLURM_LOCALID=0 SLURM_STEP_TASKS_PER_NODE=1(x8) SLURM_NODEID=5", [0], None),
        (FOUR + "SLURM_LOCALID=1 SLURM_STEP_TASKS_PER_NODE=4(x2),2 SLURM_NODEID=2", [1], [2, 3]),
        (FOUR + "SLURM_LOCALID=0 JAX_LOCAL_DEVICE_IDS=1,3", [1], [1, 3]),
    ],
)
def test_each_process_takes_its_own_gpus(variables, under_mpi, under_jax, environment):
    environment(variables)
    assert (cluster.own_gpus(several=False), cluster.own_gpus(several=True)) == (under_mpi, under_jax)


def test_that_choice_reaches_jax(environment, monkeypatch):
    given = {}
    monkeypatch.setattr(launch.jax.config, "update", given.__setitem__)
    monkeypatch.setattr(launch.jax.distributed, "initialize", lambda *args, **more: given.update(more, args=args))
    monkeypatch.setattr(launch, "group_of", lambda _: SimpleNamespace(size=8))
    monkeypatch.setattr(launch, "_handles_are_addresses", lambda: True)
    slurm = FOUR + "SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=6 SLURM_LOCALID=2 SLURM_STEP_TASKS_PER_NODE=4(x2) "
    environment(slurm)
    launch.start_devices(None)
    assert given["jax_cuda_visible_devices"] == "2" and given["jax_persistent_cache_min_compile_time_secs"] > 1e6
    environment(slurm + "JAX_COORDINATOR_ADDRESS=127.0.0.1:1")
    launch.start_devices(None)
    assert given["args"] == (None, 8, 6, [2]) and given["cluster_detection_method"] == "deactivate"
