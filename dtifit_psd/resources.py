"""The cores and memory that this process has been granted, which may be less than the node has."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "PBS_NP",
    "LSB_DJOB_NUMPROC",
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
)


def _mount_names(controllers: str) -> set[str]:
    """The kernel may list "cpuacct,cpu" for a folder named "cpu,cpuacct", or just "cpu"."""
    names = controllers.split(",")
    return {controllers, ",".join(reversed(names)), ",".join(sorted(names)), *names}


def _cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """This process's cgroup and its ancestors, any of which may set a limit; v1 or v2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                for mount in _mount_names(controllers):
                    yield from (root / "sys/fs/cgroup" / mount / p for p in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):  # absent, or "max"
        return []


def granted_cores(root: Path = Path("/")) -> int:
    """The tightest of CPU affinity, cgroup quotas and the schedulers' variables."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu", root):
        old_style = folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        if quota := _numbers(folder / "cpu.max") or _numbers(*old_style):
            limits.append(math.ceil(quota[0] / quota[1]))
    for name in SCHEDULER_VARIABLES:
        if number := re.match(r"\s*(\d+)", os.environ.get(name, "")):
            limits.append(int(number[1]))
    return min(limit for limit in limits if limit > 0)


def granted_memory(root: Path = Path("/")) -> int:
    """Bytes: the tightest of physical memory, cgroup limits and the address space limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for folder in _cgroup_folders("memory", root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


@cache
def keep_freed_memory() -> None:
    """glibc hands freed blocks back to the system, and then every chunk faults them in anew,
    until it has once seen a larger block freed. This one is never touched, so it costs nothing."""
    bytes(30 << 20)
