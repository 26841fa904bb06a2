"""What a launcher tells a process: how many there are, which it is, and which GPUs are its own."""

import os
import re

SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
_MPI_RANKS = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK"
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)
_LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE"
_VISIBLE = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"


def number(*names: str) -> int | None:
    """Return the value of the first of these environment variables that holds a whole number."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launched_rank() -> int | None:
    return number("JAX_PROCESS_ID", *_MPI_RANKS, "SLURM_PROCID")


def launched_size() -> int:
    """Return the number of processes. If the launcher gives only a rank, ask MPI, and count at least to that rank."""
    size = number(*SIZES)
    if size is not None or (rank := number(*_MPI_RANKS)) is None:
        return size or 1
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return rank + 1
    return max(MPI.COMM_WORLD.size, rank + 1)


def own_gpus(several: bool) -> list[int] | None:
    """Return this process's GPUs among those that it sees, or None for all. It gets one unless `several` is true."""
    listed = os.environ.get("JAX_LOCAL_DEVICE_IDS")
    if listed is not None:
        return [int(index) for index in re.findall(r"\d+", listed)][: None if several else 1]
    lists = [os.environ[name].split(",") for name in _VISIBLE if os.environ.get(name)]
    seen, rank, tasks = (
        len(lists[0]) if lists else number("SLURM_GPUS_ON_NODE"),
        number(*_LOCAL_RANKS),
        _tasks_on_host(),
    )
    if rank is None or tasks == 1 or (lists and _sees_only_its_share(len(lists[0]), tasks)):
        return None if several else [0]
    if seen is None or seen < 1:
        return [rank]
    each = max(1, seen // tasks) if several and tasks else 1
    return [(rank * each + i) % seen for i in range(each)]


def _sees_only_its_share(seen: int, tasks: int | None) -> bool:
    """Say whether Slurm has bound this task to its own GPUs. With --gpu-bind=none, it sees more than it asked for."""
    asked = sum(map(int, re.findall(r"(?:^|[:,])(\d+)(?=,|$)", os.environ.get("SLURM_GPUS_PER_TASK", ""))))
    return seen <= asked or (tasks is not None and seen * tasks <= (number("SLURM_GPUS_ON_NODE") or 0))


def _tasks_on_host() -> int | None:
    tasks = number(*_LOCAL_SIZES)
    if tasks is not None:
        return tasks
    # Slurm lists its hosts as in "4(x2),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, hosts in runs for _ in range(int(hosts or 1))]
    return counts[host] if (host := number("SLURM_NODEID") or 0) < len(counts) else None
