"""The cores and the memory that a container or a batch queue allows, through Linux's control groups."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

#: The kernel's files lie under this folder.
ROOT = Path("/")


def allowed_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def own_cores() -> int:
    """Count the cores that this process can keep busy. A quota of CPU time may make them fewer than it may run on."""
    cores = allowed_cores()
    for folder in _groups("cpu"):
        quota = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(quota) == 2 and all(map(str.isdigit, quota)):  # Without a quota, the first word is "max" or "-1".
            cores = min(cores, max(1, int(quota[0]) // int(quota[1])))
    return cores


def free_in_groups() -> float:
    """Return the bytes that are left under the tightest limit, after what all processes of that group hold.

    A group's use includes the files that it has read or written. The kernel gives those up, so they count as free.
    """
    free = math.inf
    for folder in _groups("memory"):
        for names, total in (("max", "current"), ""), (("limit_in_bytes", "usage_in_bytes"), "total_"):
            limit, used = ("".join(_words(folder / f"memory.{name}")) for name in names)
            if limit.isdigit():
                words = _words(folder / "memory.stat")
                counts = dict(zip(words[::2], words[1::2], strict=False))
                files = sum(int(counts.get(f"{total}{kind}_file", 0)) for kind in ("active", "inactive"))
                free = min(free, int(limit) - max(0, int(used or 0) - files))
    return free


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it. A container sees its own group as the root."""
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # The second version has one tree for all.
            group = Path(path.lstrip("/"))
            for tree in {controllers, controllers and controller}:
                yield from (ROOT / "sys/fs/cgroup" / tree / folder for folder in (group, *group.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
